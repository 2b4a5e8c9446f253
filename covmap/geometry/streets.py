"""The distance from a point to the nearest outer wall, and the width and axis of the point's street.

The street's width is measured once from each piece of outer wall. A point takes a weighted mean of the widths and
directions of the pieces near it, so both vary continuously along a street.
"""

import math
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, kernel
from covmap._jit.extremes import greater, lesser
from covmap._jit.fastmath import arctan2, exp, log
from covmap.geometry.index import BoxIndex, extent, room_for, search
from covmap.geometry.walls import OUTER, BuildingWalls, beside, heading, index_walls

STREET_MARGIN_M = 250.0  # no wall farther than this from a point affects its street
_FARTHEST_WALL_M = 100.0  # a point with no wall this near is in no street
_WIDEST_STREET_M = 200.0
_DEEPEST_M = 2000.0
_PIECE_M = 10.0
_OPEN_WIDTH_M = 2.0 * _WIDEST_STREET_M  # in a mean, the width from a wall that has none opposite
_OPPOSITE_COSINE = 0.6  # opposite walls are within 53° of parallel, which excludes the two walls of a square corner
# The radius of a point's mean, as a multiple of its distance to the nearest wall plus a length in metres.
_OUTDOOR_RADIUS, _INDOOR_RADIUS = (f32(2.5), f32(10)), (f32(1.5), f32(2))
_LARGEST_RADIUS_M = f32(105)  # a wall that faces a point from this far is measured within `STREET_MARGIN_M` of it
# Weights and values are rounded to whole numbers on these scales, so that sums are exact in any order of the walls.
_WEIGHT_SCALE, _VALUE_SCALE = 2.0**20, 2.0**24


class Facades(NamedTuple):
    """The outer walls, each divided into equal pieces of at most 10 m."""

    walls: Array
    headings: Array  # [n, 3]: length, then the unit direction's east and north parts
    lookup: BoxIndex
    width_m: Array  # of the street at each wall: 0 until first needed; threads that race write the same value


class Streets(NamedTuple):
    """Each point's street: its width, and its axis from 0 to 180° clockwise from north. NaN where there is none."""

    width_m: Array
    orientation_deg: Array


# Rows of the float32 working array, which has a column for each point of a patch. A coordinate is the sum of two rows.
_X, _X_REST, _Y, _Y_REST, _SIDE, _PER_RADIUS_M2, _NEAREST_M2, _WEIGHT, _LOG_WIDTH = range(9)


def find_facades(buildings: BuildingWalls) -> Facades:
    """The outer walls of ``buildings``, indexed, with no width measured yet."""
    whole = buildings.walls[buildings.wall_kind == OUTER]
    length_m = np.sqrt((whole[:, 2] - whole[:, 0]) ** 2 + (whole[:, 3] - whole[:, 1]) ** 2)
    pieces = (length_m / (_PIECE_M + 1e-6)).astype(np.int64) + 1
    walls, headings = np.empty((pieces.sum(), 4)), np.empty((pieces.sum(), 3))
    _divide(whole, pieces, walls, headings)
    return Facades(walls, headings, index_walls(walls), np.zeros(len(walls), np.float32))


def facade_distance_at(facades: Facades, x_m: Array, y_m: Array, building: Array, patch: int) -> Array:
    """The distance to the nearest outer wall; 2000 m if there is none within that indoors, or 100 m outdoors."""
    distance_m = np.empty(x_m.size, np.float32)
    _fill_distances(facades, x_m, y_m, building, room_for(facades.lookup), np.empty(patch), distance_m)
    return distance_m


def streets_at(facades: Facades, x_m: Array, y_m: Array, building: Array, distance_m: Array, patch: int) -> Streets:
    """The street at each point, given its `facade_distance_at`. Indoors, it is the one outside the nearest walls."""
    streets = Streets(*(np.empty(x_m.size, np.float32) for _ in Streets._fields))
    found, opposite = room_for(facades.lookup), room_for(facades.lookup)
    points, sums = np.empty((_LOG_WIDTH + 1, patch), np.float32), np.empty((4, patch))
    _fill_streets(facades, x_m, y_m, building, distance_m, found, opposite, points, sums, streets)
    return streets


