"""Exact line of sight (LOS) and wall counts on the direct path from a mast to each receiver.

Each block of receivers keeps the buildings in its cone, each patch keeps fewer, and the walls that
are left meet the whole patch at once. The earth is flat here: over 5 km it bulges by 0.4 m.

NLOS is mostly decided sooner: the whole buildings before a block make a skyline that is
never too high, and a receiver below it needs no wall tested.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, kernel, named_after
from covmap._jit.extremes import greater, lesser
from covmap._jit.simd import LANES, append_lanes, lane_numbers, load, maximum, store, where
from covmap.geometry import culling as cull
from covmap.geometry.culling import EAST, NORTH, RADIUS, SHALLOWEST, STEEPEST, CulledBuildings, cone_to, in_cone
from covmap.geometry.grid import PATCHES_PER_BLOCK
from covmap.geometry.index import extent

# A corner this near a line is taken to lie on its left. So a line through a corner meets one of the
# two walls there, and a line along a wall does not weave in and out of it.
HAIR_M = 0.002
_SKYLINE_STEPS = 128
_HIDDEN = 1e30  # the slope of a line that needs no more work


class Lines(NamedTuple):
    """Direct paths, as receiver offsets from the antenna. The building in ``through`` does not block its path."""

    east_m: Array
    north_m: Array
    rise_m: Array
    through: Array


def walls_crossed(culled: CulledBuildings, lines: Lines, patch: int) -> Array:
    """How many walls each line passes through. A party wall counts once."""
    return trace(_COUNT, culled, lines, patch)


def is_nlos(culled: CulledBuildings, lines: Lines, patch: int) -> Array:
    """Above 0 where a wall blocks the path (NLOS). Faster than `walls_crossed`, since it stops at the first wall."""
    return trace(_COUNT, culled, lines, patch, enough=0)


class _Scratch(NamedTuple):
    kept: Array
    skyline: Array
    slope: Array
    hair: Array


def trace(
    search: Any, culled: CulledBuildings, lines: Lines, patch: int, *settings: float, enough: float = math.inf
) -> Array:
    """Run a kernel that `tracer` made. It may stop adding to a sum that is over ``enough``."""
    walls, buildings = np.zeros(lines.east_m.size, f32), culled.building.size
    floats = (np.empty(size, f32) for size in (_SKYLINE_STEPS, patch * PATCHES_PER_BLOCK, patch))
    scratch = _Scratch(np.empty(buildings + 1, np.uint32), *floats)
    search(culled, lines, f32(enough), np.array(settings, f32), scratch, walls)
    return walls


@helper
def _cone_round(east_m: Array, north_m: Array) -> tuple[float, ...]:
    west, east = extent(east_m)
    south, north = extent(north_m)
    radius_m = 0.5 * math.sqrt((east - west) ** 2 + (north - south) ** 2)
    return cone_to(0.5 * (west + east), 0.5 * (south + north), radius_m)


@helper
def _part(lines: Lines, first: int, size: int) -> Lines:
    part = slice(first, first + size)
    return Lines(lines.east_m[part], lines.north_m[part], lines.rise_m[part], lines.through[part])


@helper(inline=False)
def _hide_below_skyline(
    discs: Array, kept: Array, cone: tuple[float, ...], block: Lines, skyline: Array, slope: Array, out: Array
) -> None:
    east, north, length_m, radius_m, _, flare = cone
    if flare == 0:  # the mast is too near for the block to lie in one direction
        return
    steps_per_tangent, middle = f32(0.5 * _SKYLINE_STEPS - 1) / flare, f32(0.5 * _SKYLINE_STEPS)
    for step in range(_SKYLINE_STEPS):
        skyline[step] = -np.inf
    for v in kept:
        along_m, aside_m = _turned(discs[EAST, v], discs[NORTH, v], east, north)
        size_m, right, left, top = discs[RADIUS, v], discs[cull.RIGHT, v], discs[cull.LEFT, v], discs[SHALLOWEST, v]
        if (along_m - size_m > 1) & (along_m + size_m < length_m - 2 * radius_m):
            first = (aside_m + right * along_m) / (along_m - right * aside_m) * steps_per_tangent + middle
            last = (aside_m + left * along_m) / (along_m - left * aside_m) * steps_per_tangent + middle - f32(1)
            for step in range(0, _SKYLINE_STEPS, LANES):
                steps, held = lane_numbers() + step, load(skyline, step)
                store(skyline, step, where((steps > first) & (steps < last), maximum(held, top), held))
    for k in range(out.size):
        along_m, aside_m = _turned(block.east_m[k], block.north_m[k], east, north)
        out[k] = aside_m / along_m * steps_per_tangent + middle
    for k in range(out.size):
        out[k] = skyline[np.uint32(out[k])]
    for k in range(out.size):
        below = slope[k] < out[k]
        out[k], slope[k] = below, greater(slope[k], f32(_HIDDEN) if below else f32(-np.inf))


@helper
def _turned(east_m: float, north_m: float, east: float, north: float) -> tuple[float, float]:
    """How far a point is along a direction, and to the left of it."""
    return east_m * east + north_m * north, north_m * east - east_m * north


def tracer(add_wall: Any) -> Any:
    """A kernel that finds the walls near each patch of lines, and hands each one to the helper ``add_wall``."""

    @helper(inline=False)
    def trace_patch(
        culled: CulledBuildings,
        kept: Array,
        lines: Lines,
        lowest: float,
        enough: float,
        settings: Array,
        hair: Array,
        out: Array,
    ) -> None:
        for k in range(out.size):
            hair[k] = f32(HAIR_M) * math.sqrt(lines.east_m[k] ** 2 + lines.north_m[k] ** 2)
        discs, cone = culled.discs, _cone_round(lines.east_m, lines.north_m)
        east, north, _, widest_m, _, flare = cone
        for v in kept[::-1]:  # the buildings next to the receivers are the likeliest to hide them all
            if not (in_cone(cone, discs[EAST, v], discs[NORTH, v], discs[RADIUS, v]) & (discs[STEEPEST, v] > lowest)):
                continue
            reach_m = discs[EAST, v] * east + discs[NORTH, v] * north + discs[RADIUS, v]
            half_width_m = (lesser(widest_m, flare * reach_m) if flare > 0 else widest_m) + f32(2 * HAIR_M)
            for w in range(culled.first_wall[v], culled.first_wall[v + 1]):
                wall = culled.walls[w]
                a_aside_m = wall[cull.A_EAST] * north - wall[cull.A_NORTH] * east
                b_aside_m = wall[cull.B_EAST] * north - wall[cull.B_NORTH] * east
                if (greater(a_aside_m, b_aside_m) >= -half_width_m) & (lesser(a_aside_m, b_aside_m) <= half_width_m):
                    add_wall(wall, culled.building[v], enough > 0, settings, lines, hair, out)
            if enough < np.inf and extent(out)[0] > enough:
                return

    @kernel
    def trace_blocks(
        culled: CulledBuildings, lines: Lines, enough: float, settings: Array, scratch: _Scratch, out: Array
    ) -> None:
        patch, discs, kept, size = scratch.hair.size, culled.discs, scratch.kept, culled.discs.shape[1]
        for start in range(0, out.size, scratch.slope.size):
            block = _part(lines, start, scratch.slope.size)
            walls, slope = out[start : start + scratch.slope.size], scratch.slope[: block.east_m.size]
            for k in range(slope.size):
                here = block.rise_m[k] / (math.sqrt(block.east_m[k] ** 2 + block.north_m[k] ** 2) + f32(1e-9))
                slope[k] = f32(_HIDDEN) if math.isnan(here) else here
            cone, lowest, count = _cone_round(block.east_m, block.north_m), extent(slope)[0], 0
            for v in range(0, culled.building.size, LANES):
                east_m, north_m = load(discs, EAST * size + v), load(discs, NORTH * size + v)
                near = in_cone(cone, east_m, north_m, load(discs, RADIUS * size + v))
                count = append_lanes(kept, count, v, near & (load(discs, STEEPEST * size + v) > lowest))
            if enough == 0:
                _hide_below_skyline(discs, kept[:count], cone, block, scratch.skyline, slope, walls)
            for first in range(0, slope.size, patch):
                lowest = extent(slope[first : first + patch])[0]
                if lowest < f32(_HIDDEN):
                    part, counts = _part(block, first, patch), walls[first : first + patch]
                    trace_patch(culled, kept[:count], part, lowest, enough, settings, scratch.hair, counts)

    named_after(add_wall, trace_patch, trace_blocks)
    return trace_blocks


@helper
def wall_row(wall: Array) -> tuple[float, ...]:
    """A wall's numbers, read once so that a loop over lines can keep them in registers."""
    ends = wall[cull.A_EAST], wall[cull.A_NORTH], wall[cull.B_EAST], wall[cull.B_NORTH]
    return (*ends, wall[cull.RUN_EAST], wall[cull.RUN_NORTH], wall[cull.SWEEP], wall[cull.A_TOP], wall[cull.TOP_RISE])


