"""Fits a correction to points, and says what it makes of others.

A table of points has the columns of `samples.binned`, a column to each feature, ``mast``, and ``room_db``,
which is the model's loss over free space.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.spatial import KDTree

from covmap._jit import Array
from covmap.calibration import neural
from covmap.calibration.regression import RegressionProblem, solve
from covmap.errors import InputError
from covmap.job.calibration import field_of
from covmap.propagation.calibration import ANTENNA, MATERIAL, WALLS, Feature, remaining_sigma_db
from covmap.study.calibration import Kriging, Neuron, Term
from covmap.threads import Progress, count_threads, in_threads

_PLACE = ["x", "y", "height_m"]
_REACHES_M = 10.0 * 2.0 ** np.arange(-2, 12)
_USUAL_MAX_REACH_M = 640.0
_MAX_WALLS = 1000.0


class Method(NamedTuple):
    features: Mapping[str, Feature]
    is_neural: bool
    reach_up_m: float


class Prediction(NamedTuple):
    """Levels with more and more of the fit, and the spread that is left."""

    offset_dbm: Array
    corrected_dbm: Array
    kriged_dbm: Array
    sigma_db: Array


def spacing_m(points: pd.DataFrame) -> float:
    """The usual gap between neighbours."""
    places = np.unique(points[["x", "y"]].to_numpy(), axis=0)
    return float(np.median(KDTree(places).query(places, 2)[0][:, 1])) if len(places) > 1 else 0.0


def extent_m(points: pd.DataFrame) -> float:
    return float(np.hypot(*np.ptp(points[["x", "y"]].to_numpy(), axis=0)))


def _held(terms: Mapping[str, Term], points: pd.DataFrame) -> pd.DataFrame:
    held = {name: points[name].clip(term.low, term.high) - term.centre for name, term in terms.items()}
    return pd.DataFrame(held, points.index, dtype=float)


def _span(name: str, feature: Feature, values: pd.Series) -> Term:
    """A term with no weight yet. Walls add up without limit; nothing else is trusted beyond what was measured."""
    high = _MAX_WALLS if name.startswith(MATERIAL) else values.max()
    low, centre = (0.0, 0.0) if feature.from_zero else (values.min(), values.mean())
    return Term(weight=0, low=round(low, 4), high=round(high, 4), centre=round(centre, 4))


class Fit:
    """The parts of a `Calibration` that come from the points alone. Sites and masts go by their numbers."""

    def __init__(self, points: pd.DataFrame, method: Method) -> None:
        error_db = points["predicted_dbm"] - points["measured_dbm"]
        self._mean_errors_db = error_db.groupby(points["code"]).mean()
        spread_db = (error_db - points["code"].map(self._mean_errors_db)).to_numpy()
        features = {name: each for name, each in method.features.items() if np.ptp(points[name]) > 0.01 * each.scale}
        self.terms = {name: _span(name, feature, points[name]) for name, feature in features.items()}
        self.neurons: list[Neuron] = []
        held = _held(self.terms, points)
        inputs = [name for name in features if name != ANTENNA and not name.startswith(MATERIAL)]
        if method.is_neural and inputs:
            self.neurons = neural.train(held[inputs], np.array([features[name].scale for name in inputs]), spread_db)
        constants_db = self._regress(points, held, features, spread_db, method.reach_up_m) + self._mean_errors_db

        path_db, antenna_db = self._trend_db(points)
        left = points[_PLACE].assign(residual_db=error_db - points["code"].map(constants_db) - path_db - antenna_db)
        self.surveys = {mast: rows.to_numpy().round(2) for mast, rows in left.groupby(points["mast"])}
        # The loss is never less than free space, so it takes a constant that keeps it clear, which the offsets repay.
        short_db = -path_db - points["room_db"].to_numpy()
        self.loss_db = max(0.0, short_db.max(), np.quantile(short_db - self._kriged(points)[0], 0.995))
        self.offsets_db = self.loss_db - constants_db
        self.other_offset_db = float(self.offsets_db.median())
        self.other_sigma_db = float(self.offsets_db.std()) if len(self.offsets_db) > 1 else 0.0

    def _regress(
        self, points: pd.DataFrame, held: pd.DataFrame, features: dict[str, Feature], error_db: Array, reach_up_m: float
    ) -> Array:
        """Settle the weights, σ and the kriging, and return each site's constant. The network is one more feature."""
        columns = [(held[name], each.scale, each.limits, name == WALLS) for name, each in features.items()]
        if self.neurons:
            columns.append((neural.output_db(self.neurons, held), 2.0, (0.0, 1.0), False))
        scales, gap_m = np.array([column[1] for column in columns]), spacing_m(points)
        problem = RegressionProblem(
            error_db,
            pd.factorize(points["code"], sort=True)[0],
            points["mast"].to_numpy(),
            points[_PLACE].to_numpy(),
            np.array([column[0] for column in columns]).reshape(-1, len(points)).T / scales,
            np.array([column[2] for column in columns]).reshape(-1, 2) * scales[:, None],
            np.array([column[3] for column in columns], bool),
        )
        max_m = min(max(_USUAL_MAX_REACH_M, 64 * gap_m), extent_m(points))
        found = solve(problem, [reach for reach in _REACHES_M if 3 * gap_m <= reach <= max_m], reach_up_m)
        weights = (found.weights / scales).round(6)
        self.neurons = [
            neuron.model_copy(update={"output_db": neuron.output_db * weights[-1]})
            for neuron in self.neurons
            if weights[-1]
        ]
        self.terms = {
            name: term.model_copy(update={"weight": float(weight)})
            for (name, term), weight in zip(self.terms.items(), weights, strict=False)
            if weight or any(name in neuron.weights for neuron in self.neurons)
        }
        self.sigma_db, self.kriging = found.sigma_db, None
        if reach_m := found.reach_m:
            cell_m = round(min(max(gap_m, reach_m / 96), reach_m / 32), 2)
            self.kriging = Kriging(reach_m=reach_m, reach_up_m=reach_up_m, nugget=found.nugget, cell_m=cell_m)
        return found.constants_db

    def _trend_db(self, points: pd.DataFrame) -> tuple[Array, Array]:
        """What the features add to the path's loss, and to the antenna's."""
        held = _held(self.terms, points)
        parts_db = held * [term.weight for term in self.terms.values()]
        antenna_db = parts_db.filter([ANTENNA]).sum(axis=1).to_numpy(float)
        return parts_db.sum(axis=1).to_numpy(float) - antenna_db + neural.output_db(self.neurons, held), antenna_db

    def _kriged(self, points: pd.DataFrame) -> Array:
        found, (x_m, y_m, height_m) = np.zeros((2, len(points))), points[_PLACE].to_numpy().T
        for mast, rows in points.groupby("mast").indices.items():
            if self.kriging and mast in self.surveys:
                field = field_of(self.surveys[mast], self.kriging)
                for level_m in np.unique(height_m[rows]):
                    level = rows[height_m[rows] == level_m]
                    found[:, level] = field.at(x_m[level], y_m[level], level_m)
        return found

    def predict(self, points: pd.DataFrame) -> Prediction:
        """As the engine would give it, for bins whose features are already known."""
        plain_dbm, room_db, code = points["predicted_dbm"].to_numpy(), points["room_db"].to_numpy(), points["code"]
        (path_db, antenna_db), (kriged_db, share) = self._trend_db(points), self._kriged(points)
        offset_db = code.map(self.offsets_db).to_numpy()
        peak_level_dbm = plain_dbm + np.nan_to_num(offset_db, nan=self.other_offset_db) - antenna_db
        return Prediction(
            plain_dbm - code.map(self._mean_errors_db).fillna(self._mean_errors_db.median()).to_numpy(),
            peak_level_dbm - np.maximum(self.loss_db + path_db, -room_db),
            peak_level_dbm - np.maximum(self.loss_db + path_db + kriged_db, -room_db),
            remaining_sigma_db(self.sigma_db, share, np.isnan(offset_db) * self.other_sigma_db),
        )


