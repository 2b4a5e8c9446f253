"""Held-out error of `covmap calibrate` with right and wrong antennas, beside a plain regression with kriging.

Each set is split in two by a checkerboard. Each half is predicted by a fit to the other. Arguments choose sets by name.
"""

import sys
import tempfile
import warnings
from collections.abc import Iterator
from statistics import NormalDist
from typing import Any

import numpy as np
import pandas as pd
import pyproj
from scipy.spatial.distance import cdist
from timing import DATA, print_table, require

import covmap

Case = tuple[dict[str, Any], pd.DataFrame]  # a study's keys, and its measurements
SECTOR = {"azimuth_deg": 200, "beamwidth_deg": 65, "front_to_back_db": 20, "vertical_beamwidth_deg": 360}
NO_AZIMUTH = dict.fromkeys(SECTOR)
SQUARES_M = {"duke": 0, "dortmund": 0, "london": 200, "scar-hill": 1000, "recife": 100}  # 0: the set has folds


def read_set(name: str) -> Case:
    """The points get ``fold``, and ``east_m`` and ``north_m`` from their site."""
    home = require(DATA / "drive-tests" / name)
    points, keys = pd.read_csv(home / "measurements.csv"), dict[str, Any]()
    if name == "recife":
        table = pd.read_csv(home / "BTSs_Data.csv", sep=";").rename(columns={"BTS_ID": "id", "height": "height_m"})
        sites = table[["id", "lat", "height_m"]].assign(frequency_mhz=1800, eirp_dbm=0)
        sites["lon"] = table["lon"].where(table["lon"] < -10, 10 * table["lon"])
        points = points[["lon", "lat"]].assign(site=points["BTS_ID"], measured_dbm=-points["PLreal"])[::3]
    else:
        sites = pd.read_csv(home / "sites.csv")
    if height_m := {"duke": 15, "dortmund": 13, "london": 12}.get(name):
        keys["buildings"] = {"path": next(home.glob("buildings.*")), "default_height_m": height_m}
    if name == "scar-hill":
        keys["terrain"] = {"path": home / "terrain.tif", "kind": "bare", "fill_voids_m": 300}
    own = sites.set_index("id").loc[points["site"]]
    bearing_deg, _, range_m = pyproj.Geod(ellps="WGS84").inv(own["lon"], own["lat"], points["lon"], points["lat"])
    points = points.assign(east_m=range_m * np.sin(np.radians(bearing_deg)), bearing_deg=bearing_deg)
    points["north_m"] = range_m * np.cos(np.radians(bearing_deg))
    if side_m := SQUARES_M[name]:
        points["fold"] = (points["east_m"] // side_m + points["north_m"] // side_m) % 2
    return keys | {"sites": sites.to_dict("records")}, points.reset_index(drop=True)


def cases(name: str) -> Iterator[tuple[str, Case]]:
    """Only Duke has a known azimuth. The other sets get one: a sector's pattern is subtracted from their levels."""
    keys, points = read_set(name)

    def stated(**antenna: Any) -> dict[str, Any]:
        return keys | {"sites": [{k: v for k, v in (s | antenna).items() if v is not None} for s in keys["sites"]]}

    yield "as given", (keys, points)
    if name == "recife":  # the published losses have had the patterns taken out
        sites = [s | SECTOR | {"azimuth_deg": a} for s, a in zip(keys["sites"], (220, 10, 120, 60), strict=True)]
        yield "published azimuths", (keys | {"sites": sites}, points)
    true = {"azimuth_deg": 216} if name == "duke" else SECTOR
    if name != "duke":
        yield "a sector stated, none added", (stated(**true), points)
        off_axis_deg = (points["bearing_deg"] - true["azimuth_deg"] + 180) % 360 - 180
        points = points.assign(measured_dbm=points["measured_dbm"] - np.minimum(12 * (off_axis_deg / 65) ** 2, 20))
        yield "sector added, stated rightly", (stated(**true), points)
    for turn in (30, -60, 180):
        yield f"azimuth {turn:+}°", (stated(**true | {"azimuth_deg": (true["azimuth_deg"] + turn) % 360}), points)
    yield "beamwidth 30° for 65°", (stated(**true | {"beamwidth_deg": 30}), points)
    yield "azimuth left out", (stated(**NO_AZIMUTH), points)


def regression_kriging(known: pd.DataFrame, wanted: pd.DataFrame) -> np.ndarray:
    """One site's levels from least squares on log distance and bearing, and exact kriging of the residuals.

    It uses nothing of covmap. The exponential covariance has the range and nugget of the highest likelihood.
    """

    def design(points: pd.DataFrame) -> np.ndarray:
        bearing, range_m = np.radians(points["bearing_deg"]), np.hypot(points["east_m"], points["north_m"])
        return np.column_stack([np.ones(len(points)), np.log10(range_m + 10), np.cos(bearing), np.sin(bearing)])

    weights = np.linalg.lstsq(design(known), known["measured_dbm"])[0]
    residual_db, places = known["measured_dbm"].to_numpy() - design(known) @ weights, known[["east_m", "north_m"]]
    gaps_m, trials = cdist(places, places), []
    for range_m in 10 * 2.0 ** np.arange(10):
        values, vectors = np.linalg.eigh(np.exp(-gaps_m / range_m))
        for nugget in (0.01, 0.02, 0.05, 0.1, 0.15, 0.2, 0.3, 0.4, 0.55, 0.7, 0.9):
            spectrum, rotated = (1 - nugget) * values + nugget, vectors.T @ residual_db
            deviance = len(known) * np.log((rotated**2 / spectrum).sum()) + np.log(spectrum).sum()
            trials.append((deviance, range_m, (1 - nugget) * vectors @ (rotated / spectrum)))
    _, range_m, dual = min(trials, key=lambda trial: trial[0])
    return design(wanted) @ weights + np.exp(-cdist(wanted[["east_m", "north_m"]], places) / range_m) @ dual


def baseline_rmse_db(points: pd.DataFrame) -> float:
    errors_db = [
        regression_kriging(own[own["fold"] != fold], wanted) - wanted["measured_dbm"]
        for _, own in points.groupby("site")
        for fold, wanted in own.groupby("fold")
    ]
    return float(np.sqrt((pd.concat(errors_db) ** 2).mean()))


def held_out(keys: dict[str, Any], points: pd.DataFrame) -> list[str]:
    """The RMSE, the share of points that reach the level promised with 90% reliability, and the azimuths reported."""
    found, azimuths, points = [], [], points[["site", "lon", "lat", "measured_dbm", "fold"]]
    for fold, wanted in points.groupby("fold"):
        with tempfile.TemporaryDirectory() as folder:
            result = covmap.calibrate(covmap.Study(**keys), points[points["fold"] != fold], folder, threads=1)
            study, level_dbm = result.study, covmap.predict(result.study, wanted)["rx_power_dbm"]
            azimuths.append(", ".join(f"{each:.0f}" for each in getattr(result, "likely_azimuths_deg", {}).values()))
            for step, own in wanted.groupby(level_dbm // 10):  # σ follows from the outage at a threshold nearby
                study.receiver.threshold_dbm = threshold_dbm = 10 * float(step) - 0.5
                own = covmap.predict(study, own)
                score = own["outage"].clip(1e-30).map(NormalDist().inv_cdf)
                found.append(own.assign(sigma_db=(threshold_dbm - own["rx_power_dbm"]) / score))
    both = pd.concat(found)
    error_db = both["rx_power_dbm"] - both["measured_dbm"]
    reached = (error_db <= NormalDist().inv_cdf(0.9) * both["sigma_db"]).mean()
    return [f"{np.sqrt((error_db**2).mean()):.2f}", f"{reached:.0%}", " / ".join(each or "-" for each in azimuths)]


if __name__ == "__main__":
    warnings.simplefilter("ignore", covmap.CovmapWarning)
    for name in sys.argv[1:] or SQUARES_M:
        baselines: dict[float, float] = {}  # by the sum of the levels, which most cases share
        rows = []
        for label, (keys, points) in cases(name):
            if (total := points["measured_dbm"].sum()) not in baselines:
                baselines[total] = baseline_rmse_db(points)
            rows.append([label, f"{baselines[total]:.2f}", *held_out(keys, points)])
        print_table([name, "baseline RMSE, dB", "covmap RMSE, dB", "reach the 90% level", "azimuths reported"], rows)
