"""The results of `compare` and `calibrate`: statistics of predicted minus measured received power."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from pathlib import Path
from statistics import NormalDist

import geopandas as gpd
import numpy as np
import pandas as pd

from covmap._jit import Array
from covmap.calibration.measurements import RowCounts
from covmap.io.columns import plain_name
from covmap.job.job import Job
from covmap.propagation.calibration import MATERIAL
from covmap.study.calibration import Calibration
from covmap.study.schema import Study

_RINGS_M = [0, *(step * 10**power for power in range(1, 7) for step in (1, 2, 5))]
SIGHTS = ("line of sight", "blocked", "indoors")


def _los_condition(points: pd.DataFrame) -> Array:
    return np.where(points["entered"] > 0, SIGHTS[2], np.where(points["los_share"] >= 0.5, *SIGHTS[:2]))


def score(predicted_dbm: Array, measured_dbm: Array, site: Array) -> dict[str, float]:
    """Error statistics in dB. Standard deviations divide by the number of points, so bias² + std² = RMSE²."""
    error_db = pd.Series(predicted_dbm - measured_dbm)
    varies = np.ptp(predicted_dbm) > 0 and np.ptp(measured_dbm) > 0
    return {
        "points": error_db.size,
        "bias_db": error_db.mean(),
        "std_db": error_db.std(ddof=0),
        "rmse_db": np.sqrt((error_db**2).mean()),
        "correlation": np.corrcoef(predicted_dbm, measured_dbm)[0, 1] if varies else np.nan,
        "std_within_sites_db": (error_db - error_db.groupby(site).transform("mean")).std(ddof=0),
    }


def _groups(points: pd.DataFrame) -> Iterator[tuple[str, str, Array]]:
    """The kind, name and rows of each group of points."""
    yield "all", "all", np.arange(len(points))
    for site, rows in points.groupby("site", sort=False).indices.items():
        yield "site", site, rows
    for near_m, far_m in pairwise(_RINGS_M):
        yield "distance", f"{near_m}-{far_m} m", np.flatnonzero(points["distance_m"].between(near_m, far_m, "left"))
    for sight in SIGHTS:
        yield "sight", sight, np.flatnonzero(points["sight"] == sight)


def score_table(points: pd.DataFrame, predictions: Mapping[str, Array]) -> pd.DataFrame:
    """The scores, with one row for each model and group of ``points``."""
    measured_dbm, site = points["measured_dbm"].to_numpy(), pd.factorize(points["site"])[0]
    groups = [group for group in _groups(points) if group[2].size]
    return pd.DataFrame(
        {"model": model, "by": by, "group": name, **score(predicted_dbm[rows], measured_dbm[rows], site[rows])}
        for model, predicted_dbm in predictions.items()
        for by, name, rows in groups
    )


@dataclass
class Comparison:
    """Scores against measurements. A residual is predicted minus measured power, so a positive bias is optimistic.

    Attributes
    ----------
    scores
        One row for each ``model`` and ``group`` of points, ``by`` all, site, distance and sight.
    residuals
        The points, with the leading model's ``predicted_dbm`` and ``residual_db``, and the others' residuals.
    leader
        That model's name.
    """

    scores: pd.DataFrame
    residuals: gpd.GeoDataFrame
    leader: str
    row_counts: RowCounts

    @property
    def overall(self) -> pd.DataFrame:
        """The scores on all the points, by model."""
        return self.scores[self.scores["by"] == "all"].drop(columns=["by", "group"]).set_index("model")

    @property
    def ledger(self) -> RowCounts:
        """``row_counts``, under its name in version 0.1."""
        return self.row_counts

    @property
    def dropped(self) -> dict[str, int]:
        """The number of rows that were left out, by reason."""
        return self.row_counts.dropped


def residual_column(model: str) -> str:
    return f"residual_{plain_name(model)}_db"


def score_points(
    job: Job, points: pd.DataFrame, predictions: Mapping[str, Array], leader: str
) -> tuple[pd.DataFrame, gpd.GeoDataFrame]:
    """A `Comparison`'s scores and residuals, from points as `measurements.binned` gives them."""
    ids, measured_dbm = [transmitter.site.id for transmitter in job.transmitters], points["measured_dbm"]
    columns = {
        "site": [ids[code - 1] for code in points["code"]],
        **points[["samples", "height_m", "distance_m"]],
        "sight": _los_condition(points),
        "measured_dbm": measured_dbm,
        "predicted_dbm": predictions[leader],
        "residual_db": predictions[leader] - measured_dbm,
    }
    if len(predictions) > 1:
        columns |= {residual_column(model): levels - measured_dbm for model, levels in predictions.items()}
    residuals = gpd.GeoDataFrame(columns, geometry=gpd.points_from_xy(points["x"], points["y"]), crs=job.crs)
    return score_table(residuals, predictions), residuals


STAGES = ("before", "with offsets", "with the correction", "calibrated")
RELIABILITY = 0.9
_MIN_GAIN_DB, _MIN_GAIN = 0.1, 0.02


@dataclass
class Calibrated(Comparison):
    """A `Comparison` of the `STAGES` of a fit. Every point is predicted by a fit that left out its block."""

    path: Path  # of the study that was written
    calibration: Calibration
    block_m: float
    assumed_walls_db: dict[str, float]

    @property
    def study(self) -> Study:
        return Study.load(self.path)

    @property
    def walls_db(self) -> dict[str, float]:
        """The loss of one wall, for each material that was fitted."""
        terms = self.calibration.terms
        assumed = self.assumed_walls_db.items()
        return {name: loss_db + terms[MATERIAL + name].weight for name, loss_db in assumed if MATERIAL + name in terms}

    @property
    def likely_azimuths_deg(self) -> dict[str, float]:
        """The fitted azimuth of each site whose stated one looks wrong or is missing, by id."""
        sites = self.calibration.sites
        return {site.id: site.antenna["azimuth_deg"].fitted for site in sites if "azimuth_deg" in site.antenna}

    @property
    def reliability(self) -> float:
        """The share of points that reached the received power predicted for 90% reliability."""
        margin_db = NormalDist().inv_cdf(RELIABILITY) * self.residuals["sigma_db"]
        return float((self.residuals["residual_db"] <= margin_db).mean())

    def _beats(self, stage: str) -> bool:
        rmse_db = self.overall["rmse_db"]
        return bool(rmse_db[stage] - rmse_db[self.leader] > max(_MIN_GAIN_DB, _MIN_GAIN * rmse_db[stage]))

    @property
    def helps(self) -> bool:
        return self._beats(STAGES[0])

    @property
    def verdict(self) -> str:
        before_db, offset_db, _, after_db = self.overall["rmse_db"]
        figures = f"on held-out blocks, the RMSE is {before_db:.1f} dB before and {after_db:.1f} dB after"
        if not self.helps:
            return f"The fit does not help: {figures}. Keep the study as it was."
        only = "" if self._beats(STAGES[1]) else f" The sites' offsets alone do as well, at {offset_db:.1f} dB."
        return f"The fit helps: {figures}.{only}"