@kernel
def _divide(whole: Array, pieces: Array, walls: Array, headings: Array) -> None:
    w = 0
    for k in range(len(whole)):
        length_m, east, north = heading(whole[k])
        length_m /= pieces[k]
        for piece in range(pieces[k]):
            for end in range(2):
                walls[w, 2 * end] = whole[k, 0] + east * length_m * (piece + end)
                walls[w, 2 * end + 1] = whole[k, 1] + north * length_m * (piece + end)
            headings[w, 0], headings[w, 1], headings[w, 2] = length_m, east, north
            w += 1


@helper
def _offsets(start: Array, direction: Array, x_m: float, y_m: float) -> tuple[float, float]:
    """How far a point is outside the line of a wall with the given `heading`, and its squared distance to the wall."""
    along_m, outside_m = beside(start, direction[1], direction[2], x_m, y_m)
    return outside_m, outside_m**2 + greater(abs(along_m - 0.5 * direction[0]) - 0.5 * direction[0], 0.0) ** 2


@helper(inline=False)
def _bounds(xs: Array, ys: Array) -> tuple[float, float, float, float, float]:
    """The points' bounding box: the x and y of its centre, half its sides, and a little over half its diagonal."""
    (west_m, east_m), (south_m, north_m) = extent(xs), extent(ys)
    half_x_m, half_y_m = 0.5 * (east_m - west_m), 0.5 * (north_m - south_m)
    return west_m + half_x_m, south_m + half_y_m, half_x_m, half_y_m, math.sqrt(half_x_m**2 + half_y_m**2) + 0.01


@helper
def _find_walls(facades: Facades, x_m: float, y_m: float, reach_m: float, found: Array) -> int:
    """Put the walls whose boxes are within ``reach_m`` in both x and y in ``found``, and return their number."""
    return search(facades.lookup, x_m - reach_m, y_m - reach_m, x_m + reach_m, y_m + reach_m, found)


@kernel
def _fill_distances(
    facades: Facades, x_m: Array, y_m: Array, building: Array, found: Array, least_m2: Array, out: Array
) -> None:
    patch, walls, headings = least_m2.size, facades.walls, facades.headings
    for first in range(0, x_m.size, patch):
        part = slice(first, first + patch)
        xs, ys, inside, distance_m = x_m[part], y_m[part], building[part], out[part]
        x0_m, y0_m, _, _, radius_m = _bounds(xs, ys)
        # A point's nearest wall is no farther from the centre than the centre's own, plus the patch's diameter.
        reach_m, needed_m, count = 0.0, (_DEEPEST_M if extent(inside)[1] >= 0 else _FARTHEST_WALL_M) + radius_m, 0
        while reach_m < needed_m:
            reach_m = lesser(needed_m, 2.0 * (reach_m + radius_m) + 4.0)
            count, centre_m2 = _find_walls(facades, x0_m, y0_m, reach_m, found), np.inf
            for w in found[:count]:
                centre_m2 = lesser(centre_m2, _offsets(walls[w], headings[w], x0_m, y0_m)[1])
            needed_m = lesser(needed_m, math.sqrt(centre_m2) + 2.0 * radius_m)
        least_m2[:] = _DEEPEST_M**2
        for w in found[:count]:
            start, direction = (walls[w, 0], walls[w, 1]), (headings[w, 0], headings[w, 1], headings[w, 2])
            if _offsets(start, direction, x0_m, y0_m)[1] <= needed_m**2:
                for k in range(patch):
                    least_m2[k] = lesser(least_m2[k], _offsets(start, direction, xs[k], ys[k])[1])
        for k in range(patch):
            is_found = (inside[k] >= 0) | (least_m2[k] <= _FARTHEST_WALL_M**2)
            distance_m[k] = math.sqrt(least_m2[k]) if is_found else _DEEPEST_M


