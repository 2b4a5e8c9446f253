"""Sets each measurement beside the model's values there, and averages raw logs in bins."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from covmap._jit import Array
from covmap.calibration.measurements import Ledger, Measurements
from covmap.engine.network.airwaves import Airwaves
from covmap.engine.points import evaluate
from covmap.engine.setup.job import Job
from covmap.engine.threads import Progress
from covmap.engine.world.scene import Scene
from covmap.errors import InputError

BIN_M, PLAN_BIN_M = 5.0, 0.5
_MOST_IN_A_BIN = 4  # points that were binned on another lattice can put this many in one of ours
_COLUMNS = {
    "code": "best_server",
    "predicted_dbm": "rx_power_dbm",
    "distance_m": "ground_distance_m",
    "in_sight": "line_of_sight",
    "entered": "entered",
    "depth_m": "indoor_depth_m",
}


def sample(
    job: Job, measured: Measurements, quantities: Mapping[str, str], threads: int | None, progress: Progress | None
) -> tuple[pd.DataFrame, Scene]:
    """A row to each measurement, with the further ``quantities`` by column. Both levels are of the kind measured."""
    points, columns = measured.points, _COLUMNS | dict(quantities)
    scene = Scene(job, points.bounds or job.grid.bounds)
    values = evaluate(scene, points, list(dict.fromkeys(columns.values())), threads, progress)
    rows = pd.DataFrame({column: values[quantity].astype(float) for column, quantity in columns.items()})
    rows["code"] = rows["code"].fillna(0).astype(int)
    if measured.is_rsrp:
        rows["predicted_dbm"] -= Airwaves(job)["subcarriers_db"][rows["code"]]
    height_m = points.height_m + np.nan_to_num(points.floor) * scene.storey_height_m
    return rows.assign(x=points.x_m, y=points.y_m, height_m=height_m, measured_dbm=measured.level_dbm), scene


def has_prediction(predicted_dbm: Array, ledger: Ledger) -> Array:
    """``predicted_dbm`` has a column to each model."""
    reason = "where the model has no value (beyond radius_m, off the terrain, or indoors with `indoor: none`)"
    return ledger.drop(reason, np.isnan(predicted_dbm.sum(axis=1)))


def check_length(name: str, metres: float | None) -> None:
    if metres is not None and not (0.01 <= metres <= 1e6 or (metres == 0 and name == "bin_m")):
        raise InputError(f"{name} (--{name.replace('_', '-')}) must be a length from 0.01 m to 1,000 km, not {metres}.")


def binned(rows: pd.DataFrame, job: Job, bin_m: float | None, ledger: Ledger) -> pd.DataFrame:
    """The mean of every column in each square, site by site, with the number of ``samples``.

    The model's values are averaged as the measured ones are, so a bin across a wall adds no error.
    With no ``bin_m``, only a table that looks like a raw log is binned. The order of the rows plays no part.
    """
    side_m = bin_m or (PLAN_BIN_M if job.plan else BIN_M)
    rows = rows.sort_values(["code", "x", "y", "height_m", "measured_dbm"], ignore_index=True)
    keys = [rows["code"], rows["entered"], rows["height_m"].round(), rows["x"] // side_m, rows["y"] // side_m]
    bins = rows.groupby([key.to_numpy() for key in keys])
    if bin_m == 0 or (bin_m is None and not bins.size().max() > _MOST_IN_A_BIN):
        return rows.assign(samples=1)
    ledger.bin_m = side_m
    return bins.mean().assign(samples=bins.size()).astype({"code": int}).reset_index(drop=True)
