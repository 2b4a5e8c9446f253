"""Scores a fit on blocks of ground that it has not seen."""

import numpy as np
import pandas as pd

from covmap.calibration.fitting import Fit, Forecast, Method, extent_m, spacing_m
from covmap.engine.threads import Progress, count_threads, in_threads
from covmap.errors import InputError

FOLDS, BLOCK_M = 5, 50.0
_LEAST_TO_FIT = 10


def usual_block_m(points: pd.DataFrame) -> float:
    """Larger where the points are sparse, and smaller where they span little ground."""
    return float(f"{max(min(max(BLOCK_M, 4 * spacing_m(points)), extent_m(points) / 6), 0.01):.2g}")


def held_out(
    points: pd.DataFrame, method: Method, block_m: float, name: str, threads: int | None, progress: Progress | None
) -> Forecast:
    """Each point's forecast by a whole fit, settings included, to the blocks of the other folds."""
    fold = ((points["x"] // block_m + 2 * (points["y"] // block_m)) % FOLDS).to_numpy(int)  # no two neighbours alike
    if len(points) - np.bincount(fold).max() < _LEAST_TO_FIT:
        raise InputError(
            f"{name}: the points are too close together to hold out blocks of {block_m:g} m. "
            "Measure over more ground, or use a smaller --block-m."
        )
    found = np.empty((len(Forecast._fields), len(points)))

    def score_fold(k: int) -> None:
        found[:, fold == k] = Fit(points[fold != k], method).forecast(points[fold == k])

    workers = 1 if method.is_neural else count_threads(threads)  # training changes the warning filters
    list(in_threads(score_fold, np.unique(fold).tolist(), workers, "Scoring", progress))
    return Forecast(*found)
