"""Solves the covering problem: a good choice by lazy greedy growth and swaps, then a proof or a bound.

The proof is an integer programme. For a problem too large for that, the bound is a Lagrangian relaxation.
Split each group's weight into a part that counts as covered whatever is built, and a price that every candidate
earns by serving the group. No choice covers more than those parts and its candidates' earnings together. That holds
for any prices, and subgradient steps look for those that make it tightest (Fisher, Management Science 27(1), 1981).
"""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import islice
from time import monotonic
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.optimize import Bounds, LinearConstraint, milp

from covmap._jit import Array
from covmap.planning.problem import Choice, Problem


class Solution(NamedTuple):
    """A choice of sites, and a bound on the optimum. With no ``choice``, ``optimal`` means that none exists."""

    choice: Choice | None
    bound: float
    optimal: bool


def grow(problem: Problem, cost: Array) -> Iterator[tuple[int, float]]:
    """Yield candidates by greatest added weight per unit cost, each with the total weight then covered.

    A candidate adds no more later than it did earlier, so only the leader is weighed again (Minoux, 1978).
    For that to hold with two servers, each counts for half of a group.
    """
    short, barred = problem.short([]), np.zeros(problem.size, bool)
    cost = np.maximum(cost, 1e-12 * cost.max(initial=0) or 1.0)  # what is free comes first
    weigh, step = problem.scale(problem.helping(short, problem.weight)), 0
    queue = [(-rate, each, step) for each, rate in enumerate(weigh(np.arange(problem.size)) / cost)]
    heapq.heapify(queue)
    while queue:
        _, leader, weighed = heapq.heappop(queue)
        if barred[leader]:
            continue
        if weighed < step:
            heapq.heappush(queue, (-weigh(np.array([leader]))[0] / cost[leader], leader, step))
            continue
        short -= problem.servers(leader)
        barred |= problem.clash[leader]
        yield leader, problem.covered(short)
        weigh, step = problem.scale(problem.helping(short, problem.weight)), step + 1


def swap(problem: Problem, choice: Choice, budget: float = math.inf) -> Choice:
    """Exchange one site for another while that covers more, within a ``budget`` for their costs."""
    choice, short, tried, turn = list(choice), problem.short(choice), 0, 0
    now = problem.completing(short)
    gains = problem.weigh_all(now)
    while tried < len(choice):
        turn, tried = (turn + 1) % len(choice), tried + 1
        leaver, others = choice[turn], choice[:turn] + choice[turn + 1 :]
        without = short + problem.servers(leaver)
        offers = gains + problem.weigh_all(problem.completing(without) - now)  # only the leaver's groups differ
        allowed = problem.open_to(others) & (problem.cost + problem.cost[others].sum() <= budget * (1 + 1e-12))
        best = int(np.where(allowed, offers, -np.inf).argmax())
        if allowed[best] and offers[best] > offers[leaver] + problem.slack:
            choice[turn], short, tried = best, without - problem.servers(best), 1
            before, now = now, problem.completing(short)
            gains += problem.weigh_all(now - before)
    return choice


def reach(problem: Problem, target: float) -> Choice | None:
    """A cheap choice that covers ``target``, or None if growth finds none."""
    choice: Choice = []
    covered, growth = problem.given, grow(problem, problem.cost)
    while covered < target and (step := next(growth, None)):
        choice, covered = [*choice, step[0]], step[1]
    if covered < target and problem.value(choice := swap(problem, choice)) < target:
        return None
    while choice:
        choice = swap(problem, choice, problem.cost[choice].sum())
        if (cheaper := _economise(problem, choice, target)) is None:
            break
        choice = cheaper
    return choice


def _economise(problem: Problem, choice: Choice, target: float) -> Choice | None:
    """A cheaper choice that covers ``target``, made by dropping or replacing one site; or None."""
    short, cost = problem.short(choice), problem.cost
    left = np.array([problem.covered(short + problem.servers(each)) for each in choice])
    turns = np.argsort((problem.covered(short) - left) / np.maximum(cost[choice], 1e-300), kind="stable").tolist()
    for turn in turns:
        if left[turn] >= target:
            return choice[:turn] + choice[turn + 1 :]
    for turn in turns if np.ptp(cost) else ():
        others, without = choice[:turn] + choice[turn + 1 :], short + problem.servers(choice[turn])
        rivals = np.flatnonzero(problem.open_to(others) & (cost < cost[choice[turn]]))
        enough = rivals[left[turn] + problem.scale(problem.completing(without))(rivals) >= target]
        if enough.size:
            return [*others, int(enough[cost[enough].argmin()])]
    fewer = swap(problem, choice[: turns[0]] + choice[turns[0] + 1 :], cost[choice].sum() * (1 - 1e-9))
    return fewer if problem.value(fewer) >= target else None


