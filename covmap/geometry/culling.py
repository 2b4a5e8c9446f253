"""Culls the buildings to those that can lie between a mast and some receivers, in mast-centred coordinates.

Positions here are float32 offsets from the antenna, which are good to a millimetre out to 10 km.
"""

import cmath
import math
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i64, kernel, u64
from covmap._jit.extremes import greater, lesser
from covmap._jit.simd import LANES, prefetch
from covmap.geometry.grid import Bounds, hull, widen
from covmap.geometry.walls import OUTER, PARTY_COPY, BuildingWalls

# Rows of `discs`: a circle around the building; slopes from the antenna that bracket its roof; and the tangents of
# the angles from the circle's centre to the building's right and left edges. Each row ends with a SIMD vector of NaN.
EAST, NORTH, RADIUS, STEEPEST, SHALLOWEST, RIGHT, LEFT = range(7)
# Columns of `walls`. Each wall runs anticlockwise around the mast, from end A to end B. SWEEP is A × B.
A_EAST, A_NORTH, B_EAST, B_NORTH, RUN_EAST, RUN_NORTH, SWEEP, A_TOP, TOP_RISE = range(9)
GROUND, COUNTED, IS_OUTER, IS_EXIT, ROOF = range(9, 14)  # ROOF is one elevation for the whole building

_EDGE_M = 0.01  # the edges are moved inwards by this much, which is more than any rounding
_AHEAD = 4  # buildings that are fetched in advance, since the order of range jumps about in memory
_SPARE_M = 0.1  # for rounding


class Antenna(NamedTuple):
    x_m: float
    y_m: float
    ground_m: float
    elevation_m: float


class CulledBuildings(NamedTuple):
    """Buildings, nearest first. Entry v has the walls from ``first_wall[v]`` to ``first_wall[v + 1]``."""

    building: Array
    height_m: Array
    discs: Array
    first_wall: Array
    walls: Array


def cull_buildings(buildings: BuildingWalls, antenna: Antenna, target: Bounds) -> CulledBuildings:
    """The buildings that can lie between the antenna and receivers within ``target``."""
    keys = np.empty(len(buildings.height_m) + 1, np.int64)
    count, walls = _pick(buildings.lookup.boxes, buildings.first_wall, antenna, _sides(antenna, target), keys)
    building = np.sort(keys[:count]).astype(np.int32)
    discs, first_wall = np.full((LEFT + 1, count + LANES), np.nan, f32), np.zeros(count + 1, np.int64)
    culled = CulledBuildings(building, np.empty(count, f32), discs, first_wall, np.empty((walls, ROOF + 1), f32))
    _project(buildings, antenna, culled)
    return culled


def _sides(antenna: Antenna, target: Bounds) -> tuple[float, ...]:
    """Bounds that hold the mast and the target; then the outward direction and the reach of two half-planes that do."""
    corners = [complex(x_m - antenna.x_m, y_m - antenna.y_m) for x_m in target[0::2] for y_m in target[1::2]]
    middle = sum(corners).conjugate()
    right, _, _, left = sorted(corners, key=lambda corner: cmath.phase(corner * middle))
    sides = [*widen(hull(target, antenna[:2] * 2), _SPARE_M)]
    for way in (cmath.rect(1, cmath.phase(left)) * 1j, cmath.rect(1, cmath.phase(right)) * -1j):
        sides += way.real, way.imag, max(0.0, *((corner * way.conjugate()).real for corner in corners)) + _SPARE_M
    return tuple(map(float, sides))


@helper
def cone_to(east_m: float, north_m: float, radius_m: float) -> tuple[float, ...]:
    """Describe, for `in_cone`, all the lines from the mast to a disc."""
    range_m = math.sqrt(east_m * east_m + north_m * north_m)
    east, north = (east_m / range_m, north_m / range_m) if range_m > 0.0 else (1.0, 0.0)
    radius_m += 0.02 + 1e-6 * range_m
    if range_m < 1.5 * radius_m:
        return f32(east), f32(north), f32(range_m + radius_m), f32(radius_m), f32(radius_m), f32(0)
    flare = radius_m / (range_m - radius_m)
    return f32(east), f32(north), f32(range_m + radius_m), f32(radius_m), f32(0), f32(flare)


@helper
def in_cone(cone: tuple[float, ...], east_m: float, north_m: float, radius_m: float) -> bool:
    """False only if the disc meets none of the cone's lines. It takes SIMD vectors of discs too."""
    east, north, length_m, widest_m, narrowest_m, flare = cone
    along_m, aside_m = east_m * east + north_m * north, abs(east_m * north - north_m * east)
    is_beside = (aside_m <= widest_m + radius_m) & (aside_m <= narrowest_m + flare * (along_m + radius_m) + radius_m)
    return is_beside & (along_m - radius_m <= length_m) & (along_m + radius_m >= -narrowest_m)


@helper
def _disc(box: Array, antenna: Antenna) -> tuple[float, float, float]:
    half_width_m, half_height_m = 0.5 * (box[2] - box[0]), 0.5 * (box[3] - box[1])
    radius_m = math.sqrt(half_width_m**2 + half_height_m**2) + 0.01
    return box[0] + half_width_m - antenna.x_m, box[1] + half_height_m - antenna.y_m, radius_m


