"""Ridge regression on errors that are correlated in space, with every setting chosen by its likelihood.

Neighbouring points of a drive test share their shadows. Plain least squares would take each for fresh evidence,
and credit the features with what is only the luck of one street.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse
from scipy.sparse.linalg import splu

from covmap._jit import Array
from covmap.geometry.kriging import earlier_neighbours, whitening

NUGGETS = (0.02, 0.05, 0.1, 0.2, 0.4, 0.7)
RIDGES = (1e-4, 1e-2, 0.25, 1.0, 4.0, 16.0, 64.0)
_PRICE = 4.0  # what a further part of the model must gain, in -2 log likelihood
_MIN_SIGMA_DB = 0.01


class RegressionProblem(NamedTuple):
    """``error_db`` is a constant for each site, plus ``features`` × weights, plus what a mast's points share."""

    error_db: Array
    site: Array  # numbered from 0, with no gaps
    mast: Array
    points_m: Array  # rows of x, y and height
    features: Array  # a column to each, in comparable units
    limits: Array  # the least and the greatest weight of each
    costly: Array  # which are slow to map, and must earn their place


class RegressionSolution(NamedTuple):
    weights: Array
    constants_db: Array
    sigma_db: float
    reach_m: float | None  # None if the errors are as good as independent
    nugget: float


class _Whitened:
    """The normal equations under one covariance, with the sites' constants eliminated."""

    def __init__(self, columns: Array, sites: sparse.csr_array, matrix: sparse.csr_array, log_det: float) -> None:
        columns, sites = matrix @ columns, matrix @ sites
        factors, crossed = splu((sites.T @ sites).tocsc()), sites.T @ columns
        self.site_means = factors.solve(crossed)
        self._gram = columns.T @ columns - crossed.T @ self.site_means
        self._log_det = log_det + np.log(abs(factors.U.diagonal())).sum()
        self._freedom = max(sites.shape[0] - sites.shape[1], 1)

    def _system(self, used: Array, ridge: float) -> tuple[Array, Array]:
        return self._gram[np.ix_(used, used)] + ridge * np.eye(used.size), self._gram[used, -1]

    def variance(self, used: Array, ridge: float, weights: Array) -> float:
        matrix, right = self._system(used, ridge)
        squares = self._gram[-1, -1] - 2 * weights @ right + weights @ matrix @ weights
        return max(squares / self._freedom, _MIN_SIGMA_DB**2)

    def deviance(self, used: Array, ridge: float) -> float:
        """-2 log of the restricted likelihood, but for a constant."""
        matrix, right = self._system(used, ridge)
        variance = self.variance(used, ridge, np.linalg.solve(matrix, right))
        return self._freedom * math.log(variance) + self._log_det + np.linalg.slogdet(matrix / ridge)[1]

    def weights(self, used: Array, ridge: float, limits: Array) -> Array:
        if not used.size:
            return np.zeros(0)
        matrix, right = self._system(used, ridge)
        lower = np.linalg.cholesky(matrix)
        return optimize.lsq_linear(lower.T, np.linalg.solve(lower, right), tuple(limits[used].T), "bvls").x


def _covariances(
    points_m: Array, mast: Array, reaches_m: Sequence[float], reach_up_m: float
) -> Iterator[tuple[float | None, float, sparse.csr_array, float]]:
    """Each reach and nugget, with its whitening."""
    yield None, 1.0, sparse.eye_array(len(mast), format="csr"), 0.0
    near = None
    for reach_m in sorted(reaches_m, reverse=True):
        places = points_m / [reach_m, reach_m, reach_up_m]
        places[:, 2] += mast * (np.ptp(places[:, 2]) + 2)  # out of each other's reach
        near = earlier_neighbours(places) if near is None else near
        for nugget in NUGGETS:
            yield reach_m, nugget, *whitening(places, near, nugget)


def solve(problem: RegressionProblem, reaches_m: Sequence[float], reach_up_m: float) -> RegressionSolution:
    size, count = problem.features.shape
    order = np.random.default_rng(0).permutation(size)  # so that points are foretold from far as well as near
    sites = sparse.csr_array((np.ones(size), (np.arange(size), problem.site[order])))
    columns = np.column_stack([problem.features, problem.error_db])[order]
    choices = [(np.arange(0), 1.0, 0.0)] + [
        (used, ridge, price)
        for used, price in ((np.flatnonzero(~problem.costly), _PRICE), (np.arange(count), 2 * _PRICE))
        for ridge in RIDGES
    ]

    def trials() -> Iterator[tuple[float, _Whitened, Array, float, float | None, float]]:
        covariances = _covariances(problem.points_m[order], problem.mast[order], reaches_m, reach_up_m)
        for reach_m, nugget, matrix, log_det in covariances:
            whitened = _Whitened(columns, sites, matrix, log_det)
            for used, ridge, price in choices:
                cost = whitened.deviance(used, ridge) + price + _PRICE * bool(reach_m)
                yield cost, whitened, used, ridge, reach_m, nugget

    _, whitened, used, ridge, reach_m, nugget = min(trials(), key=lambda trial: trial[0])
    weights = np.zeros(count)
    weights[used] = whitened.weights(used, ridge, problem.limits)
    sigma_db = math.sqrt(whitened.variance(used, ridge, weights[used]))
    return RegressionSolution(weights, whitened.site_means @ np.append(-weights, 1), sigma_db, reach_m, nugget)
