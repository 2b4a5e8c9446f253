"""Predictions at the measured points: binning of raw logs, and warnings about what a score means."""

from collections.abc import Mapping

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from covmap._jit import Array
from covmap.calibration.measurements import Measurements, RowCounts
from covmap.errors import InputError, WarningLog, percent
from covmap.io.crs import move
from covmap.job.area import Area, read_area
from covmap.job.job import Job
from covmap.runs.points import evaluate
from covmap.threads import Progress

BIN_M, PLAN_BIN_M = 5.0, 0.5
_MAX_IN_A_BIN = 4  # points that were binned on another lattice can put this many in one of ours
_COLUMNS = {
    "code": "best_server",
    "predicted_dbm": "rx_power_dbm",
    "distance_m": "ground_distance_m",
    "in_sight": "line_of_sight",
    "entered": "entered",
    "depth_m": "indoor_depth_m",
}


def sample(
    job: Job,
    log: WarningLog,
    measured: Measurements,
    quantities: Mapping[str, str],
    threads: int | None,
    progress: Progress | None,
) -> tuple[pd.DataFrame, Area]:
    """A row to each measurement, with the further ``quantities`` by column. Both levels are of the kind measured."""
    points, columns = measured.points, _COLUMNS | dict(quantities)
    area = read_area(job, points.bounds or job.grid.bounds, log)
    values = evaluate(area, points, list(dict.fromkeys(columns.values())), threads, progress)
    rows = pd.DataFrame({column: values[quantity].astype(float) for column, quantity in columns.items()})
    rows["code"] = rows["code"].fillna(0).astype(int)
    if measured.is_rsrp:
        rows["predicted_dbm"] -= job.radios["subcarriers_db"][rows["code"]]
    height_m = points.height_m + np.nan_to_num(points.floor) * job.storey_height_m
    return rows.assign(x=points.x_m, y=points.y_m, height_m=height_m, measured_dbm=measured.level_dbm), area


def has_prediction(predicted_dbm: Array, row_counts: RowCounts) -> Array:
    """``predicted_dbm`` has a column to each model."""
    reason = "where the model has no value (beyond radius_m, off the terrain, or indoors with `indoor: none`)"
    return row_counts.drop(reason, np.isnan(predicted_dbm.sum(axis=1)))


def check_length(name: str, metres: float | None) -> None:
    if metres is not None and not (0.01 <= metres <= 1e6 or (metres == 0 and name == "bin_m")):
        raise InputError(f"{name} (--{name.replace('_', '-')}) must be a length from 0.01 m to 1,000 km, not {metres}.")


def binned(rows: pd.DataFrame, job: Job, bin_m: float | None, row_counts: RowCounts) -> pd.DataFrame:
    """The mean of every column in each square, site by site, with the number of ``samples``.

    The model's values are averaged as the measured ones are, so a bin across a wall adds no error.
    With no ``bin_m``, only a table that looks like a raw log is binned. The order of the rows plays no part.
    """
    side_m = bin_m or (PLAN_BIN_M if job.floor_plan else BIN_M)
    rows = rows.sort_values(["code", "x", "y", "height_m", "measured_dbm"], ignore_index=True)
    keys = [rows["code"], rows["entered"], rows["height_m"].round(), rows["x"] // side_m, rows["y"] // side_m]
    bins = rows.groupby([key.to_numpy() for key in keys])
    if bin_m == 0 or (bin_m is None and not bins.size().max() > _MAX_IN_A_BIN):
        return rows.assign(samples=1)
    row_counts.bin_m = side_m
    return bins.mean().assign(samples=bins.size()).astype({"code": int}).reset_index(drop=True)


_LARGE_BIAS_DB = 20.0
_SAME_POINT_M = 0.02


def warn_of_bias(job: Job, log: WarningLog, measured: Measurements, bias_db: float) -> None:
    if abs(bias_db) < _LARGE_BIAS_DB:
        return
    cause = "Check the sites' power and the receiver's gain."
    if bias_db > 0 and not measured.is_rsrp:
        is_known = not np.isnan(job.radios["subcarriers_db"][1:]).all()
        cause += (
            " If they are RSRP, which is some 30 dB under the carrier's power, name the column rsrp_dbm"
            f"{'' if is_known else ' and set network.technology'}."
        )
    side = "below" if bias_db > 0 else "above"
    log.add(f"{measured.row_counts.name}: the levels are typically {abs(bias_db):.0f} dB {side} the model's. {cause}")


def warn_of_reused_points(job: Job, log: WarningLog, points: pd.DataFrame, row_counts: RowCounts) -> None:
    """A calibration scored where it was fitted looks better than it is."""
    calibration = next(
        (transmitter.calibration.calibration for transmitter in job.transmitters if transmitter.calibration), None
    )
    if calibration is None or not calibration.surveys:
        return
    fitted = np.concatenate([survey.points for survey in calibration.surveys])
    tree = KDTree(np.column_stack(move(fitted[:, 0], fitted[:, 1], calibration.crs, job.crs)))
    if share := float((tree.query(points[["x", "y"]])[0] <= _SAME_POINT_M).mean()):
        log.add(
            f"{row_counts.name}: {percent(share)} of the points are where the calibration was fitted, so its score "
            "flatters it. Trust the held-out score of `covmap calibrate`, or compare other measurements."
        )
