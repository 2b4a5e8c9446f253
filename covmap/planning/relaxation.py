"""A bound on the optimum for problems that are too large for the solver, by Lagrangian relaxation.

Split each group's weight into a part that counts as covered whatever is built, and a price that every candidate
earns by serving the group. No choice covers more than those parts and its candidates' earnings together. That holds
for any prices, and subgradient steps look for those that make it tightest (Fisher, Management Science 27(1), 1981).
"""

from collections.abc import Iterator
from time import monotonic

import numpy as np

from covmap._jit import Array
from covmap.planning.problem import Choice, Problem

_MOST_STEPS = 60


def most_covered(problem: Problem, choice: Choice, deadline: float) -> float:
    """No choice of as many sites covers more."""
    frontiers = _frontiers(problem, choice, np.ones(problem.size), None, deadline)
    return min(float(np.interp(len(choice), spent, covered)) for spent, covered in frontiers)


def least_cost(problem: Problem, choice: Choice, least: float, deadline: float) -> float:
    """No cheaper choice covers ``least``."""
    frontiers = _frontiers(problem, choice, problem.cost, least, deadline)
    cost = max(float(np.interp(least, covered, spent)) for spent, covered in frontiers)
    return float(np.ceil(cost - 1e-6)) if (problem.cost % 1 == 0).all() else cost


def _frontiers(
    problem: Problem, choice: Choice, cost: Array, least: float | None, deadline: float
) -> Iterator[tuple[Array, Array]]:
    """For each set of prices, a rising curve of the most that can be covered against what is spent.

    The prices aim to lower it at the choice's own cost, or else where it reaches ``least``.
    """
    weight, need, short = problem.weight, problem.need, problem.short(choice)
    budget, found = cost[choice].sum(), problem.covered(short)
    yield np.zeros(1), np.array([problem.value(range(problem.size))])
    share, heading = np.select([short > 0, short == 0], [1.0, 0.5], 0.0), np.zeros(weight.size)
    for step in range(_MOST_STEPS):
        earnings = problem.weigh_all(problem.helping(need, weight * share))
        order = np.argsort(cost / np.maximum(earnings, problem.slack), kind="stable")
        order = order[earnings[order] > 0]
        spent = np.append(0, cost[order].cumsum())
        covered = problem.given + (weight * (1 - share)).sum() + np.append(0, earnings[order].cumsum())
        yield spent, covered
        budget = budget if least is None else np.interp(least, covered, spent)
        if monotonic() > deadline or (least is None and np.interp(budget, spent, covered) <= found + problem.slack):
            return
        # The price of a group falls if those who earn most would serve it more than it needs, and rises if less.
        heading = 0.7 * heading + problem.short(order[spent[:-1] <= budget - 1e-9]) / need
        share = np.clip(share + 0.3 / (step + 3) * heading, 0, 1)
