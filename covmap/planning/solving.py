"""Finds the best choice that time allows, and how far from the optimum it can be."""

import math
from collections.abc import Callable
from itertools import islice
from time import monotonic
from typing import NamedTuple

import numpy as np

from covmap.planning import search
from covmap.planning.bounds import IntegerProgram, entries, least_cost, most_covered
from covmap.planning.problem import Choice, Problem

# The weight that a choice really covers. It may be less than the problem says, but never more.
CoverageFunction = Callable[[Choice], float]
# The solver looks at its clock rarely, and gets nowhere with a large programme in a short time.
_ENTRIES_PER_S = 40_000
_SOLVER_SHARE = 0.75  # of the time


class Solution(NamedTuple):
    """``bound`` is the most that any choice can cover or, for a target, the least that one can cost.

    With no ``choice``, ``optimal`` says that there is certainly none.
    """

    choice: Choice | None
    bound: float
    optimal: bool


def best_of(problem: Problem, count: int, judge: CoverageFunction, seconds: float) -> Solution:
    """The ``count`` candidates that cover most."""
    choice: Choice | None = [each for each, _ in islice(search.grow(problem, np.ones(problem.size)), count)]
    if choice is not None and len(choice) < count:  # those taken first have crowded the others out
        empty = problem._replace(bits=problem.bits[..., :0], weight=problem.weight[:0], need=problem.need[:0])
        choice, _, finished = IntegerProgram(empty, count, None).solve(max(seconds, 1.0))
        if choice is None:
            return Solution(None, 0.0, finished)
    assert choice is not None
    choice, deadline = search.swap(problem, choice), monotonic() + seconds
    choice, covered, bound = _prove(problem, (count, None), choice, judge, seconds)
    assert choice is not None
    if bound > covered + problem.slack:
        bound = min(bound, most_covered(problem, choice, deadline))
    optimal = bool(bound <= covered + problem.slack)
    return Solution(choice, covered if optimal else bound, optimal)


def cheapest(problem: Problem, least: float, judge: CoverageFunction, seconds: float) -> Solution:
    """The candidates of least cost that cover ``least``."""
    least -= problem.slack
    if problem.value(range(problem.size)) < least:
        return Solution(None, math.inf, True)
    aim = least
    while (choice := search.reach(problem, aim)) is not None and (lack := least - judge(choice)) > 0:
        aim = problem.value(choice) + lack

    def score(choice: Choice) -> float:
        return -float(problem.cost[choice].sum()) if judge(choice) >= least else -math.inf

    deadline = monotonic() + seconds
    choice, best, bound = _prove(problem, (None, least), choice, score, seconds)
    if choice is None:
        return Solution(None, math.inf, bound == -math.inf)
    cost, lowest = -best, -bound
    if lowest < cost:
        lowest = max(lowest, least_cost(problem, choice, least, deadline))
    optimal = bool(lowest >= cost * (1 - 1e-9))
    if score(wider := search.swap(problem, choice, cost)) >= best and judge(wider) > judge(choice):
        choice = wider
    return Solution(choice, cost if optimal else lowest, optimal)


def _prove(
    problem: Problem,
    goal: tuple[int | None, float | None],
    choice: Choice | None,
    score: CoverageFunction,
    seconds: float,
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
        if answer.choice is None or not answer.finished:
            break
        promised = problem.value(answer.choice) if goal[1] is None else -problem.cost[answer.choice].sum()
        if promised <= best + 1e-12 * abs(promised):
            return choice, best, best
        programme.forbid(answer.choice)
    return choice, best, bound
