"""The walls on the straight line from a mast to each receiver, found exactly.

Each block of receivers keeps the buildings in its cone, each patch keeps fewer, and the walls that
are left meet the whole patch at once. The earth is flat here: over 5 km it bulges by 0.4 m.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from covmap._jit import Array, helper, kernel
from covmap._jit.extremes import greater, lesser
from covmap.geometry.grid import PATCHES_PER_BLOCK
from covmap.geometry.index import extent
from covmap.geometry.view import (
    A_EAST,
    A_NORTH,
    A_TOP,
    B_EAST,
    B_NORTH,
    COUNTED,
    EAST,
    NORTH,
    RADIUS,
    RUN_EAST,
    RUN_NORTH,
    STEEPEST,
    SWEEP,
    TOP_RISE,
    View,
    cone_to,
    in_cone,
)

# A corner this near a line is taken to lie on its left. So a line through a corner meets one of the
# two walls there, and a line along a wall does not weave in and out of it.
_HAIR_M = 0.002


class Lines(NamedTuple):
    """Receivers as offsets from the antenna. Each sees through the building given in ``through``."""

    east_m: Array
    north_m: Array
    rise_m: Array
    through: Array


def walls_crossed(view: View, lines: Lines, patch: int) -> Array:
    """How many walls each line passes through. A party wall counts once."""
    return _trace(view, lines, patch, True)


def is_blocked(view: View, lines: Lines, patch: int) -> Array:
    """Above 0 where any wall cuts the line. The search ends at the first, so this is quicker."""
    return _trace(view, lines, patch, False)


def _trace(view: View, lines: Lines, patch: int, count_all: bool) -> Array:
    walls = np.zeros(lines.east_m.size, f32)
    _trace_blocks(
        view, lines, count_all, np.empty(view.building.size + 1, np.int32), np.empty((2, patch), f32), walls
    )
    return walls


@helper
def _cone_round(east_m: Array, north_m: Array) -> tuple[float, ...]:
    west, east = extent(east_m)
    south, north = extent(north_m)
    radius_m = 0.5 * math.sqrt((east - west) ** 2 + (north - south) ** 2)
    return cone_to(0.5 * (west + east), 0.5 * (south + north), radius_m)


@helper
def _part(lines: Lines, first: int, size: int) -> Lines:
    last = first + size
    return Lines(
        lines.east_m[first:last],
        lines.north_m[first:last],
        lines.rise_m[first:last],
        lines.through[first:last],
    )


@kernel
def _trace_blocks(view: View, lines: Lines, count_all: bool, kept: Array, scratch: Array, out: Array) -> None:
    patch = scratch.shape[1]
    for start in range(0, out.size, patch * PATCHES_PER_BLOCK):
        block = _part(lines, start, patch * PATCHES_PER_BLOCK)
        cone, count = _cone_round(block.east_m, block.north_m), 0
        for v in range(view.building.size):
            kept[count] = v
            count += in_cone(cone, view.discs[v, EAST], view.discs[v, NORTH], view.discs[v, RADIUS])
        for first in range(start, start + block.east_m.size, patch):
            _trace_patch(
                view, kept[:count], _part(lines, first, patch), count_all, scratch, out[first : first + patch]
            )


@helper(inline=False)
def _trace_patch(view: View, kept: Array, lines: Lines, count_all: bool, scratch: Array, out: Array) -> None:
    hair, slope = scratch[0], scratch[1]
    for k in range(out.size):
        distance_m = math.sqrt(lines.east_m[k] ** 2 + lines.north_m[k] ** 2)
        hair[k] = f32(_HAIR_M) * distance_m
        here = lines.rise_m[k] / (distance_m + f32(1e-9))
        slope[k] = f32(1e30) if math.isnan(here) else here
    lowest = extent(slope)[0]
    cone = _cone_round(lines.east_m, lines.north_m)
    east, north, _, widest_m, _, spread = cone
    for v in kept[::-1]:  # the buildings next to the receivers are the likeliest to hide them all
        disc = view.discs[v]
        if not (in_cone(cone, disc[EAST], disc[NORTH], disc[RADIUS]) & (disc[STEEPEST] > lowest)):
            continue
        reach_m = disc[EAST] * east + disc[NORTH] * north + disc[RADIUS]
        half_width_m = (lesser(widest_m, spread * reach_m) if spread > 0 else widest_m) + f32(2 * _HAIR_M)
        for w in range(view.first_wall[v], view.first_wall[v + 1]):
            wall = view.walls[w]
            a_aside_m = wall[A_EAST] * north - wall[A_NORTH] * east
            b_aside_m = wall[B_EAST] * north - wall[B_NORTH] * east
            if (greater(a_aside_m, b_aside_m) >= -half_width_m) & (
                lesser(a_aside_m, b_aside_m) <= half_width_m
            ):
                _add_wall(wall, view.building[v], wall[COUNTED] if count_all else f32(1), lines, hair, out)
        if not count_all and extent(out)[0] > 0:
            return


@helper
def _add_wall(wall: Array, building: int, weight: float, lines: Lines, hair: Array, out: Array) -> None:
    """Add ``weight`` for each line that passes through the wall."""
    a_east_m, a_north_m, b_east_m, b_north_m = wall[A_EAST], wall[A_NORTH], wall[B_EAST], wall[B_NORTH]
    run_east_m, run_north_m, top_m, top_rise_m = wall[RUN_EAST], wall[RUN_NORTH], wall[A_TOP], wall[TOP_RISE]
    sweep, east_m, north_m, rise_m, through = (
        wall[SWEEP],
        lines.east_m,
        lines.north_m,
        lines.rise_m,
        lines.through,
    )
    for k in range(out.size):
        past_a = a_east_m * north_m[k] - a_north_m * east_m[k]
        past_b = b_east_m * north_m[k] - b_north_m * east_m[k]
        # The line meets the wall at sweep / whole of its own length, and past_a / whole of the wall's.
        whole = east_m[k] * run_north_m - north_m[k] * run_east_m
        crosses = (past_a > hair[k]) & (past_b <= hair[k]) & (sweep < whole * f32(0.999999))
        under_top = sweep * rise_m[k] < top_m * whole + top_rise_m * past_a
        out[k] += weight * f32(crosses & under_top & (through[k] != building))
