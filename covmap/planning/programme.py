"""The covering problem as a mixed-integer linear programme, for scipy's solver."""

import math
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from covmap._jit import Array
from covmap.planning.problem import Choice, Problem

_OPTIMAL, _INFEASIBLE = 0, 2


class Answer(NamedTuple):
    """No choice scores more than ``bound``. A score is the weight covered, or else minus the cost."""

    choice: Choice | None
    bound: float
    finished: bool


def entries(problem: Problem) -> int:
    """The size of the programme."""
    return sum(int(np.bitwise_count(row).sum()) for row in problem.bits[0])


class Programme:
    """A variable for each candidate, 1 if it is built, and then one for each group, 1 if it is covered.

    It takes ``count`` candidates for the most weight; or, given ``least``, that weight for the least cost.
    """

    def __init__(self, problem: Problem, count: int | None, least: float | None) -> None:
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
        if least is None:
            self._rules.append(LinearConstraint(self._row(1, 0), count, count))
            self._aim, self._unit, self._offset = self._row(0, -weight / unit), unit, problem.given
        else:
            self._rules.append(LinearConstraint(self._row(0, weight / unit), lb=(least - problem.given) / unit))
            self._unit, self._offset = _unit(problem.cost), 0.0
            self._aim = self._row(problem.cost / self._unit, 0)

    def _row(self, of_candidates: Array | float, of_groups: Array | float) -> Array:
        parts = np.broadcast_to(of_candidates, self._size), np.broadcast_to(of_groups, self._groups)
        return np.concatenate(parts, dtype=float)

    def forbid(self, choice: Choice) -> None:
        signs = np.where(np.isin(np.arange(self._size), choice), 1, -1)
        self._rules.append(LinearConstraint(self._row(signs, 0), ub=len(choice) - 1))

    def solve(self, seconds: float) -> Answer:
        options = {"time_limit": seconds, "mip_rel_gap": 0.0}
        found = milp(self._aim, integrality=self._whole, bounds=Bounds(0, 1), constraints=self._rules, options=options)
        if found.status == _INFEASIBLE:
            return Answer(None, -math.inf, True)
        choice = None if found.x is None else np.flatnonzero(found.x[: self._size] > 0.5).tolist()
        lowest = -math.inf if found.get("mip_dual_bound") is None else found.mip_dual_bound
        return Answer(choice, self._offset - lowest * self._unit, found.status == _OPTIMAL)


def _unit(values: Array) -> float:
    """The solver's tolerances are absolute, and it does best with whole numbers."""
    return 1.0 if (values % 1 == 0).all() else float(values.mean())


def _matrix(problem: Problem) -> tuple[sparse.csr_array, Array, Array]:
    """The servers ``[group, candidate]``, need and weight of each group that has any weight."""
    real = np.flatnonzero(problem.weight)
    need = problem.need[real].astype(float)
    columns = [sparse.csr_array(np.minimum(problem.servers(each)[real], need)[None]) for each in range(problem.size)]
    return sparse.csr_array(sparse.vstack(columns).T), need, problem.weight[real]
