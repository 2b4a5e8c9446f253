"""Bullington's obstruction for a receiver on every sample of a ray, exactly, without scanning the ray for each.

Sixteen consecutive receivers are taken together. The ground before them is cut into short and long runs of samples,
each under a bounding line, and a run is scanned only if its line could change some receiver's result.
"""

import numpy as np

from covmap._jit import Array, OneOrEach, f32, helper, i64, kernel, simd
from covmap._jit.extremes import greater
from covmap._jit.simd import LANES, Vector, any_lane, broadcast, largest, load, maximum, minimum, prefetch, store, where
from covmap.geometry.profiles import Profiles, hold_over_voids, samples_of
from covmap.models.diffraction import NO_OBSTRUCTION

_LONG = 8  # short runs in a long one
_SLACK_M = f32(0.002)  # raises each bounding line above any rounding
_LOWEST = f32(-1e30)
# Rows of the working array. By sample: the ground above the antenna, the range in steps, and its reciprocal.
# By short run, then by long run: the bounding line at the first sample and at the last.
_LEVEL, _STEPS, _PER_STEPS, _FIRST, _LAST, _LONG_FIRST, _LONG_LAST = range(7)


def obstructions(profiles: Profiles, tx_height_m: float, rx_height_m: OneOrEach, ae_km: float) -> Array:
    """Bullington's obstruction at each sample. It is positive exactly where terrain blocks LOS."""
    out, room = np.empty(profiles.range_m.size + LANES, f32), profiles.longest + (_LONG + 2) * LANES
    counted = np.arange(-LANES, room, dtype=f32)
    per_gap = f32(1) / np.where(counted > 0, counted, f32(np.nan))  # the ground beyond a receiver counts for nothing
    settings = f32(tx_height_m), profiles.by_ray(rx_height_m), f32(0.0005 / ae_km)
    _obstructions(profiles, *settings, counted[LANES:], per_gap, np.empty((_LONG_LAST + 1, room), f32), out)
    return out[:-LANES]


