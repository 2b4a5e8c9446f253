"""Footprints made valid and disjoint, their walls as one array of segments, and the building at a point."""

import math
from typing import NamedTuple

import numpy as np
import shapely

from covmap._jit import Array, helper, i64, kernel
from covmap._jit.extremes import greater, lesser
from covmap.geometry.dem import Dem, elevation_at
from covmap.geometry.index import BoxIndex, extent, index_boxes, room_for, search


class Footprints(NamedTuple):
    """One polygon for each building. Where two overlapped, the taller keeps the shared area."""

    shapes: Array
    height_m: Array
    row: Array  # in the input; the parts of a multipolygon share one
    repaired: Array  # the rows that were invalid
    overlaps: Array  # for each overlap, the row that lost the area


def tidy(shapes: Array, height_m: Array) -> Footprints:
    """Repair invalid polygons, keeping their courtyards, and cut overlaps out of the lower building."""
    shapes = shapes.copy()
    invalid = ~shapely.is_valid(shapes)
    shapes[invalid] = shapely.make_valid(shapes[invalid], method="structure", keep_collapsed=False)
    shapes, row = _polygons_in(shapes)
    shapes = shapely.normalize(shapes)  # formats differ in where a ring starts and which way it runs
    west, south, east, north = shapely.bounds(shapes).T
    order = np.lexsort((height_m[row], shapely.area(shapes), north, east, south, west, south // 64))
    shapes, row = shapes[order], row[order]
    overlaps = row[_cut_overlaps(shapes, height_m[row])]
    shapes, left = _polygons_in(shapes)
    return Footprints(shapes, height_m[row[left]], row[left], np.flatnonzero(invalid), overlaps)


def _polygons_in(shapes: Array) -> tuple[Array, Array]:
    """Every polygon among ``shapes`` and their parts, in order, with the index of the shape that holds it."""
    kind = shapely.get_type_id(shapes)
    plain = np.flatnonzero((kind == shapely.GeometryType.POLYGON) & ~shapely.is_empty(shapes))
    nested = np.flatnonzero(kind >= shapely.GeometryType.MULTIPOLYGON)
    if not nested.size:
        return shapes[plain], plain
    parts, holder = shapely.get_parts(shapes[nested], return_index=True)
    parts, part = _polygons_in(parts)
    source = np.concatenate([plain, nested[holder[part]]])
    order = np.argsort(source, kind="stable")
    return np.concatenate([shapes[plain], parts])[order], source[order]


def _cut_overlaps(shapes: Array, height_m: Array) -> Array:
    pairs = shapely.STRtree(shapes).query(shapes)
    first, second = pairs[:, pairs[0] < pairs[1]]
    meet = np.ones(first.size, bool)
    if first.size > 20_000:  # for fewer, compiling the kernel would cost more than it saves
        start = np.cumsum(np.append(0, shapely.get_num_coordinates(shapes)))
        _may_overlap(shapely.get_coordinates(shapes), start, first, second, meet)
    meet[meet] = shapely.intersects(shapes[first[meet]], shapes[second[meet]])
    meet[meet] = ~shapely.touches(shapes[first[meet]], shapes[second[meet]])
    first, second = first[meet], second[meet]
    winner = np.where(height_m[first] >= height_m[second], first, second)
    loser = first + second - winner
    order = np.lexsort((winner, loser))
    loser, cutter = loser[order], shapes[winner[order]]
    while loser.size:  # each round removes one overlap from every building that still has one
        cut, which = np.unique(loser, return_index=True)
        shapes[cut] = shapely.difference(shapes[cut], cutter[which])
        loser, cutter = np.delete(loser, which), np.delete(cutter, which)
    return first + second - winner


@kernel
def _may_overlap(points: Array, start: Array, first: Array, second: Array, out: Array) -> None:
    """Rule out each pair of shapes that a line parallel to one of the first's edges separates. Most pairs are."""
    for pair in range(out.size):
        a, b = (
            points[start[first[pair]] : start[first[pair] + 1]],
            points[start[second[pair]] : start[second[pair] + 1]],
        )
        out[pair] = True
        for k in range(lesser(len(a) - 1, 8)):
            line = a[k, 0], a[k, 1], a[k + 1, 0] - a[k, 0], a[k + 1, 1] - a[k, 1]
            (low, high), (other_low, other_high) = _span_across(a, *line), _span_across(b, *line)
            if greater(other_low - high, low - other_high) > 1e-6:
                out[pair] = False
                break


@helper(inline=False)
def _span_across(points: Array, x_m: float, y_m: float, east_m: float, north_m: float) -> tuple[float, float]:
    low, high = np.inf, -np.inf
    for k in range(len(points)):
        aside_m2 = (points[k, 0] - x_m) * north_m - (points[k, 1] - y_m) * east_m
        low, high = lesser(low, aside_m2), greater(high, aside_m2)
    return low, high


# Walls that face each other this closely are one wall stored twice.
PARTY_WALL_GAP_M = 0.05
# Longer walls are split, so that their tops follow the DEM.
_LONGEST_PIECE_M = 25.0

# Kinds of wall. Of the two copies of a party wall, the taller building's is the one that is counted.
OUTER, PARTY, PARTY_COPY = 0, 1, 2


class BuildingWalls(NamedTuple):
    """Buildings and their walls. Building b has the walls from ``first_wall[b]`` to ``first_wall[b + 1]``."""

    height_m: Array
    first_wall: Array
    lookup: BoxIndex  # of the buildings
    walls: Array  # [n, 4]: x and y of the start, then of the end; the building lies to the left
    wall_kind: Array
    wall_ground_m: Array  # [n, 2]: under each end; NaN if the whole building stands on a void


def build_walls(footprints: Footprints, dem: Dem | None) -> BuildingWalls:
    edges, building = _edges(footprints.shapes)
    index = index_walls(edges)
    scratch = (room_for(index), np.empty((len(edges), 3)))
    count, room = 2 * len(edges), -1
    while count > room:
        room = count
        walls, kind, holder = np.empty((room, 4)), np.empty(room, np.int8), np.empty(room, np.int32)
        count = _split(edges, building, footprints.height_m, index, *scratch, walls, kind, holder)
    walls, kind, holder = walls[:count], kind[:count], holder[:count]
    return BuildingWalls(
        height_m=footprints.height_m,
        first_wall=np.searchsorted(holder, np.arange(len(footprints.shapes) + 1)),
        lookup=index_boxes(shapely.bounds(footprints.shapes), 32.0),
        walls=walls,
        wall_kind=kind,
        wall_ground_m=_ground_under(walls, holder, dem),
    )


def index_walls(walls: Array) -> BoxIndex:
    boxes = np.empty_like(walls)
    for k in range(4):
        (np.maximum if k > 1 else np.minimum)(walls[:, k % 2], walls[:, k % 2 + 2], out=boxes[:, k])
    return index_boxes(boxes, 12.0)


def _edges(polygons: Array) -> tuple[Array, Array]:
    """The edges of every ring, with the inside on their left, and the polygon that each belongs to."""
    points, polygon = shapely.get_coordinates(polygons, return_index=True)
    begins = np.diff(polygon, prepend=-1) != 0
    is_shell, holed = begins.copy(), shapely.get_num_interior_rings(polygons) > 0
    sizes = shapely.get_num_coordinates(shapely.get_rings(polygons[holed]))  # making rings is slow, so only of these
    begins[np.flatnonzero(holed[polygon])[np.cumsum(sizes) - sizes]] = True
    ring, (x_m, y_m) = np.cumsum(begins) - 1, points.T
    first = np.flatnonzero(~begins[1:] & ((x_m[1:] != x_m[:-1]) | (y_m[1:] != y_m[:-1])))
    ring = ring[first]
    heights_m = y_m[first] + y_m[first + 1] - 2 * y_m[begins][ring]
    is_anticlockwise = np.bincount(ring, (x_m[first] - x_m[first + 1]) * heights_m, begins.sum()) > 0
    backwards = (is_anticlockwise != is_shell[begins])[ring]
    ends = np.column_stack([first + backwards, first + ~backwards])
    return points.take(ends, axis=0).reshape(-1, 4), polygon[first].astype(np.int32)


def _ground_under(walls: Array, building: Array, dem: Dem | None) -> Array:
    if dem is None:
        return np.zeros((len(walls), 2), np.float32)
    ground_m = elevation_at(dem, walls[:, 0::2].flatten(), walls[:, 1::2].flatten())
    known, building = ~np.isnan(ground_m), np.repeat(building, 2)
    with np.errstate(invalid="ignore"):  # a corner on a void takes the mean of its building's others
        mean_m = np.bincount(building, np.where(known, ground_m, 0)) / np.bincount(building, known)
    return np.where(known, ground_m, mean_m[building]).astype(np.float32).reshape(-1, 2)


@helper
def heading(wall: Array) -> tuple[float, float, float]:
    """A wall's length, and the east and north parts of its unit direction."""
    east_m, north_m = wall[2] - wall[0], wall[3] - wall[1]
    length_m = math.sqrt(east_m * east_m + north_m * north_m)
    return length_m, east_m / length_m, north_m / length_m


@helper
def beside(wall: Array, east: float, north: float, x_m: float, y_m: float) -> tuple[float, float]:
    """How far a point lies along a wall of the given heading, and how far outside it."""
    x_m, y_m = x_m - wall[0], y_m - wall[1]
    return x_m * east + y_m * north, x_m * north - y_m * east


@helper
def _shared_span(wall: Array, east: float, north: float, other: Array) -> tuple[float, float]:
    """From where to where along ``wall`` the other runs against it; an empty span if it does not."""
    end_m, end_gap_m = beside(wall, east, north, other[0], other[1])
    start_m, start_gap_m = beside(wall, east, north, other[2], other[3])
    if end_m - start_m <= 4.0 * abs(end_gap_m - start_gap_m):
        return 0.0, 0.0
    widening = (end_gap_m - start_gap_m) / (end_m - start_m)
    if abs(widening) < 1e-9:
        return (start_m, end_m) if abs(start_gap_m) <= PARTY_WALL_GAP_M else (0.0, 0.0)
    meeting_m, half_span_m = start_m - start_gap_m / widening, PARTY_WALL_GAP_M / abs(widening)
    return greater(start_m, meeting_m - half_span_m), lesser(end_m, meeting_m + half_span_m)


@kernel
def _split(
    edges: Array,
    building: Array,
    height_m: Array,
    index: BoxIndex,
    found: Array,
    spans: Array,
    walls: Array,
    kind: Array,
    holder: Array,
) -> int:
    """Cut edges where their kind changes. Returns the number of pieces, even if they do not all fit."""
    count, gap_m = 0, PARTY_WALL_GAP_M
    for e in range(len(edges)):
        edge, box, own, shared = edges[e], index.boxes[e], building[e], 0
        length_m, east, north = heading(edge)
        near = search(index, box[0] - gap_m, box[1] - gap_m, box[2] + gap_m, box[3] + gap_m, found)
        for other in found[:near]:
            theirs = building[other]
            if theirs != own:
                spans[shared, 0], spans[shared, 1] = _shared_span(edge, east, north, edges[other])
                taller = height_m[own] > height_m[theirs] or (height_m[own] == height_m[theirs] and own < theirs)
                spans[shared, 2] = PARTY if taller else PARTY_COPY
                shared += spans[shared, 1] > spans[shared, 0]
        start_m, x_m, y_m = 0.0, edge[0], edge[1]
        while start_m < length_m:
            end_m = start_m + _LONGEST_PIECE_M
            for s in range(2 * shared):
                if start_m + gap_m < spans[s // 2, s % 2] < end_m:
                    end_m = spans[s // 2, s % 2]
            end_m = length_m if end_m > length_m - gap_m else end_m
            if count < len(walls):
                kind[count], holder[count], walls[count, 0], walls[count, 1] = OUTER, own, x_m, y_m
                x_m = edge[2] if end_m == length_m else edge[0] + east * end_m
                y_m = edge[3] if end_m == length_m else edge[1] + north * end_m
                walls[count, 2], walls[count, 3] = x_m, y_m
                for s in range(shared):
                    if spans[s, 0] <= 0.5 * (start_m + end_m) <= spans[s, 1]:
                        kind[count] = greater(kind[count], i64(spans[s, 2]))
            count += 1
            start_m = end_m
    return count


NO_BUILDING = -1
IN_WALL_M = 0.1  # about the last of six decimals of a degree
_BRACKET_M = 0.03  # over half the gap that a party wall may have


def building_at(buildings: BuildingWalls, x_m: Array, y_m: Array, patch: int = 1) -> Array:
    """The building at each point, or `NO_BUILDING`. A point on a wall belongs to its east or north side."""
    building = np.full(x_m.size, NO_BUILDING, np.int32)
    _locate(buildings, x_m, y_m, patch, room_for(buildings.lookup), np.empty(patch, np.int64), building)
    return building


def off_wall(shapes: Array, place: tuple[float, float]) -> tuple[float, float] | None:
    """For a point on an outer wall of these footprints, or up to `IN_WALL_M` inside it: the point just outside."""
    point = shapely.Point(place)
    if not shapely.dwithin(shapes, point, 0.001).any():
        return None
    way_out = shapely.shortest_line(shapely.union_all(shapely.buffer(shapes, _BRACKET_M)).boundary, point)
    return way_out.coords[0] if way_out.length <= IN_WALL_M + _BRACKET_M else None


@kernel
def _locate(buildings: BuildingWalls, x_m: Array, y_m: Array, patch: int, found: Array, odd: Array, out: Array) -> None:
    for first in range(0, x_m.size, patch):
        xs, ys, building = x_m[first : first + patch], y_m[first : first + patch], out[first : first + patch]
        west_m, east_m = extent(xs)
        south_m, north_m = extent(ys)
        for b in found[: search(buildings.lookup, west_m, south_m, east_m, north_m, found)]:
            odd[:] = 0
            for w in range(buildings.first_wall[b], buildings.first_wall[b + 1]):
                wall = buildings.walls[w]
                low = 0 if wall[1] < wall[3] else 2  # both copies of a party wall must round alike
                x0_m, y0_m, x1_m, y1_m = wall[low], wall[low + 1], wall[2 - low], wall[3 - low]
                if y0_m <= north_m and y1_m > south_m and greater(x0_m, x1_m) > west_m:
                    for k in range(patch):
                        to_west = (xs[k] - x0_m) * (y1_m - y0_m) < (ys[k] - y0_m) * (x1_m - x0_m)
                        odd[k] ^= (y0_m <= ys[k]) & (ys[k] < y1_m) & to_west
            for k in range(patch):
                building[k] = greater(building[k], b if odd[k] else NO_BUILDING)