@kernel
def _fill_streets(
    facades: Facades,
    x_m: Array,
    y_m: Array,
    building: Array,
    distance_m: Array,
    found: Array,
    opposite: Array,
    points: Array,
    sums: Array,
    out: Streets,
) -> None:
    for first in range(0, x_m.size, points.shape[1]):
        part, count = slice(first, first + points.shape[1]), 0
        outdoor_m, indoor_m, nearest_m = _start_patch(x_m[part], y_m[part], building[part], distance_m[part], points)
        x0_m, y0_m, half_x_m, half_y_m, radius_m = _bounds(x_m[part], y_m[part])
        # Keep the walls that may have weight somewhere in the patch. The loop has no branches, for speed.
        for w in found[: _find_walls(facades, x0_m, y0_m, greater(outdoor_m, indoor_m) + radius_m, found)]:
            direction, width_m = facades.headings[w], facades.width_m[w]
            outside_m, centre_m2 = _offsets(facades.walls[w], direction, x0_m, y0_m)
            gap_m = math.sqrt(centre_m2) - radius_m
            spread_m = half_x_m * abs(direction[2]) + half_y_m * abs(direction[1]) + 0.01
            is_visible = (outside_m > -spread_m) & ((width_m == 0) | (outside_m - spread_m < width_m))
            is_behind = (outside_m < spread_m) & (gap_m < indoor_m)
            found[count] = w
            count += (is_visible & (gap_m < outdoor_m)) | is_behind | (gap_m < nearest_m)
        sums[:] = 0.0
        for w in found[:count]:
            if facades.width_m[w] == 0:
                facades.width_m[w] = _width_from(facades, w, opposite)
            _add_wall(facades.walls[w], facades.headings[w], facades.width_m[w], points, sums)
        _finish_patch(sums, out.width_m[part], out.orientation_deg[part])


@helper
def _start_patch(xs: Array, ys: Array, building: Array, nearest_m: Array, points: Array) -> tuple[float, float, float]:
    """Fill the rows that depend on no wall. Returns the largest outdoor and indoor radii and nearest distance."""
    for k in range(xs.size):
        points[_X, k], points[_X_REST, k] = xs[k], xs[k] - f32(xs[k])
        points[_Y, k], points[_Y_REST, k] = ys[k], ys[k] - f32(ys[k])
    outdoor_m = indoor_m = farthest_m = none = f32(-np.inf)
    for k in range(xs.size):
        indoors, in_street = building[k] >= 0, nearest_m[k] <= _FARTHEST_WALL_M
        multiple, more_m = _INDOOR_RADIUS if indoors else _OUTDOOR_RADIUS
        radius_m = lesser(multiple * nearest_m[k] + more_m, _LARGEST_RADIUS_M) if in_street else f32(1)
        wall_m = nearest_m[k] + f32(0.001) if in_street else f32(0)
        points[_SIDE, k], points[_PER_RADIUS_M2, k] = f32(-1) if indoors else f32(1), f32(1) / (radius_m * radius_m)
        points[_NEAREST_M2, k], farthest_m = wall_m * wall_m, greater(farthest_m, wall_m)
        indoor_m = greater(indoor_m, radius_m if indoors else none)
        outdoor_m = greater(outdoor_m, none if indoors else radius_m)
    return outdoor_m, indoor_m, farthest_m


