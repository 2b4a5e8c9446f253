"""What the nearest outer wall says about a point: its street, or its depth indoors."""

import math
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, helper, kernel
from covmap._jit.extremes import greater, lesser
from covmap.geometry.index import BoxIndex, extent, room_for, search
from covmap.geometry.walls import OUTER, BuildingWalls, beside, heading, index_walls

FARTHEST_WALL_M = 100.0  # a point outdoors with no wall this near is in no street
WIDEST_STREET_M = 200.0
_DEEPEST_M = 2000.0
_STRIDE_M = 12.0


class Facades(NamedTuple):
    """The outer walls. The street is measured once for each metre of wall, when first asked for."""

    walls: Array
    headings: Array  # [n, 3]: length, then the unit direction's east and north parts
    orientation_deg: Array
    lookup: BoxIndex
    first_metre: Array
    width_m: Array  # 0 until measured; threads that race write the same value


class Streets(NamedTuple):
    """Indoors, the street is the one that the nearest outer wall faces."""

    width_m: Array
    orientation_deg: Array
    depth_m: Array


def find_facades(buildings: BuildingWalls) -> Facades:
    walls = buildings.walls[buildings.wall_kind == OUTER]
    headings = np.empty((len(walls), 3))
    _fill_headings(walls, headings)
    # Rounding first keeps a wall that runs due north from reading as 179.9999999.
    orientation_deg = np.degrees(np.arctan2(headings[:, 1], headings[:, 2])).round(4) % 180
    first_metre = np.concatenate([[0], np.cumsum(np.ceil(headings[:, 0]).astype(np.int64))])
    widths_m = np.zeros(first_metre[-1], np.float32)
    return Facades(walls, headings, orientation_deg, index_walls(walls), first_metre, widths_m)


def streets_at(facades: Facades, x_m: Array, y_m: Array, building: Array, patch: int) -> Streets:
    streets = Streets(*(np.empty(x_m.size, np.float32) for _ in Streets._fields))
    scratch = (room_for(facades.lookup), np.empty(patch), np.empty(patch, np.int64))
    _survey(facades, x_m, y_m, building, *scratch, streets)
    return streets


@kernel
def _fill_headings(walls: Array, out: Array) -> None:
    for w in range(len(walls)):
        out[w, 0], out[w, 1], out[w, 2] = heading(walls[w])


@kernel
def _survey(
    facades: Facades, x_m: Array, y_m: Array, building: Array, found: Array, score: Array, wall: Array, out: Streets
) -> None:
    patch = score.size
    for first in range(0, x_m.size, patch):
        limit_m = _DEEPEST_M if extent(building[first : first + patch])[1] >= 0 else FARTHEST_WALL_M
        _nearest(facades, x_m[first : first + patch], y_m[first : first + patch], limit_m, found, score, wall)
        for k in range(first, first + patch):
            w, indoors = wall[k - first], building[k] >= 0
            if w < 0 or (not indoors and score[k - first] > FARTHEST_WALL_M**2):
                out.width_m[k] = out.orientation_deg[k] = np.nan
                out.depth_m[k] = _DEEPEST_M if indoors else 0.0
                continue
            along_m, outside_m, beyond_m = _offsets(facades, w, x_m[k], y_m[k])
            metres, length_m = facades.first_metre[w + 1] - facades.first_metre[w], facades.headings[w, 0]
            metre = lesser(greater(int(along_m * metres / length_m), 0), metres - 1)
            slot = facades.first_metre[w] + metre
            if facades.width_m[slot] == 0.0:
                facades.width_m[slot] = _across_street(facades, w, (metre + 0.5) * length_m / metres, found)
            out.width_m[k], out.orientation_deg[k] = facades.width_m[slot], facades.orientation_deg[w]
            out.depth_m[k] = math.sqrt(outside_m**2 + beyond_m**2) * indoors


@helper
def _offsets(facades: Facades, w: int, x_m: float, y_m: float) -> tuple[float, float, float]:
    """How far a point is along a wall, outside it, and beyond its nearer end."""
    along_m, outside_m = beside(facades.walls[w], facades.headings[w, 1], facades.headings[w, 2], x_m, y_m)
    return along_m, outside_m, _beyond(along_m, facades.headings[w, 0])