FOLDS, BLOCK_M = 5, 50.0
_MIN_TO_FIT = 10


def usual_block_m(points: pd.DataFrame) -> float:
    """Larger where the points are sparse, and smaller where they span little ground."""
    return float(f"{max(min(max(BLOCK_M, 4 * spacing_m(points)), extent_m(points) / 6), 0.01):.2g}")


def cross_validate(
    points: pd.DataFrame, method: Method, block_m: float, name: str, threads: int | None, progress: Progress | None
) -> Prediction:
    """Each point's forecast by a whole fit, settings included, to the blocks of the other folds."""
    fold = ((points["x"] // block_m + 2 * (points["y"] // block_m)) % FOLDS).to_numpy(int)  # no two neighbours alike
    if len(points) - np.bincount(fold).max() < _MIN_TO_FIT:
        raise InputError(
            f"{name}: the points are too close together to hold out blocks of {block_m:g} m. "
            "Measure over more ground, or use a smaller --block-m."
        )
    found = np.empty((len(Prediction._fields), len(points)))

    def score_fold(k: int) -> None:
        found[:, fold == k] = Fit(points[fold != k], method).predict(points[fold == k])

    workers = 1 if method.is_neural else count_threads(threads)  # training changes the warning filters
    list(in_threads(score_fold, np.unique(fold).tolist(), workers, "Scoring", progress))
    return Prediction(*found)