@helper
def _add_wall(wall: Array, direction: Array, width_m: float, points: Array, sums: Array) -> None:
    """Add a wall to the sums of the points that are outdoors in front of it, or indoors behind it.

    Its weight is the product of its length, an Epanechnikov kernel of its distance, the squared cosine of the angle
    at which it is seen and, outdoors, a visibility that falls to 0 at the far side of its street. The sums are of the
    weight, and of its product with the log of the width and with the cosine and the sine of twice the bearing.
    """
    x_m = f32(wall[0])
    y_m = f32(wall[1])
    half_m = f32(0.5 * direction[0])
    east = f32(direction[1])
    north = f32(direction[2])
    x_rest_m, y_rest_m = f32(wall[0] - x_m), f32(wall[1] - y_m)
    log_width, log_open = np.rint(log(width_m) * f32(_VALUE_SCALE)), f32(math.log(_OPEN_WIDTH_M) * _VALUE_SCALE)
    per_width_m, scale = f32(1) / width_m, half_m * f32(2.0 * _WEIGHT_SCALE / _PIECE_M)
    known_m2 = f32((STREET_MARGIN_M - 0.5 * _PIECE_M - width_m) ** 2)
    for k in range(points.shape[1]):
        east_m = (points[_X, k] - x_m) + (points[_X_REST, k] - x_rest_m)
        north_m = (points[_Y, k] - y_m) + (points[_Y_REST, k] - y_rest_m)
        outside_m = east_m * north - north_m * east
        beyond_m = greater(abs(east_m * east + north_m * north - half_m) - half_m, f32(1e-6))
        distance_m2, away_m = outside_m * outside_m + beyond_m * beyond_m, greater(outside_m * points[_SIDE, k], f32(0))
        nearness = greater(f32(1) - distance_m2 * points[_PER_RADIUS_M2, k], f32(0))
        visibility = greater(f32(1) - greater(outside_m, f32(0)) * per_width_m, f32(0))
        # The nearest wall has the least possible weight besides, so that a point with all walls hidden has a street.
        least = f32(1) if distance_m2 < points[_NEAREST_M2, k] else f32(0)
        points[_WEIGHT, k] = np.rint(scale * nearness * visibility * (away_m * away_m / distance_m2)) + least
        # Indoors the street lies beyond the wall. It counts as open if its far side may be outside the margin.
        points[_LOG_WIDTH, k] = log_open if (points[_SIDE, k] < 0) & (distance_m2 > known_m2) else log_width
    cosine = np.rint((direction[2] ** 2 - direction[1] ** 2) * _VALUE_SCALE)
    sine = np.rint(2.0 * direction[1] * direction[2] * _VALUE_SCALE)
    for k in range(points.shape[1]):
        weight = np.float64(points[_WEIGHT, k])
        sums[0, k] += weight
        sums[1, k] += weight * points[_LOG_WIDTH, k]
        sums[2, k] += weight * cosine
        sums[3, k] += weight * sine


@helper
def _finish_patch(sums: Array, widths_m: Array, axes_deg: Array) -> None:
    """Fill in the geometric mean of the widths, rounded to 1 mm, and the mean axis, rounded to 0.0001°."""
    for k in range(widths_m.size):
        width_m = np.rint(np.float64(exp(sums[1, k] / (greater(sums[0, k], 1.0) * _VALUE_SCALE))) * 1e3) / 1e3
        axis_deg = np.rint(np.float64(arctan2(sums[3, k], sums[2, k])) * (90e4 / np.pi)) * 1e-4
        widths_m[k] = width_m if (sums[0, k] > 0.0) & (width_m <= _WIDEST_STREET_M) else np.nan
        axes_deg[k] = axis_deg + 180.0 * (axis_deg < 0.0) if sums[0, k] > 0.0 else np.nan


@helper(inline=False)
def _width_from(facades: Facades, w: int, found: Array) -> float:
    """The diameter of the smallest circle that is tangent to a wall at its middle and touches an opposite wall.

    Between parallel walls this is their distance. Across the mouth of a side street the circle touches a corner.
    """
    own, east, north = facades.walls[w], facades.headings[w, 1], facades.headings[w, 2]
    x_m, y_m = 0.5 * (own[0] + own[2]), 0.5 * (own[1] + own[3])
    width_m, searched_m = _OPEN_WIDTH_M, 0.0
    while searched_m < lesser(width_m, _WIDEST_STREET_M):
        searched_m = lesser(2.0 * searched_m + 4.0, lesser(width_m, _WIDEST_STREET_M))
        radius_m = 0.5 * searched_m
        for v in found[: _find_walls(facades, x_m + radius_m * north, y_m - radius_m * east, radius_m + 0.01, found)]:
            wall, its_east, its_north = facades.walls[v], facades.headings[v, 1], facades.headings[v, 2]
            cosine, sine = -east * its_east - north * its_north, north * its_east - east * its_north
            if cosine > _OPPOSITE_COSINE:
                foot_m, gap_m = beside(wall, its_east, its_north, x_m, y_m)
                # The circle touches the other wall where it is tangent to its line, or else at the nearer end.
                at_m = lesser(greater(foot_m + gap_m * sine / (1.0 + cosine), 0.0), facades.headings[v, 0])
                side_m, out_m = beside((x_m, y_m), east, north, wall[0] + at_m * its_east, wall[1] + at_m * its_north)
                if gap_m > 0.0 and out_m > 0.0:
                    width_m = lesser(width_m, out_m + side_m**2 / out_m)
    return width_m if width_m <= _WIDEST_STREET_M + 1e-6 else _OPEN_WIDTH_M
