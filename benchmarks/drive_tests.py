"""The measured outdoor sets, each as a study and its measurements."""

from typing import Any, NamedTuple

import network
import pandas as pd
from timing import DATA, require

import covmap


class DriveTest(NamedTuple):
    keys: dict[str, Any]  # of the study
    points: pd.DataFrame  # with site, a position and measured_dbm

    def study(self, **keys: Any) -> covmap.Study:
        return covmap.Study(**self.keys | keys)


def _city(folder: str, site: str, default_height_m: float) -> DriveTest:
    """The radiated power is a placeholder. ``fold`` is a 50 m checkerboard."""
    home = require(DATA / "drive-tests" / folder)
    keys = {
        "buildings": {"path": home / "buildings.gpkg", "default_height_m": default_height_m},
        "sites": {"path": home / "sites.csv", "where": {"id": site}},
    }
    points = pd.read_csv(home / "measurements.csv")
    return DriveTest(keys, points[points["site"] == site].reset_index(drop=True))


def drive_tests() -> dict[str, DriveTest]:
    """The three sites that have footprints."""
    return {
        "Duke": _city("duke", "EF", 15),
        "Dortmund north": _city("dortmund", "north", 13),
        "Dortmund south": _city("dortmund", "south", 13),
    }


def recife() -> DriveTest:
    """Path losses from four GSM sectors, with no footprints. They do not follow the antennas' bearings.

    So each site is isotropic and radiates 0 dBm. The table's longitudes have their decimal point misplaced.
    """
    home = require(DATA / "drive-tests" / "recife")
    sites = [
        {"id": row.BTS_ID, "lon": row.lon * (10 if row.lon > -10 else 1), "lat": row.lat, "height_m": row.height}
        for row in pd.read_csv(home / "BTSs_Data.csv", sep=";").itertuples()
    ]
    log = pd.read_csv(home / "measurements.csv")
    points = log[["lon", "lat"]].assign(site=log["BTS_ID"], measured_dbm=-log["PLreal"])
    return DriveTest({"sites": {"rows": sites, "defaults": {"frequency_mhz": 1800, "eirp_dbm": 0}}}, points)


def _with_study_file(folder: str) -> DriveTest:
    home = require(DATA / "drive-tests" / folder)
    keys = covmap.Study.load(home / "study.yaml").model_dump(exclude_unset=True)
    return DriveTest(keys, pd.read_csv(home / "measurements.csv"))


def absolute_sets() -> dict[str, DriveTest]:
    """The sets whose radiated power is known. Of Recife, every tenth row beyond 100 m."""
    city = recife()
    is_far = covmap.predict(city.study(model="free-space"), city.points)["distance_m"] > 100
    return {
        **{name: _with_study_file(name.lower().replace(" ", "-")) for name in ("London", "Scar Hill", "Iksan")},
        "Recife": city._replace(points=city.points[is_far].iloc[::10].reset_index(drop=True)),
    }


def network_2600(sample: int) -> DriveTest:
    """A random sample of the RSRP of 283 cells. Only the serving cell was logged."""
    log = pd.read_parquet(network.FOLDER / "rsrp.parquet").sample(sample, random_state=0)
    points = pd.DataFrame({"site": log["Cell Index"], "x": log["X"], "y": log["Y"], "rsrp_dbm": log["RSRP"]})
    return DriveTest(network.study(network.read_cells(), "rx_power") | {"model": "auto"}, points)
