"""Solves the covering problem: a good choice by lazy greedy growth and swaps, then a proof or a bound."""

import heapq
import math
from collections.abc import Callable, Iterator
from itertools import islice
from time import monotonic

import numpy as np

from covmap._jit import Array
from covmap.planning.bounds import IntegerProgram, Solution, entries, max_covered, min_cost
from covmap.planning.problem import Choice, Problem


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
