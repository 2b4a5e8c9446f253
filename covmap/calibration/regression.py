"""Ridge regression with spatially correlated errors and a smooth term in bearing, by restricted maximum likelihood.

Neighbouring points of a drive test share their shadow fading. Ordinary least squares would treat them as independent,
and attribute the fading of one street to the features.
"""

import math
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from covmap._jit import Array
from covmap.geometry.kriging import earlier_neighbours, whitening
from covmap.propagation.calibration import NODES, cos_elevation

PLACE = ["x", "y", "height_m"]
_BEARING_SCALES = {120.0: 0.85, 40.0: 0.15}  # main lobe and side lobes: the range in degrees, and the share of variance
_RIDGES = (1e-4, 1e-2, 0.25, 1.0, 4.0, 16.0, 64.0)
_NUGGETS, _BEARING_RATIOS = (0.01, 0.9), (0.1, 10.0)  # the bounds of the search
_PENALTY, _BEARING_PENALTY = 4.0, 2.0  # the drop in deviance that an optional part of the model must achieve
_MIN_SIGMA_DB = 0.01
_MAX_SEARCHED = 10_000  # the points that the covariance is estimated from


def _node_precision() -> Array:
    """The inverse of the nodes' prior correlation, a sum of Wendland's C² functions of the angle between them."""
    apart_deg = abs((np.subtract.outer(*2 * [np.arange(NODES) * 360 / NODES]) + 180) % 360 - 180)
    r = np.minimum(apart_deg[..., None] / list(_BEARING_SCALES), 1)
    return np.linalg.inv(((1 - r) ** 4 * (1 + 4 * r)) @ list(_BEARING_SCALES.values()))


_PRECISION = _node_precision()


def bearing_basis(points: pd.DataFrame) -> sparse.csr_array:
    """The matrix that interpolates the term in bearing at each point from `NODES` values for each site, by code."""
    site, codes = pd.factorize(points["code"], sort=True)
    bearing_deg, range_m, rise_m = points[["bearing_deg", "distance_m", "rise_m"]].to_numpy().T
    node, fraction = np.divmod(bearing_deg * (NODES / 360), 1)
    columns = site[:, None] * NODES + (node.astype(int)[:, None] + [0, 1]) % NODES
    entries = np.column_stack([1 - fraction, fraction]) * cos_elevation(range_m, 0.0, rise_m)[:, None]
    starts = 2 * np.arange(site.size + 1)
    return sparse.csr_array((entries.ravel(), columns.ravel(), starts), (site.size, codes.size * NODES))


class Covariance(NamedTuple):
    """The covariance of the errors, relative to the variance of the shadow fading."""

    reach_m: float | None  # None for independent errors
    nugget: float
    bearing_ratio: float  # the prior standard deviation of the term in bearing, over σ
    by_site: bool  # whether the sectors of a mast have independent residuals


class RegressionProblem(NamedTuple):
    """``error_db`` = a constant and a term in bearing for each site + weighted features + shadow fading."""

    points: pd.DataFrame  # with ``code``, ``mast``, `PLACE` and what `bearing_basis` reads
    error_db: Array
    reach_up_m: float

    def subset(self, rows: Array) -> "RegressionProblem":
        return RegressionProblem(self.points.iloc[rows], self.error_db[rows], self.reach_up_m)


class RegressionSolution(NamedTuple):
    weights: Array
    constants_db: Array
    bearing_db: Array  # [site, node]
    bearing_sigma_db: Array  # the posterior standard deviation of those
    sigma_db: float
    covariance: Covariance