@kernel
def _pick(boxes: Array, first_wall: Array, antenna: Antenna, sides: tuple[float, ...], keys: Array) -> tuple[int, int]:
    """List the buildings within `_sides`, and count them and their walls.

    One key of range and number sorts quickly, and in the same order whatever else is kept.
    """
    count = walls = 0
    for b in range(len(boxes)):
        box = boxes[b]
        if box[1] <= sides[3] and box[3] >= sides[1] and box[0] <= sides[2] and box[2] >= sides[0]:
            east_m, north_m, radius_m = _disc(box, antenna)
            is_within = sides[4] * east_m + sides[5] * north_m <= sides[6] + radius_m
            is_within &= sides[7] * east_m + sides[8] * north_m <= sides[9] + radius_m
            keys[u64(count)] = i64(f32(math.sqrt(east_m**2 + north_m**2)).view(np.int32)) << 32 | b
            count, walls = count + is_within, walls + is_within * (first_wall[b + 1] - first_wall[b])
    return count, walls


@helper
def _prefetch(buildings: BuildingWalls, b: int) -> None:
    w = buildings.first_wall[u64(b)]
    prefetch(buildings.lookup.boxes, 4 * b)
    prefetch(buildings.height_m, b)
    prefetch(buildings.wall_kind, w)
    prefetch(buildings.wall_ground_m, 2 * w)
    prefetch(buildings.wall_ground_m, 2 * w + 16)
    for line in range(5):
        prefetch(buildings.walls, 4 * w + 8 * line)


@kernel
def _project(buildings: BuildingWalls, antenna: Antenna, culled: CulledBuildings) -> None:
    """A wall's ends are chosen by index: the processor could not predict a branch."""
    count = 0
    for v in range(culled.building.size):
        _prefetch(buildings, culled.building[lesser(v + _AHEAD, culled.building.size - 1)])
        b, disc = u64(culled.building[v]), culled.discs[:, v]
        east_m, north_m, radius_m = _disc(buildings.lookup.boxes[b], antenna)
        range_m, height_m, first = math.sqrt(east_m**2 + north_m**2), buildings.height_m[b], buildings.first_wall[b]
        lowest_m, highest_m, right, left, roof_m = np.inf, -np.inf, np.inf, -np.inf, 0.0
        for w in range(u64(first), u64(buildings.first_wall[b + u64(1)])):
            ends, grounds_m, out = buildings.walls[w], buildings.wall_ground_m[w], culled.walls[u64(count)]
            x_m, y_m = ends[0] - antenna.x_m, ends[1] - antenna.y_m
            sweep = x_m * (ends[3] - antenna.y_m) - y_m * (ends[2] - antenna.x_m)
            a, z = u64(sweep < 0.0), u64(sweep >= 0.0)
            a_east_m, a_north_m = ends[a + a] - antenna.x_m, ends[a + a + u64(1)] - antenna.y_m
            b_east_m, b_north_m = ends[z + z] - antenna.x_m, ends[z + z + u64(1)] - antenna.y_m
            start_m, a_m, b_m = float(grounds_m[0]), float(grounds_m[a]), float(grounds_m[z])
            if math.isnan(start_m):
                start_m = a_m = b_m = antenna.ground_m
            top_m = start_m - antenna.elevation_m + height_m
            roof_m = top_m if i64(w) == first else roof_m
            out[A_EAST], out[A_NORTH], out[B_EAST], out[B_NORTH] = a_east_m, a_north_m, b_east_m, b_north_m
            out[RUN_EAST], out[RUN_NORTH], out[SWEEP] = b_east_m - a_east_m, b_north_m - a_north_m, abs(sweep)
            out[A_TOP], out[TOP_RISE] = a_m - antenna.elevation_m + height_m, b_m - a_m
            out[GROUND], out[IS_EXIT] = 0.5 * (a_m + b_m) - antenna.ground_m, z
            out[COUNTED], out[IS_OUTER] = buildings.wall_kind[w] != PARTY_COPY, buildings.wall_kind[w] == OUTER
            out[ROOF], count = roof_m, count + 1
            lowest_m, highest_m = lesser(lowest_m, top_m - 0.01), greater(highest_m, top_m + 0.01)
            aside_m2, per_m2 = y_m * east_m - x_m * north_m, 1.0 / greater(x_m * east_m + y_m * north_m, 1e-9)
            right = lesser(right, (aside_m2 + _EDGE_M * range_m) * per_m2)
            left = greater(left, (aside_m2 - _EDGE_M * range_m) * per_m2)
        culled.height_m[v], culled.first_wall[v + 1] = height_m, count
        near_m, far_m = greater(range_m - radius_m, 1e-6), range_m + radius_m
        disc[EAST], disc[NORTH], disc[RADIUS], disc[RIGHT], disc[LEFT] = east_m, north_m, radius_m, right, left
        disc[STEEPEST] = greater(highest_m / near_m, highest_m / far_m)
        disc[SHALLOWEST] = lesser(lowest_m / near_m, lowest_m / far_m)
