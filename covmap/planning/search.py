"""Good choices, found quickly: lazy greedy growth, and swaps."""

import heapq
import math
from collections.abc import Iterator

import numpy as np

from covmap._jit import Array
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