class Whitener:
    """Builds the normal equations of ``features`` and the problem's errors, under any covariance."""

    def __init__(self, problem: RegressionProblem, features: Array) -> None:
        order = np.random.default_rng(0).permutation(len(features))  # so that points are conditioned on far ones too
        points, self._reach_up_m = problem.points.iloc[order], problem.reach_up_m
        self._columns, self._points_m = np.column_stack([features, problem.error_db])[order], points[PLACE].to_numpy()
        site, codes = pd.factorize(points["code"], sort=True)
        self._groups, self._sites = (points["mast"].to_numpy(), site), codes.size
        indicators = sparse.csr_array((np.ones(site.size), (np.arange(site.size), site)))
        self._effects, self._near = sparse.hstack([indicators, bearing_basis(points)], "csr"), dict[bool, Array]()
        self._prior = sparse.block_diag([sparse.csr_array((codes.size,) * 2), *[_PRECISION] * codes.size], "csc")

    def __call__(self, covariance: Covariance) -> "NormalEquations":
        (reach_m, nugget, ratio, by_site), log_det = covariance, 0.0
        columns, effects = self._columns, self._effects if ratio else self._effects[:, : self._sites]
        if reach_m:
            places = self._points_m / [reach_m, reach_m, self._reach_up_m]
            places[:, 2] += self._groups[by_site] * (np.ptp(places[:, 2]) + 2)  # out of each other's reach
            if by_site not in self._near:
                self._near[by_site] = earlier_neighbours(places)
            matrix, log_det = whitening(places, self._near[by_site], nugget)
            columns, effects = matrix @ columns, matrix @ effects
        inner, crossed = (effects.T @ effects).tocsc(), effects.T @ columns
        if ratio:
            inner += self._prior / ratio**2
            log_det -= self._sites * np.linalg.slogdet(_PRECISION / ratio**2)[1]
        factors = splu(inner)
        fitted, log_det = factors.solve(crossed), log_det + np.log(abs(factors.U.diagonal())).sum()
        freedom = max(len(columns) - self._sites, 1)
        return NormalEquations(columns.T @ columns - crossed.T @ fitted, log_det, freedom, fitted, inner)


class NormalEquations(NamedTuple):
    """The whitened normal equations, with the sites' constants and terms in bearing eliminated."""

    gram: Array
    log_det: float
    freedom: int
    effects: Array  # the eliminated unknowns, as fitted to each column
    inner: sparse.csc_array  # their precision, times σ²

    def _system(self, used: Array, ridge: float) -> tuple[Array, Array]:
        return self.gram[np.ix_(used, used)] + ridge * np.eye(used.size), self.gram[used, -1]

    def variance(self, used: Array, ridge: float, weights: Array) -> float:
        matrix, right = self._system(used, ridge)
        squares = self.gram[-1, -1] - 2 * weights @ right + weights @ matrix @ weights
        return max(squares / self.freedom, _MIN_SIGMA_DB**2)

    def deviance(self, used: Array, ridge: float) -> float:
        """-2 log of the restricted likelihood, up to a constant."""
        matrix, right = self._system(used, ridge)
        variance = self.variance(used, ridge, np.linalg.solve(matrix, right))
        return self.freedom * math.log(variance) + self.log_det + np.linalg.slogdet(matrix / ridge)[1]

    def weights(self, used: Array, ridge: float, limits: Array) -> Array:
        if not used.size:
            return np.zeros(0)
        matrix, right = self._system(used, ridge)
        lower = np.linalg.cholesky(matrix)
        return optimize.lsq_linear(lower.T, np.linalg.solve(lower, right), tuple(limits[used].T), "bvls").x


def _best_features(equations: NormalEquations, costly: Array) -> tuple[float, Array, float]:
    """The least penalised deviance, with its features and ridge: no feature, the cheap ones, or all."""
    choices = [(np.arange(0), 1.0, 0.0)] + [
        (used, ridge, penalty)
        for used, penalty in ((np.flatnonzero(~costly), _PENALTY), (np.arange(costly.size), 2 * _PENALTY))
        for ridge in _RIDGES
    ]
    trials = ((equations.deviance(used, ridge) + penalty, used, ridge) for used, ridge, penalty in choices)
    return min(trials, key=lambda trial: trial[0])


