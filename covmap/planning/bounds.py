"""A bound on the optimum for problems that are too large for the solver, by Lagrangian relaxation.

Split each group's weight into a part that counts as covered whatever is built, and a price that every candidate
earns by serving the group. No choice covers more than those parts and its candidates' earnings together. That holds
for any prices, and subgradient steps look for those that make it tightest (Fisher, Management Science 27(1), 1981).
"""

import math
from collections.abc import Iterator
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from covmap._jit import Array
from covmap.planning.problem import Choice, Problem

_MAX_SUBGRADIENT_STEPS = 60


def max_covered(problem: Problem, choice: Choice, deadline: float) -> float:
    """An upper bound on the weight that any choice of as many sites covers."""
    frontiers = _frontiers(problem, choice, np.ones(problem.size), None, deadline)
    return min(float(np.interp(len(choice), spent, covered)) for spent, covered in frontiers)


def min_cost(problem: Problem, choice: Choice, target: float, deadline: float) -> float:
    """A lower bound on the cost of any choice that covers the weight ``target``."""
    frontiers = _frontiers(problem, choice, problem.cost, target, deadline)
    cost = max(float(np.interp(target, covered, spent)) for spent, covered in frontiers)
    return float(np.ceil(cost - 1e-6)) if (problem.cost % 1 == 0).all() else cost


def _frontiers(
    problem: Problem, choice: Choice, cost: Array, target: float | None, deadline: float
) -> Iterator[tuple[Array, Array]]:
    """For each set of prices, a rising curve that bounds the covered weight against cost.

    The prices aim to lower it at the choice's own cost, or else where it reaches ``target``.
    """
    weight, need, short = problem.weight, problem.need, problem.short(choice)
    budget, found = cost[choice].sum(), problem.covered(short)
    yield np.zeros(1), np.array([problem.value(range(problem.size))])
    share, heading = np.select([short > 0, short == 0], [1.0, 0.5], 0.0), np.zeros(weight.size)
    for step in range(_MAX_SUBGRADIENT_STEPS):
        earnings = problem.weigh_all(problem.helping(need, weight * share))
        order = np.argsort(cost / np.maximum(earnings, problem.slack), kind="stable")
        order = order[earnings[order] > 0]
        spent = np.append(0, cost[order].cumsum())
        covered = problem.given + (weight * (1 - share)).sum() + np.append(0, earnings[order].cumsum())
        yield spent, covered
        budget = budget if target is None else np.interp(target, covered, spent)
        if monotonic() > deadline or (target is None and np.interp(budget, spent, covered) <= found + problem.slack):
            return
        # The price of a group falls if those who earn most would serve it more than it needs, and rises if less.
        heading = 0.7 * heading + problem.short(order[spent[:-1] <= budget - 1e-9]) / need
        share = np.clip(share + 0.3 / (step + 3) * heading, 0, 1)


_OPTIMAL, _INFEASIBLE = 0, 2


class Solution(NamedTuple):
    """A choice of sites, and a bound on the optimum. With no ``choice``, ``optimal`` means that none exists."""

    choice: Choice | None
    bound: float
    optimal: bool


def entries(problem: Problem) -> int:
    """The number of non-zero entries in the integer programme."""
    return sum(int(np.bitwise_count(row).sum()) for row in problem.bits[0])


class IntegerProgram:
    """The covering problem as a MILP, with a binary variable for each candidate and one for each group.

    It maximises the weight that ``count`` candidates cover, or minimises the cost of covering ``target``.
    """

    def __init__(self, problem: Problem, count: int | None, target: float | None) -> None:
        servers, need, weight = _matrix(problem)
        self._size, self._groups = problem.size, need.size
        first, second = np.nonzero(np.triu(problem.clash))
        each = sparse.eye_array(problem.size, problem.size + need.size, format="csr")
        self._rules = [
            LinearConstraint(sparse.hstack([servers, sparse.diags_array(-need, shape=(need.size,) * 2)]), lb=0),
            LinearConstraint(each[first] + each[second], ub=1),
        ]
        self._whole = self._row(1, need > 1)
        unit = _unit(weight)
        if target is None:
            self._rules.append(LinearConstraint(self._row(1, 0), count, count))
            self._aim, self._unit, self._offset = self._row(0, -weight / unit), unit, problem.given
        else:
            self._rules.append(LinearConstraint(self._row(0, weight / unit), lb=(target - problem.given) / unit))
            self._unit, self._offset = _unit(problem.cost), 0.0
            self._aim = self._row(problem.cost / self._unit, 0)

    def _row(self, of_candidates: Array | float, of_groups: Array | float) -> Array:
        parts = np.broadcast_to(of_candidates, self._size), np.broadcast_to(of_groups, self._groups)
        return np.concatenate(parts, dtype=float)

    def forbid(self, choice: Choice) -> None:
        signs = np.where(np.isin(np.arange(self._size), choice), 1, -1)
        self._rules.append(LinearConstraint(self._row(signs, 0), ub=len(choice) - 1))

    def solve(self, seconds: float) -> Solution:
        """The best choice found in time. The bound is on the covered weight, or else on minus the cost."""
        options = {"time_limit": seconds, "mip_rel_gap": 0.0}
        found = milp(self._aim, integrality=self._whole, bounds=Bounds(0, 1), constraints=self._rules, options=options)
        if found.status == _INFEASIBLE:
            return Solution(None, -math.inf, True)
        choice = None if found.x is None else np.flatnonzero(found.x[: self._size] > 0.5).tolist()
        lowest = -math.inf if found.get("mip_dual_bound") is None else found.mip_dual_bound
        return Solution(choice, self._offset - lowest * self._unit, found.status == _OPTIMAL)


def _unit(values: Array) -> float:
    """A scale for ``values``, since the solver's tolerances are absolute. Whole numbers are left as they are."""
    return 1.0 if (values % 1 == 0).all() else float(values.mean())


def _matrix(problem: Problem) -> tuple[sparse.csr_array, Array, Array]:
    """The servers ``[group, candidate]``, need and weight of each group that has any weight."""
    real = np.flatnonzero(problem.weight)
    need = problem.need[real].astype(float)
    columns = [sparse.csr_array(np.minimum(problem.servers(each)[real], need)[None]) for each in range(problem.size)]
    return sparse.csr_array(sparse.vstack(columns).T), need, problem.weight[real]
