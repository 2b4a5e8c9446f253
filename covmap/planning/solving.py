"""Solves the covering problem: a good choice by lazy greedy growth and swaps, then a proof or a bound."""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import islice
from time import monotonic
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.planning.bounds import IntegerProgram, entries, least_cost, most_covered
from covmap.planning.problem import Choice, Problem


def grow(problem: Problem, cost: Array) -> Iterator[tuple[int, float]]:
    """Candidates in the order of what each adds for its cost, with the weight that is then covered.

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


def reach(problem: Problem, least: float) -> Choice | None:
    """A cheap choice that covers ``least``, or None if growth finds none."""
    choice: Choice = []
    covered, growth = problem.given, grow(problem, problem.cost)
    while covered < least and (step := next(growth, None)):
        choice, covered = [*choice, step[0]], step[1]
    if covered < least and problem.value(choice := swap(problem, choice)) < least:
        return None
    while choice:
        choice = swap(problem, choice, problem.cost[choice].sum())
        if (cheaper := _economise(problem, choice, least)) is None:
            break
        choice = cheaper
    return choice


def _economise(problem: Problem, choice: Choice, least: float) -> Choice | None:
    """Drop the site that is missed least for its cost, and let the others make up for it; or put in a cheaper one."""
    short, cost = problem.short(choice), problem.cost
    left = np.array([problem.covered(short + problem.servers(each)) for each in choice])
    turns = np.argsort((problem.covered(short) - left) / np.maximum(cost[choice], 1e-300), kind="stable").tolist()
    for turn in turns:
        if left[turn] >= least:
            return choice[:turn] + choice[turn + 1 :]
    for turn in turns if np.ptp(cost) else ():
        others, without = choice[:turn] + choice[turn + 1 :], short + problem.servers(choice[turn])
        rivals = np.flatnonzero(problem.open_to(others) & (cost < cost[choice[turn]]))
        enough = rivals[left[turn] + problem.scale(problem.completing(without))(rivals) >= least]
        if enough.size:
            return [*others, int(enough[cost[enough].argmin()])]
    fewer = swap(problem, choice[: turns[0]] + choice[turns[0] + 1 :], cost[choice].sum() * (1 - 1e-9))
    return fewer if problem.value(fewer) >= least else None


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
    choice: Choice | None = [each for each, _ in islice(grow(problem, np.ones(problem.size)), count)]
    if choice is not None and len(choice) < count:  # those taken first have crowded the others out
        empty = problem._replace(bits=problem.bits[..., :0], weight=problem.weight[:0], need=problem.need[:0])
        choice, _, finished = IntegerProgram(empty, count, None).solve(max(seconds, 1.0))
        if choice is None:
            return Solution(None, 0.0, finished)
    assert choice is not None
    choice, deadline = swap(problem, choice), monotonic() + seconds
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
    while (choice := reach(problem, aim)) is not None and (lack := least - judge(choice)) > 0:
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
    if score(wider := swap(problem, choice, cost)) >= best and judge(wider) > judge(choice):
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
