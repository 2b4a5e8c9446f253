"""Visibility polygons: the exact area, in plan view, that is visible from a corner along its tangents.

A corner has two beams, one along each sense of its tangent. A beam is cut into slices, each of which ends
on one wall. Directions are measured by `bearing`, which grows with the angle and needs no trigonometry.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper
from covmap._jit.extremes import greater, lesser
from covmap.geometry.los import HAIR_M
from covmap.geometry.obstacles import Obstacles

OPEN = -1  # no wall
# A slice runs from its own start to the next one's. `second` is the wall behind `first`, if that can be passed.
SLICE = np.dtype([("start", f32), ("first", np.int32), ("second", np.int32)])


class Beam(NamedTuple):
    east_m: float
    north_m: float
    east: float  # its axis
    north: float
    edge: float  # it spans the bearings from -edge to edge


class SweepBuffer(NamedTuple):
    """Scratch space for `sweep_beam`. The marks hold the number of the last call to visit each cell and wall."""

    slices: Array
    cells: Array
    cell_marks: Array
    wall_marks: Array


def new_buffer(obstacles: Obstacles) -> SweepBuffer:
    cells, walls = obstacles.cells.start.size, len(obstacles.walls)
    slices = np.empty(4 * walls + 4, SLICE)
    return SweepBuffer(slices, np.empty(cells, np.int32), np.zeros(cells, int), np.zeros(walls, int))


@helper
def beam_of(obstacles: Obstacles, number: int) -> Beam:
    corner, sense = obstacles.corners[number >> 1], f32(1 - 2 * (number & 1))
    edge = f32(1) - corner[4] / (abs(corner[4]) + math.sqrt(f32(1) - corner[4] * corner[4]))
    return Beam(corner[0], corner[1], sense * corner[2], sense * corner[3], edge)


@helper
def bearing(beam: Beam, east_m: float, north_m: float) -> float:
    """A point's pseudo-angle from the corner: 0 along the axis, 1 a quarter turn anticlockwise, and ±2 behind."""
    east_m, north_m = east_m - beam.east_m, north_m - beam.north_m
    along_m, aside_m = east_m * beam.east + north_m * beam.north, north_m * beam.east - east_m * beam.north
    return math.copysign(f32(1) - along_m / (abs(along_m) + abs(aside_m) + f32(1e-20)), aside_m)


@helper
def slice_at(slices: Array, count: int, at: float) -> int:
    low = 0
    while count > 1:
        half = count >> 1
        low += half * (slices[np.uint64(low + half)]["start"] <= at)
        count -= half
    return low


@helper
def line_of(obstacles: Obstacles, beam: Beam, wall: int) -> tuple[float, float]:
    """A vector whose product with an offset from the corner is 1 on the wall's line, and less before it."""
    if wall == OPEN:
        return f32(0), f32(0)
    ends = obstacles.walls[np.uint32(wall)]
    run_east_m, run_north_m = ends[2] - ends[0], ends[3] - ends[1]
    scale = f32(1) / ((ends[0] - beam.east_m) * run_north_m - (ends[1] - beam.north_m) * run_east_m)
    return run_north_m * scale, -run_east_m * scale


@helper
def _line_behind(obstacles: Obstacles, beam: Beam, wall: int) -> tuple[float, float]:
    """`line_of`, moved away by `HAIR_M`, so that a point on the wall lies before it."""
    east, north = line_of(obstacles, beam, wall)
    scale = f32(1) / (f32(1) + f32(HAIR_M) * math.sqrt(east * east + north * north))
    return east * scale, north * scale


@helper
def walls_of(obstacles: Obstacles, beam: Beam, slices: Array, s: int) -> tuple[Any, ...]:
    """A slice's numbers for `passage_db`, read once so that a loop can keep them in registers."""
    first, second = slices[s]["first"], slices[s]["second"]
    loss_db = obstacles.loss_db[first] if first != OPEN else f32(0)
    building = obstacles.building[first] if first != OPEN else np.int32(-1)
    return _line_behind(obstacles, beam, first), _line_behind(obstacles, beam, second), loss_db, building


@helper
def passage_db(walls: tuple[Any, ...], east_m: float, north_m: float, building: int) -> float:
    """The loss to an offset from the corner, within one slice. The wall of the point's own building is free."""
    (first_east, first_north), (second_east, second_north), loss_db, holder = walls
    free = (first_east * east_m + first_north * north_m < 1) | ((holder == building) & (building >= 0))
    return f32(0) if free else (loss_db if second_east * east_m + second_north * north_m < 1 else f32(np.inf))


@helper
def _split(slices: Array, count: int, s: int, at: float) -> int:
    for k in range(count, s - 1, -1):
        slices[np.uint64(k + 1)] = slices[np.uint64(k)]
    slices[s + 1]["start"] = at
    return count + 1


@helper
def _nearness(obstacles: Obstacles, beam: Beam, wall: int, east: float, north: float) -> float:
    line_east, line_north = line_of(obstacles, beam, wall)
    return line_east * east + line_north * north