@kernel(fastmath=("contract",))
def _obstructions(
    profiles: Profiles,
    tx_height_m: float,
    rx_height_m: Array,
    drop_per_m: float,
    counted: Array,
    per_gap: Array,
    work: Array,
    out: Array,
) -> None:
    """Slopes here are in metres per step between samples. ``per_gap[LANES + n]`` is 1 / n."""
    level_m, steps, per_steps, offset = work[_LEVEL], work[_STEPS], work[_PER_STEPS], f32(np.nan)
    for ray in range(profiles.wanted.size):
        range_m, ground_m, table = samples_of(profiles, ray, out)
        if offset != f32(profiles.start_m[ray] / profiles.step_m[ray]):  # the same for a whole quadrant
            offset = f32(profiles.start_m[ray] / profiles.step_m[ray])
            for j in range(0, counted.size - LANES, LANES):
                store(steps, j, load(counted, j) + offset)
                store(per_steps, j, 1.0 / load(steps, j))
        step_m, wanted = range_m[1] * per_steps[1], profiles.wanted[ray]
        for j in range(0, table.size, LANES):
            here_m = load(range_m, j)
            prefetch(range_m, j + table.size)
            prefetch(ground_m, j + table.size)
            prefetch(table, j)
            curved_m = load(ground_m, j) - tx_height_m - here_m * here_m * drop_per_m
            store(level_m, j, where((load(counted, j) < table.size) & (load(counted, j) > 0), curved_m, np.nan))
        horizon, likely = broadcast(_LOWEST), i64(0)
        for run in range((table.size + LANES - 1) // LANES):
            if (run + 1) * LANES > wanted:
                found, likely = _of_receivers(work, per_gap, run, likely, rx_height_m[ray], largest(horizon), step_m)
                store(table, run * LANES, found)
            horizon = maximum(horizon, load(level_m, run * LANES) * load(per_steps, run * LANES))
            _bound(work, counted, run)
        table[0] = NO_OBSTRUCTION
        if profiles.void_m[ray] < np.inf:
            hold_over_voids(ground_m, wanted, NO_OBSTRUCTION, table)


@helper
def _bound(work: Array, counted: Array, run: int) -> None:
    """Find the bounding line of a short run, and of the long run that it ends. Voids bound nothing."""
    start = run * LANES
    rise_m = work[_LEVEL, start + LANES - 1] - work[_LEVEL, start]
    rise_m = rise_m if rise_m == rise_m else f32(0)
    first_m = largest(maximum(_LOWEST, load(work[_LEVEL], start) - load(counted, 0) * (rise_m * f32(1 / (LANES - 1)))))
    work[_FIRST, run], work[_LAST, run] = first_m + _SLACK_M, first_m + _SLACK_M + rise_m
    if run % _LONG == _LONG - 1:
        start, first_m = run + 1 - _LONG, _LOWEST
        slope = (work[_LAST, run] - work[_FIRST, start]) * f32(1 / (_LONG * LANES - 1))
        slope = slope if abs(slope) < f32(1e6) else f32(0)
        for k in range(_LONG):
            first_m = greater(first_m, work[_FIRST, start + k] - slope * f32(k * LANES))
            first_m = greater(first_m, work[_LAST, start + k] - slope * f32(k * LANES + LANES - 1))
        work[_LONG_FIRST, run], work[_LONG_LAST, run] = first_m, first_m + slope * f32(_LONG * LANES - 1)


@helper(fastmath=("contract",))
def _of_receivers(
    work: Array, per_gap: Array, own: int, likely: int, rx_height_m: float, horizon: float, step_m: float
) -> tuple[Vector, int]:
    """The obstructions on run ``own``, and the run that last changed them, which the next receivers try first.

    Heights are above the direct path. ``from_tx`` and ``from_rx`` are the greatest slopes to them from either end,
    and ``least`` is the least product of the two at any one sample, which counts if the path is clear.
    """
    level_m, steps, per_steps, gaps = work[_LEVEL], work[_STEPS], work[_PER_STEPS], own * LANES + LANES
    slope = (load(level_m, own * LANES) + rx_height_m) * load(per_steps, own * LANES)
    from_tx, from_rx, least = horizon - slope, broadcast(_LOWEST), broadcast(-_LOWEST)
    for j in range(own * LANES, own * LANES + LANES - 1):
        height_m, per_rx = level_m[j] - slope * steps[j], load(per_gap, gaps - j)
        to_rx, to_tx = height_m * per_rx, height_m * per_steps[j]
        from_rx, least = maximum(from_rx, to_rx), minimum(least, to_rx * to_tx)
        from_tx = maximum(from_tx, where(per_rx > 0, to_tx, _LOWEST))
    clear, run, first_tried = from_tx <= 0, likely if own else -1, likely
    following = own - 1  # after the likely run, the others are taken from the receivers back
    while run >= 0:
        start, last, rest = run * LANES, run * LANES + LANES - 1, following
        state = slope, clear, from_rx, least
        if (following < run) & (run % _LONG == _LONG - 1) and not _may_count(
            work, per_gap, gaps, last + 1 - _LONG * LANES, last, work[_LONG_FIRST, run], work[_LONG_LAST, run], state
        ):
            rest = run - _LONG
        elif ((following >= run) | (run != first_tried)) and _may_count(
            work, per_gap, gaps, start, last, work[_FIRST, run], work[_LAST, run], state
        ):
            for j in range(start, start + LANES):
                height_m = level_m[j] - slope * steps[j]
                to_rx = height_m * load(per_gap, gaps - j)
                from_rx, least = maximum(from_rx, to_rx), minimum(least, to_rx * (height_m * per_steps[j]))
            if any_lane(where(clear, state[3] - least, from_rx - state[2]) > 0):
                likely = run
        run, following = rest, rest - 1
    size = simd.sqrt(abs(where(clear, least, from_tx * from_rx)) * (load(steps, own * LANES) * (f32(2) / step_m)))
    return where(clear, maximum(NO_OBSTRUCTION, 0.0 - size), size), likely


@helper(fastmath=("contract",))
def _may_count(
    work: Array,
    per_gap: Array,
    gaps: int,
    start: int,
    last: int,
    first_m: float,
    last_m: float,
    state: tuple[Vector, ...],
) -> bool:
    """Whether ground under a line, from sample ``start`` to ``last``, could change any receiver's result."""
    slope, clear, from_rx, least = state
    near_m, far_m = first_m - slope * work[_STEPS, start], last_m - slope * work[_STEPS, last]
    per_rx = load(per_gap, gaps - start)
    steepest = maximum(near_m * per_rx, far_m * load(per_gap, gaps - last))
    closest_m = minimum(0.0, maximum(near_m, far_m))
    return any_lane(
        where(clear, least - closest_m * closest_m * per_rx * work[_PER_STEPS, last], steepest - from_rx) > 0
    )
