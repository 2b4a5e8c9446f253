"""The the solver and the bounds, against trying every choice."""

import math
from itertools import combinations, islice

import numpy as np
import pytest

from covmap.planning import solving
from covmap.planning.problem import Problem, packed
from covmap.planning.solving import max_covered, min_cost

SIZE, GROUPS = 9, 64


def random_case(seed, servers=1):
    """A problem, and the weight that each choice with no clash covers."""
    rng = np.random.default_rng(seed)
    counts = rng.integers(1, servers + 1, (SIZE, GROUPS)) * (rng.random((SIZE, GROUPS)) < 0.2 * servers)
    weight, need = rng.random(GROUPS), rng.integers(1, servers + 1, GROUPS)
    clash = np.triu(rng.random((SIZE, SIZE)) < 0.15 * (seed % 2), 1)
    bits = packed(counts > np.arange(servers)[:, None, None])
    problem = Problem(bits, weight, need, 2.0, weight.sum() + 2, rng.random(SIZE) + 0.2, clash | clash.T)
    choices = (each for k in range(SIZE + 1) for each in combinations(range(SIZE), k))
    allowed = (each for each in choices if not clash[np.ix_(each, each)].any())
    return problem, {each: 2 + weight[counts[list(each)].sum(axis=0) >= need].sum() for each in allowed}


def of_sets(*sets, cost=None, clashes=()):
    covers = np.array([np.isin(np.arange(GROUPS), list(each)) for each in sets])
    clash, weight = np.zeros((len(sets),) * 2, bool), covers.any(axis=0).astype(float)
    for first, second in clashes:
        clash[first, second] = clash[second, first] = True
    cost = np.array(cost or [1] * len(sets), float)
    return Problem(packed(covers[None]), weight, np.ones(GROUPS, int), 0.0, weight.sum(), cost, clash)


@pytest.mark.parametrize("servers", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_a_count_gives_the_best_of_all_choices(seed, servers):
    problem, covered = random_case(seed, servers)
    best = max(value for choice, value in covered.items() if len(choice) == 3)
    proved, quick = (solving.best_of(problem, 3, problem.value, seconds) for seconds in (60, 0))
    assert proved.optimal and covered[tuple(sorted(proved.choice))] == pytest.approx(best)
    assert covered[tuple(sorted(quick.choice))] >= 0.85 * best
    assert quick.bound >= best - 1e-9
    assert max_covered(problem, quick.choice, math.inf) >= best - 1e-9


@pytest.mark.parametrize("servers", [1, 2])
@pytest.mark.parametrize("seed", range(6))
def test_a_target_gives_the_cheapest_of_all_choices(seed, servers):
    problem, covered = random_case(seed, servers)
    least = 0.85 * max(covered.values())
    best = min(problem.cost[list(choice)].sum() for choice, value in covered.items() if value >= least)
    proved, quick = (solving.cheapest(problem, least, problem.value, seconds) for seconds in (60, 0))
    assert proved.optimal and problem.cost[proved.choice].sum() == pytest.approx(best)
    assert min(covered[tuple(sorted(each.choice))] for each in (proved, quick)) >= least
    assert 0.4 * best < min_cost(problem, quick.choice, least, math.inf) <= best + 1e-9


def test_lazy_growth_takes_what_plain_greed_takes():
    problem, covered = random_case(4)
    taken = []
    for candidate, weight in islice(solving.grow(problem, np.ones(SIZE)), 5):
        rest = set(range(SIZE)) - set(taken)
        assert candidate == max(rest, key=lambda each: covered[tuple(sorted([*taken, each]))])
        taken.append(candidate)
        assert weight == pytest.approx(covered[tuple(sorted(taken))])


def test_a_swap_undoes_a_greedy_first_step():
    problem = of_sets(range(2, 8), range(5), range(5, 10))
    greedy = [each for each, _ in islice(solving.grow(problem, np.ones(3)), 2)]
    assert (problem.value(greedy), sorted(solving.swap(problem, greedy))) == (8, [1, 2])


def test_the_relaxation_closes_the_gap_where_sites_overlap():
    """Ten copies of one set and one other: two sites cover 30, though the two largest add up to 40."""
    problem = of_sets(*[range(20)] * 10, range(20, 30), range(30, 39))
    assert max_covered(problem, [0, 10], math.inf) == pytest.approx(30, abs=0.5)


def test_a_site_that_crowds_out_all_others_is_passed_over():
    problem = of_sets(range(30), [40], [41], clashes=[(0, 1), (0, 2)])
    assert sorted(solving.best_of(problem, 2, problem.value, 60).choice) == [1, 2]
    assert solving.best_of(problem, 3, problem.value, 60)[::2] == (None, True)
    assert solving.cheapest(problem, 31, problem.value, 60)[::2] == (None, True)


def test_a_choice_that_falls_short_of_its_promise_gives_way_to_the_next():
    problem = of_sets(range(10), range(10, 19), range(20, 28), cost=[1, 2, 3])

    def judge(choice):
        return problem.value(choice) - 5 * ({0, 1} <= set(choice))

    for solution in (solving.best_of(problem, 2, judge, 60), solving.cheapest(problem, 18, judge, 60)):
        assert (sorted(solution.choice), solution.optimal) == ([0, 2], True)
