"""The statistics of predicted less measured levels."""

from collections.abc import Iterator, Mapping
from itertools import pairwise

import numpy as np
import pandas as pd

from covmap._jit import Array

_RINGS_M = [0, *(step * 10**power for power in range(1, 7) for step in (1, 2, 5))]
SIGHTS = ("line of sight", "blocked", "indoors")


def sight_of(points: pd.DataFrame) -> Array:
    return np.where(points["entered"] > 0, SIGHTS[2], np.where(points["in_sight"] >= 0.5, *SIGHTS[:2]))


def score(predicted_dbm: Array, measured_dbm: Array, site: Array) -> dict[str, float]:
    """Deviations divide by the number of points, so the squares of bias and deviation add up to that of the RMSE."""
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
    """Each kind of group, the group's name, and its rows."""
    yield "all", "all", np.arange(len(points))
    for site, rows in points.groupby("site", sort=False).indices.items():
        yield "site", site, rows
    for near_m, far_m in pairwise(_RINGS_M):
        yield "distance", f"{near_m}-{far_m} m", np.flatnonzero(points["distance_m"].between(near_m, far_m, "left"))
    for sight in SIGHTS:
        yield "sight", sight, np.flatnonzero(points["sight"] == sight)


def score_table(points: pd.DataFrame, predictions: Mapping[str, Array]) -> pd.DataFrame:
    """A row to each model and group of ``points``."""
    measured_dbm, site = points["measured_dbm"].to_numpy(), pd.factorize(points["site"])[0]
    groups = [group for group in _groups(points) if group[2].size]
    return pd.DataFrame(
        {"model": model, "by": by, "group": name, **score(predicted_dbm[rows], measured_dbm[rows], site[rows])}
        for model, predicted_dbm in predictions.items()
        for by, name, rows in groups
    )