# The weight that a choice really covers. It may be less than the problem says, but never more.
CoverageFunction = Callable[[Choice], float]
_Goal = tuple[int | None, float | None]  # a count of sites, or else a weight to cover
# The solver checks its time limit rarely, and makes no progress on a large programme in a short time.
_ENTRIES_PER_S = 40_000
_SOLVER_SHARE = 0.75  # of the time
_MAX_SUBGRADIENT_STEPS = 60
_OPTIMAL, _INFEASIBLE = 0, 2  # SciPy's status codes


def best_of(problem: Problem, count: int, evaluate: CoverageFunction, seconds: float) -> Solution:
    """The ``count`` candidates that cover the most weight, with an upper bound on that weight."""
    choice: Choice | None = [each for each, _ in islice(grow(problem, np.ones(problem.size)), count)]
    if choice is not None and len(choice) < count:  # those taken first have crowded the others out
        empty = problem._replace(bits=problem.bits[..., :0], weight=problem.weight[:0], need=problem.need[:0])
        choice, _, finished = IntegerProgram(empty, count, None).solve(max(seconds, 1.0))
        if choice is None:
            return Solution(None, 0.0, finished)
    assert choice is not None
    choice, deadline = swap(problem, choice), monotonic() + seconds
    choice, covered, bound = _prove(problem, (count, None), choice, evaluate, seconds)
    assert choice is not None
    if bound > covered + problem.slack:
        bound = min(bound, max_covered(problem, choice, deadline))
    optimal = bool(bound <= covered + problem.slack)
    return Solution(choice, covered if optimal else bound, optimal)


def cheapest(problem: Problem, target: float, evaluate: CoverageFunction, seconds: float) -> Solution:
    """The cheapest candidates that cover the weight ``target``, with a lower bound on the cost."""
    target -= problem.slack
    if problem.value(range(problem.size)) < target:
        return Solution(None, math.inf, True)
    aim = target
    while (choice := reach(problem, aim)) is not None and (lack := target - evaluate(choice)) > 0:
        aim = problem.value(choice) + lack

    def score(choice: Choice) -> float:
        return -float(problem.cost[choice].sum()) if evaluate(choice) >= target else -math.inf

    deadline = monotonic() + seconds
    choice, best, bound = _prove(problem, (None, target), choice, score, seconds)
    if choice is None:
        return Solution(None, math.inf, bound == -math.inf)
    cost, lowest = -best, -bound
    if lowest < cost:
        lowest = max(lowest, min_cost(problem, choice, target, deadline))
    optimal = bool(lowest >= cost * (1 - 1e-9))
    if score(wider := swap(problem, choice, cost)) >= best and evaluate(wider) > evaluate(choice):
        choice = wider
    return Solution(choice, cost if optimal else lowest, optimal)


def _prove(
    problem: Problem, goal: _Goal, choice: Choice | None, score: CoverageFunction, seconds: float
) -> tuple[Choice | None, float, float]:
    """The best of ``choice`` and the solver's choices, its score, and a bound on any other's.

    If the solver's optimum scores less than the programme says, it is forbidden, and the next best is sought.
    """
    best, bound = -math.inf if choice is None else score(choice), math.inf
    if not problem.size or entries(problem) > _ENTRIES_PER_S * seconds or not seconds:
        return choice, best, bound
    deadline, programme = monotonic() + seconds * _SOLVER_SHARE, IntegerProgram(problem, *goal)
    while (left := deadline - monotonic()) > 0:
        answer = programme.solve(left)
        if answer.choice is not None and (scored := score(answer.choice)) > best + 1e-12 * abs(scored):
            choice, best = answer.choice, scored
        bound = min(bound, max(answer.bound, best))
        if answer.choice is None or not answer.optimal:
            break
        promised = problem.value(answer.choice) if goal[1] is None else -problem.cost[answer.choice].sum()
        if promised <= best + 1e-12 * abs(promised):
            return choice, best, best
        programme.forbid(answer.choice)
    return choice, best, bound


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