def _best_covariance(whiten: Whitener, costly: Array, reaches_m: tuple[float, float], has_sectors: bool) -> Covariance:
    """The covariance with the least penalised deviance, whose reach, if any, is between ``reaches_m``."""

    @cache
    def cost(trial: Covariance) -> float:
        penalty = _PENALTY * (bool(trial.reach_m) + trial.by_site) + _BEARING_PENALTY * bool(trial.bearing_ratio)
        return _best_features(whiten(trial), costly)[0] + penalty

    def refined(start: Covariance) -> Covariance:
        """Nelder-Mead on the logarithms of the reach, the nugget and, unless it is 0, the bearing ratio."""

        def at(logs: Array) -> Covariance:
            reach_m, nugget, ratio, *_ = *(float(f"{each:.3g}") for each in np.exp(logs)), 0.0
            return Covariance(reach_m, nugget, ratio, start.by_site)

        bounds = np.log([reaches_m, _NUGGETS, _BEARING_RATIOS][: 2 + bool(start.bearing_ratio)])
        first = np.log(np.array(start[: len(bounds)], float)).clip(*bounds.T)
        steps = np.diag(np.where(first < bounds.mean(axis=1), 0.6, -0.6))
        options = {"initial_simplex": [first, *(first + steps)], "xatol": 0.25, "fatol": 0.5, "maxfev": 50}
        found = optimize.minimize(lambda x: cost(at(x)), first, method="Nelder-Mead", bounds=bounds, options=options)
        return at(found.x)

    trials = [Covariance(None, 1.0, ratio, False) for ratio in (0.0, 0.2, 0.5, 1.2, 3.0, 10.0)]
    if reaches_m[0] < reaches_m[1]:
        starts_m = np.geomspace(*reaches_m, 7)[-2::-2].tolist()
        best = refined(
            min((Covariance(m, 0.2, 0.5, split) for m in starts_m for split in {False, has_sectors}), key=cost)
        )
        trials += [best, refined(best._replace(bearing_ratio=0.0))]
    return min(trials, key=cost)


def _search_rows(mast: pd.Series) -> Array:
    """At most `_MAX_SEARCHED` rows, of a few masts, so that the points keep close neighbours."""
    shuffled = mast.reset_index(drop=True).sample(frac=1, random_state=0)
    most = _MAX_SEARCHED // min(mast.nunique(), 4) if mast.size > _MAX_SEARCHED else mast.size
    kept = shuffled.groupby(shuffled).head(most)
    return np.sort(kept.index[np.argsort(pd.factorize(kept)[0], kind="stable")[:_MAX_SEARCHED]])


def solve(
    problem: RegressionProblem, features: Array, limits: Array, costly: Array, reaches_m: tuple[float, float]
) -> RegressionSolution:
    """The fit whose covariance, ridge and set of features have the least penalised deviance.

    ``features`` has one column each, in comparable units, and ``limits`` the minimum and maximum weight of each.
    The ``costly`` ones are slow to map, and are kept only if significant.
    """
    (sites, masts), rows = problem.points[["code", "mast"]].nunique(), _search_rows(problem.points["mast"])
    covariance = _best_covariance(
        Whitener(problem.subset(rows), features[rows]), costly, reaches_m, bool(sites > masts)
    )
    equations, weights = Whitener(problem, features)(covariance), np.zeros(costly.size)
    _, used, ridge = _best_features(equations, costly)
    weights[used] = equations.weights(used, ridge, limits)
    sigma_db = math.sqrt(equations.variance(used, ridge, weights[used]))
    constants_db, bearing_db = np.split(equations.effects @ np.append(-weights, 1), [sites])
    variances = _bearing_variances(equations.inner, sites) if bearing_db.size else np.zeros((sites, 0))
    bearing_db = bearing_db.reshape(variances.shape)
    return RegressionSolution(weights, constants_db, bearing_db, sigma_db * np.sqrt(variances), sigma_db, covariance)


def _bearing_variances(inner: sparse.csc_array, sites: int) -> Array:
    """The posterior variance of each site's constant plus its term in bearing, over σ², by site and node."""
    own = np.column_stack([np.arange(sites), sites + np.arange(sites * NODES).reshape(sites, NODES)])
    inverses = (np.linalg.inv(inner[:, rows][rows].toarray()) for rows in own)
    return np.array([each[0, 0] + 2 * each[0, 1:] + each.diagonal()[1:] for each in inverses])