@helper
def meeting(row: tuple[float, ...], east_m: float, north_m: float, hair: float) -> tuple[bool, float, float]:
    """Whether a line crosses a wall as seen from above; then ``whole``, and the wall's top there times ``whole``.

    The line meets the wall at sweep / whole of its own length.
    """
    a_east_m, a_north_m, b_east_m, b_north_m, run_east_m, run_north_m, sweep, top_m, top_rise_m = row
    past_a, past_b = a_east_m * north_m - a_north_m * east_m, b_east_m * north_m - b_north_m * east_m
    whole = east_m * run_north_m - north_m * run_east_m
    crosses = (past_a > hair) & (past_b <= hair) & (sweep < whole * f32(0.999999))
    return crosses, whole, top_m * whole + top_rise_m * past_a


@helper
def _add_wall(
    wall: Array, building: int, count_all: bool, settings: Array, lines: Lines, hair: Array, out: Array
) -> None:
    row, sweep, weight = wall_row(wall), wall[cull.SWEEP], wall[cull.COUNTED] if count_all else f32(1)
    for k in range(out.size):
        crosses, _, top = meeting(row, lines.east_m[k], lines.north_m[k], hair[k])
        out[k] += weight * f32(crosses & (sweep * lines.rise_m[k] < top) & (lines.through[k] != building))


_COUNT = tracer(_add_wall)
