"""Warnings that a score may not mean what it seems to."""

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from covmap.calibration.measurements import Ledger, Measurements
from covmap.engine.network.airwaves import Airwaves
from covmap.engine.runs.summary import percent
from covmap.engine.setup.job import Job
from covmap.io.crs import move

_LARGE_BIAS_DB = 20.0
_SAME_POINT_M = 0.02


def doubt_levels(job: Job, measured: Measurements, bias_db: float) -> None:
    if abs(bias_db) < _LARGE_BIAS_DB:
        return
    cause = "Check the sites' power and the receiver's gain."
    if bias_db > 0 and not measured.is_rsrp:
        is_known = not np.isnan(Airwaves(job)["subcarriers_db"][1:]).all()
        cause += (
            " If they are RSRP, which is some 30 dB under the carrier's power, name the column rsrp_dbm"
            f"{'' if is_known else ' and set network.technology'}."
        )
    side = "below" if bias_db > 0 else "above"
    job.warn(f"{measured.ledger.name}: the levels are typically {abs(bias_db):.0f} dB {side} the model's. {cause}")


def doubt_reuse(job: Job, points: pd.DataFrame, ledger: Ledger) -> None:
    """A calibration scored where it was fitted looks better than it is."""
    calibration = next((station.tuning.calibration for station in job.stations if station.tuning), None)
    if calibration is None or not calibration.surveys:
        return
    fitted = np.concatenate([survey.points for survey in calibration.surveys])
    tree = KDTree(np.column_stack(move(fitted[:, 0], fitted[:, 1], calibration.crs, job.crs)))
    if share := float((tree.query(points[["x", "y"]])[0] <= _SAME_POINT_M).mean()):
        job.warn(
            f"{ledger.name}: {percent(share)} of the points are where the calibration was fitted, so its score "
            "flatters it. Trust the held-out score of `covmap calibrate`, or compare other measurements."
        )