@helper
def _shade(obstacles: Obstacles, beam: Beam, wall: int, low: float, high: float, slices: Array, count: int) -> int:
    """Put a wall, which spans these bearings, into the slices where it is one of the nearest."""
    s = slice_at(slices, count, low)
    while s < count and slices[s]["start"] < high:
        start, end = greater(slices[s]["start"], low), lesser(slices[s + 1]["start"], high)
        along = f32(1) - abs(f32(0.5) * (start + end))
        aside = math.copysign(f32(1) - abs(along), start + end)
        east, north = along * beam.east - aside * beam.north, along * beam.north + aside * beam.east
        nearness, first = _nearness(obstacles, beam, wall, east, north), slices[s]["first"]
        if start < end and nearness > _nearness(obstacles, beam, slices[s]["second"], east, north):
            if start > slices[s]["start"]:
                count, s = _split(slices, count, s, start), s + 1
            if end < slices[s + 1]["start"]:
                count = _split(slices, count, s, end)
            if first == OPEN or nearness > _nearness(obstacles, beam, first, east, north):
                slices[s]["first"], slices[s]["second"] = wall, first if obstacles.loss_db[wall] < np.inf else wall
            else:
                slices[s]["second"] = wall
        s += 1
    return count


@helper
def is_visible(obstacles: Obstacles, beam: Beam, slices: Array, count: int, cell: int) -> bool:
    """False only if the beam reaches no part of the cell."""
    grid = obstacles.cells
    side_m, (row, column) = f32(1 / grid.cells_per_m), divmod(np.uint32(cell), np.uint32(grid.columns))
    west_m, south_m = f32(grid.west_m + column * side_m - 0.01), f32(grid.south_m + row * side_m - 0.01)
    east_m, north_m = west_m + side_m + f32(0.02), south_m + side_m + f32(0.02)
    gap_m2 = (lesser(greater(beam.east_m, west_m), east_m) - beam.east_m) ** 2
    gap_m2 += (lesser(greater(beam.north_m, south_m), north_m) - beam.north_m) ** 2
    a, b = bearing(beam, west_m, south_m), bearing(beam, east_m, south_m)
    c, d = bearing(beam, west_m, north_m), bearing(beam, east_m, north_m)
    low, high = lesser(lesser(a, b), lesser(c, d)), greater(greater(a, b), greater(c, d))
    if high - low > 1.99:  # it holds the corner, or lies behind it
        return lesser(lesser(abs(a), abs(b)), lesser(abs(c), abs(d))) <= beam.edge or gap_m2 == 0
    s = slice_at(slices, count, low)
    while low <= beam.edge and s < count and slices[s]["start"] <= high:
        if slices[s]["second"] == OPEN:
            return True
        ends = obstacles.walls[np.uint32(slices[s]["second"])]
        for k in (0, 2):
            if (ends[k] - beam.east_m) ** 2 + (ends[k + 1] - beam.north_m) ** 2 >= gap_m2:
                return True
        s += 1
    return False


@helper(inline=False)
def sweep_beam(obstacles: Obstacles, beam: Beam, call: int, buffer: SweepBuffer) -> tuple[int, int]:
    """Flood outwards from the corner's cell. Returns how many of the buffer's slices and cells are filled."""
    grid, slices, queue = obstacles.cells, buffer.slices, buffer.cells
    slices[0]["start"], slices[0]["first"], slices[0]["second"], slices[1]["start"] = -beam.edge, OPEN, OPEN, beam.edge
    row = int((beam.north_m - grid.south_m) * grid.cells_per_m)
    queue[0] = row * grid.columns + int((beam.east_m - grid.west_m) * grid.cells_per_m)
    buffer.cell_marks[queue[0]] = call
    count, visible, taken, queued = 1, 0, 0, 1
    while taken < queued:
        cell, taken = queue[taken], taken + 1
        if not is_visible(obstacles, beam, slices, count, cell):
            continue
        queue[visible], visible = cell, visible + 1
        for wall in grid.items[grid.start[cell] : grid.start[cell + 1]]:
            ends = obstacles.walls[np.uint32(wall)]
            sweep = (ends[0] - beam.east_m) * (ends[3] - ends[1]) - (ends[1] - beam.north_m) * (ends[2] - ends[0])
            if (buffer.wall_marks[wall] == call) | (sweep == 0) | ((sweep > 0) & (obstacles.building[wall] >= 0)):
                continue
            buffer.wall_marks[wall] = call
            start, end = bearing(beam, ends[0], ends[1]), bearing(beam, ends[2], ends[3])
            low, high = lesser(start, end), greater(start, end)
            if high - low > 2:  # it passes behind the corner
                count = _shade(obstacles, beam, wall, f32(-2), low, slices, count)
                low, high = high, f32(2)
            if (low < beam.edge) & (high > -beam.edge):
                count = _shade(obstacles, beam, wall, low, high, slices, count)
        column = cell % grid.columns
        west, east = cell - (column > 0), cell + (column + 1 < grid.columns)
        for beside in (west, east, cell - grid.columns, cell + grid.columns):
            if 0 <= beside < grid.rows * grid.columns and buffer.cell_marks[beside] != call:
                buffer.cell_marks[beside], queue[queued], queued = call, beside, queued + 1
    kept = 0  # now that every wall is in, fewer are visible
    for cell in queue[:visible]:
        queue[kept], kept = cell, kept + is_visible(obstacles, beam, slices, count, cell)
    return count, kept