@helper
def _beyond(along_m: float, length_m: float) -> float:
    return greater(abs(along_m - 0.5 * length_m) - 0.5 * length_m, 0.0)


@helper
def _score(outside_m: float, beyond_m: float) -> float:
    """Squared distance, weighted so that of two walls at a corner the one that faces the point wins."""
    return outside_m * outside_m + 1.000001 * beyond_m * beyond_m


@helper(inline=False)
def _nearest(facades: Facades, xs: Array, ys: Array, limit_m: float, found: Array, score: Array, wall: Array) -> None:
    """Find the nearest wall to each point of a patch, or -1 if there is none within the limit."""
    west_m, east_m = extent(xs)
    south_m, north_m = extent(ys)
    x_m, y_m = 0.5 * (west_m + east_m), 0.5 * (south_m + north_m)
    radius_m = math.sqrt((east_m - x_m) ** 2 + (north_m - y_m) ** 2) + 0.01
    # No wall can win that is farther from the centre than the nearest one plus the patch's diameter.
    reach_m, needed_m, count = 0.0, limit_m + radius_m, 0
    while reach_m < needed_m:
        reach_m = lesser(needed_m, 2.0 * (reach_m + radius_m) + 4.0)
        count = search(facades.lookup, x_m - reach_m, y_m - reach_m, x_m + reach_m, y_m + reach_m, found)
        least = np.inf
        for w in found[:count]:
            _, outside_m, beyond_m = _offsets(facades, w, x_m, y_m)
            least = lesser(least, _score(outside_m, beyond_m))
        needed_m = lesser(needed_m, math.sqrt(least) + 2.0 * radius_m)
    score[:], wall[:] = limit_m**2, -1
    for w in found[:count]:
        _, outside_m, beyond_m = _offsets(facades, w, x_m, y_m)
        if _score(outside_m, beyond_m) <= needed_m**2:
            start = (facades.walls[w, 0], facades.walls[w, 1])
            length_m, east, north = facades.headings[w, 0], facades.headings[w, 1], facades.headings[w, 2]
            for k in range(xs.size):
                along_m, outside_m = beside(start, east, north, xs[k], ys[k])
                here, best, winner = _score(outside_m, _beyond(along_m, length_m)), score[k], wall[k]
                wins = (here < best) | ((here == best) & (w < winner))
                score[k] = lesser(here, best)
                wall[k] = winner + (w - winner) * wins


@helper(inline=False)
def _across_street(facades: Facades, w: int, along_m: float, found: Array) -> float:
    """The distance from a point on a wall, square outwards, to the next wall; NaN if that is too far."""
    east, north = facades.headings[w, 1], facades.headings[w, 2]
    start = (facades.walls[w, 0] + along_m * east, facades.walls[w, 1] + along_m * north)
    width_m, near_m = np.inf, 0.0
    while near_m < lesser(width_m, WIDEST_STREET_M):
        far_m = near_m + _STRIDE_M
        x0_m, x1_m = start[0] + near_m * north, start[0] + far_m * north
        y0_m, y1_m = start[1] - near_m * east, start[1] - far_m * east
        box = lesser(x0_m, x1_m), lesser(y0_m, y1_m), greater(x0_m, x1_m), greater(y0_m, y1_m)
        for other in found[: search(facades.lookup, *box, found)]:
            ends = facades.walls[other]
            a_side_m, a_out_m = beside(start, east, north, ends[0], ends[1])
            b_side_m, b_out_m = beside(start, east, north, ends[2], ends[3])
            if a_side_m >= 0.0 > b_side_m:  # it spans the line, and faces this way
                out_m = a_out_m + (b_out_m - a_out_m) * a_side_m / (a_side_m - b_side_m)
                width_m = out_m if 0.0 < out_m < width_m else width_m
        near_m = far_m
    return width_m if width_m <= WIDEST_STREET_M else np.nan
