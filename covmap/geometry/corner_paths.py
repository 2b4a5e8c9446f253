"""The lowest-loss path from a mast around corners to any point: the dominant path search.

A taut route bends only at corners, so Dijkstra's search over the lines between corners finds it with no grid.
The loss at a corner depends on the way in, so each sense of its tangent keeps the few *arrivals* that no other
dominates. What a route costs is a `Routing`, which the model supplies. An arrival looks only as far aside and as far
ahead as its loss allows.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i32, i64, kernel, named_after, u64
from covmap._jit.extremes import greater, lesser
from covmap._jit.fastmath import arctan2
from covmap._jit.translate import translate
from covmap.geometry.obstacles import Obstacles
from covmap.geometry.visibility_polygons import (
    MAX_SLOPE,
    SLICE,
    WALL,
    Cells,
    Frame,
    passage_db,
    project,
    slice_at,
    sweep_view,
)
from covmap.geometry.walls import NO_BUILDING
from covmap.models.corners import ROUTE_REACH_M
from covmap.models.registry import Routing

AT_MAST = 0  # the first arrival, from which all others descend
_ARRIVALS_PER_SENSE = 3
# An arrival is dropped if another, turned to its heading, is at most this much worse some way further on.
_AS_GOOD_DB, _FURTHER_M = f32(0.3), f32(20)
_MAX_TURN_DEG, _TURN_STEP_DEG, _MAX_LEG_M = f32(192), f32(6), f32(ROUTE_REACH_M)
_QUARTER_RAD, _ZERO = math.pi / 2, f32(0)
# A route as far as a corner: its loss by the rule, its heading, and the two numbers that the rule carries.
ARRIVAL = np.dtype(
    [(name, f32) for name in ("loss_db", "east", "north", "length_m", "first", "second", "walls_db")]
    + [("parent", np.int32), ("corner", np.int32)]
)
# A visibility polygon's frame and span of slices; its arrival; its span of cells, and whether it leaves them.
VIEW = np.dtype(
    [(name, f32) for name in ("east_m", "north_m", "east", "north")]
    + [(name, np.int32) for name in ("first", "end", "arrival", "first_cell", "end_cell", "leaves")]
)
_CORNER = np.dtype(
    [(name, f32) for name in ("east_m", "north_m", "east", "north", "cosine", "max_db")] + [("gate_to", np.int32)]
)  # the rest is as in `Obstacles`
_NO_SLOT, _DOMINATED = -1, -2
_SETTLED = -1  # in a queued arrival's `corner`


class Routes(NamedTuple):
    """The result of a path search. A *place* is an index cell, the area outside the index, or a building's interior."""

    settings: tuple[float, ...]
    grid: Cells
    corners_m: Array  # by arrival: east and north of the mast
    arrivals: Array
    views: Array
    slices: Array
    first_listed: Array  # by place
    listed: Array  # the views that reach each place, the earliest first


def find_routes(
    obstacles: Obstacles, start_db: Array, max_db: Array, rule: Routing, settings: tuple[float, ...], buildings: int
) -> Routes:
    """Search for the paths. Each corner has the direct path's loss, infinite if it is blocked, and a limit on any."""
    index, settings32 = obstacles.cells, tuple(map(f32, settings))
    grid = index.west_m, index.south_m, index.cells_per_m, index.columns, index.rows
    corners = _records(_CORNER, *obstacles.corners.T, max_db, obstacles.gate_to)
    lists, lit = (obstacles.first_corner, index.start, index.items), np.flatnonzero(start_db < np.inf)
    slots, per_corner = 2 * _ARRIVALS_PER_SENSE * len(corners), 32
    spare = 4 * (2 * len(obstacles.walls) + index.start.size + 4)  # the most that one arrival can add to any array
    while True:
        walls = _records(WALL, *obstacles.walls.T, obstacles.loss_db, obstacles.building, -1)
        room, queued = per_corner * len(corners) + 2 * spare, np.zeros(slots, ARRIVAL)
        found, seen, seen_db = (np.empty(len(walls) + len(corners), kind) for kind in (np.uint32, np.uint32, f32))
        queued["loss_db"], seen[: lit.size], seen_db[: lit.size] = np.inf, lit, start_db[lit]
        work = queued, np.full(2 * len(corners), -1, np.int32), np.empty(room, np.int64), found, lit.size, seen, seen_db
        out = np.zeros(slots + 2, ARRIVAL), np.empty(4 * slots, VIEW), np.empty(room, SLICE), np.empty(room, np.int64)
        counts = _searcher(rule)(settings32, room - spare, grid, corners, walls, *lists, *work, *out)
        if counts[0]:
            break
        per_corner *= 4
    for each, count in zip(out, counts, strict=True):
        each.resize(count, refcheck=False)
    arrivals, views, slices, pairs = out
    pairs.sort()
    first_listed = np.cumsum(np.bincount((pairs >> 32) + 1, minlength=index.start.size + buildings + 1))
    corners_m = obstacles.corners[arrivals["corner"], :2]
    return Routes(settings32, grid, corners_m, arrivals, views, slices, first_listed, pairs.astype(np.uint32))


def _records(kind: Any, *columns: Any) -> Array:
    records = np.empty(len(columns[0]), kind)
    for name, column in zip(kind.names, columns, strict=True):
        records[name] = column
    return records


def sharpest_turns(routes: Routes) -> tuple[Array, Array]:
    """For each arrival: the sharpest turn before it, in degrees, and how far along the route that lies."""
    arrivals, parent = routes.arrivals, routes.arrivals["parent"]
    sharpest_deg, along_m = np.zeros((2, len(arrivals)), f32)
    own = step = np.flatnonzero(parent != AT_MAST)
    while own.size:
        before = arrivals[parent[step]]
        turn_deg = turns_deg(before, arrivals["east"][step], arrivals["north"][step])
        sharper = turn_deg > sharpest_deg[own]
        sharpest_deg[own[sharper]], along_m[own[sharper]] = turn_deg[sharper], before["length_m"][sharper]
        own, step = own[before["parent"] != AT_MAST], parent[step][before["parent"] != AT_MAST]
    return sharpest_deg, along_m


def turns_deg(arrivals: Array, east: Array, north: Array) -> Array:
    """The turn in degrees from each arrival's heading to a new one."""
    old_east, old_north = arrivals["east"], arrivals["north"]
    return np.degrees(np.arctan2(np.abs(old_east * north - old_north * east), old_east * east + old_north * north))


@helper
def turn_between_deg(arrival: Any, east: float, north: float) -> float:
    across, along = arrival["east"] * north - arrival["north"] * east, arrival["east"] * east + arrival["north"] * north
    return arctan2(abs(across), along) * f32(180 / math.pi)


@cache
def loss_after(rule: Routing) -> Any:
    """A helper that gives the loss of an arrival after one more turn and leg."""
    extend, loss_db = translate(rule.extend, f32), translate(rule.loss_db, f32)

    @helper
    def loss_after_db(arrival: Any, turn_deg: float, leg_m: float, settings: tuple[float, ...]) -> float:
        first, second = extend(arrival["first"], arrival["second"], turn_deg, leg_m, *settings)
        return loss_db(first, second, arrival["length_m"] + leg_m, *settings) + arrival["walls_db"]

    named_after(rule.loss_db, loss_after_db)
    return loss_after_db


@helper
def _directions_rad(arrival: Any, corner: Any, sense: int, turn_deg: float) -> tuple[float, float]:
    """The range of directions, anticlockwise from east, in which a route can leave a corner as a tangent."""
    east, north = f32(1 - 2 * sense) * corner["east"], f32(1 - 2 * sense) * corner["north"]
    across, along = east * arrival["north"] - north * arrival["east"], east * arrival["east"] + north * arrival["north"]
    tangent, heading = math.atan2(north, east), math.atan2(across, along)
    half, turn = math.acos(corner["cosine"]), turn_deg * (math.pi / 180)
    return tangent + greater(heading - turn, -half), tangent + lesser(heading + turn, half)


@helper
def _is_tangent_within(corner: Any, frame: Frame, low: float, high: float) -> bool:
    """Whether a corner lies between two slopes, and the line to it is a tangent there."""
    ahead_m, aside_m = project(frame, corner["east_m"], corner["north_m"])
    along_m = abs((corner["east_m"] - frame[0]) * corner["east"] + (corner["north_m"] - frame[1]) * corner["north"])
    is_tangent = along_m >= corner["cosine"] * math.sqrt(ahead_m * ahead_m + aside_m * aside_m) - f32(0.001)
    return is_tangent & (aside_m >= low * ahead_m) & (aside_m < high * ahead_m)


@helper
def _open_view(view: Any, slices: Array, corner: Any, quarter: int, low_rad: float, high_rad: float) -> Frame:
    """Give a view its frame, some ``quarter`` turns from east, and one slice for its share of these directions."""
    east, north = f32(abs((quarter & 3) - 2) - 1), f32(abs((quarter - 1 & 3) - 2) - 1)
    view["east_m"], view["north_m"], view["east"], view["north"] = frame = (
        corner["east_m"],
        corner["north_m"],
        east,
        north,
    )
    piece, last = slices[view["first"]], slices[view["first"] + 1]
    piece["start"] = greater(math.tan(greater(low_rad - quarter * _QUARTER_RAD, -1.0)), -1.0)
    last["start"] = lesser(math.tan(lesser(high_rad - quarter * _QUARTER_RAD, 1.0)), 1.0)
    piece["ahead"] = piece["aside"] = piece["second_ahead"] = piece["second_aside"] = piece["loss_db"] = _ZERO
    piece["building"] = corner["gate_to"]
    if corner["gate_to"] != NO_BUILDING:  # a gate has one view, in all directions, with no point before its wall
        piece["start"], last["start"], piece["ahead"], piece["second_ahead"] = -MAX_SLOPE, np.inf, np.nan, np.nan
    return frame


@helper
def _see_corners(
    frame: Frame,
    slices: Array,
    first: int,
    end: int,
    cells: Array,
    first_corner: Array,
    corners: Array,
    found: Array,
    seen: Array,
    seen_db: Array,
    count: int,
) -> int:
    """Add to the ``count`` in ``seen`` the corners in ``cells`` that a view meets as a tangent, and the wall loss."""
    low, high, tangents = slices[first]["start"], slices[end]["start"], 0
    for cell in cells:
        for c in range(first_corner[u64(cell)], first_corner[u64(cell + 1)]):
            found[u64(tangents)] = c
            tangents += _is_tangent_within(corners[u64(c)], frame, low, high)
    for k in range(tangents):
        corner = corners[found[k]]
        ahead_m, aside_m = project(frame, corner["east_m"], corner["north_m"])
        piece = slices[u64(slice_at(slices, first, end, aside_m / ahead_m))]
        seen[count] = found[k]
        seen_db[count] = wall_db = passage_db(piece, ahead_m, aside_m, i32(NO_BUILDING))
        count += wall_db < np.inf
    return count


@helper
def _list_places(view: Any, number: int, slices: Array, outside: int, places: Array) -> int:
    """Add a view's other places after its cells, and pair each with its number. Returns where they end."""
    first, count, last = i64(view["first_cell"]), i64(view["end_cell"]), NO_BUILDING
    for s in range(view["first"], view["end"]):
        building = slices[u64(s)]["building"]
        places[u64(count)] = outside + 1 + building
        count, last = count + ((building != last) & (building != NO_BUILDING)), building
    places[u64(count)] = outside
    while first < count + view["leaves"]:
        places[u64(first)], first = places[u64(first)] << 32 | number, first + 1
    return first


@cache
def _searcher(rule: Routing) -> Any:
    extend, loss_after_db = translate(rule.extend, f32), loss_after(rule)

    @helper(inline=False)
    def later_db(arrival: Any, turn_deg: float, leg_m: float, settings: tuple[float, ...]) -> float:
        return loss_after_db(arrival, turn_deg, leg_m, settings)

    @helper(inline=False)
    def slot_for(own: Any, queued: Array, first: int, skipped: int, settings: tuple[float, ...]) -> int:
        """The slot of the worst arrival that ``own`` may replace, or `_NO_SLOT`; `_DOMINATED` if one is as good."""
        slot, worst_db, onward_db = _NO_SLOT, own["loss_db"], later_db(own, _ZERO, _FURTHER_M, settings) + _AS_GOOD_DB
        for k in range(first, first + _ARRIVALS_PER_SENSE):
            other = queued[u64(k)]
            if (other["loss_db"] <= own["loss_db"]) & (k != skipped):
                turn_deg = turn_between_deg(other, own["east"], own["north"])
                if later_db(other, turn_deg, _FURTHER_M, settings) <= onward_db:
                    return _DOMINATED
            elif (other["loss_db"] > worst_db) & (other["corner"] != _SETTLED):
                slot, worst_db = k, other["loss_db"]
        return slot

    @helper
    def follow(
        old: Any, start: tuple[float, float], corner: Any, wall_db: float, new: Any, settings: tuple[float, ...]
    ) -> int:
        """Make ``new`` the route from ``old`` on to a corner. Returns the sense of its tangent; -1 if it ends."""
        east, north = corner["east_m"] - start[0], corner["north_m"] - start[1]
        leg_m = math.sqrt(east * east + north * north)
        new["east"], new["north"] = east, north = east / leg_m, north / leg_m
        along, turn_deg = east * corner["east"] + north * corner["north"], turn_between_deg(old, east, north)
        new["first"], new["second"] = extend(old["first"], old["second"], turn_deg, leg_m, *settings)
        new["length_m"], new["walls_db"] = old["length_m"] + leg_m, old["walls_db"] + wall_db
        new["loss_db"] = later_db(old, turn_deg, leg_m, settings) + wall_db
        return i64(along < 0) if (new["loss_db"] < corner["max_db"]) & (abs(along) >= corner["cosine"]) else -1

    @helper
    def limits(arrival: Any, max_db: float, settings: tuple[float, ...]) -> tuple[float, float]:
        """By bisection: a turn in degrees that passes ``max_db``, and a leg in metres whose loss is infinite."""
        turn_deg, leg_m, step_deg, step_m = _MAX_TURN_DEG, _MAX_LEG_M, _MAX_TURN_DEG, _MAX_LEG_M
        while step_deg > _TURN_STEP_DEG:
            step_deg, step_m = f32(0.5) * step_deg, f32(0.5) * step_m
            turn_deg -= _ZERO if later_db(arrival, turn_deg - step_deg, _ZERO, settings) < max_db else step_deg
            leg_m -= _ZERO if later_db(arrival, _ZERO, leg_m - step_m, settings) < np.inf else step_m
        return turn_deg, leg_m

    @kernel
    def search(
        settings: tuple[float, ...],
        room: int,
        grid: Cells,
        corners: Array,
        walls: Array,
        first_corner: Array,
        first_item: Array,
        items: Array,
        queued: Array,
        widest: Array,
        heap: Array,
        found: Array,
        count: int,
        seen: Array,
        seen_db: Array,
        arrivals: Array,
        views: Array,
        slices: Array,
        places: Array,
    ) -> tuple[int, int, int, int]:
        """Returns how much of each of the last four arrays it filled; or no arrivals if it ran out of ``room``.

        The latest arrival sees ``count`` corners. ``seen`` has them, and ``seen_db`` the loss in the walls before each.
        ``widest`` has, for each sense of each corner, the first view of an arrival that may turn any way.
        """
        latest, start = i64(AT_MAST), (_ZERO, _ZERO)
        size = viewed = sliced = listed = i64(0)
        while greater(size, greater(sliced, listed)) < room:
            old, new = arrivals[latest], arrivals[latest + 1]
            for k in range(count):
                new["parent"], new["corner"] = latest, seen[k]
                sense = follow(old, start, corners[seen[k]], seen_db[k], new, settings)
                if sense >= 0:
                    slot = slot_for(new, queued, (2 * seen[k] + sense) * _ARRIVALS_PER_SENSE, i64(-1), settings)
                    if slot >= 0:
                        queued[slot] = new
                        size = _push(heap, size, _key(new["loss_db"], slot))

            while True:
                if size == 0:
                    return latest + 1, viewed, sliced, listed
                key, size = _pop(heap, size), size - 1
                slot = key & 0xFFFFFFFF
                own = queued[slot]
                if (_key(own["loss_db"], slot) == key) & (own["corner"] != _SETTLED):
                    if slot_for(own, queued, slot - slot % _ARRIVALS_PER_SENSE, slot, settings) != _DOMINATED:
                        break
                    own["loss_db"] = np.inf
            latest, count, corner = latest + 1, i64(0), corners[own["corner"]]
            arrivals[latest] = own
            start, own["corner"] = (corner["east_m"], corner["north_m"]), _SETTLED

            turn_deg, reach_m = limits(own, corner["max_db"], settings)
            way = slot // _ARRIVALS_PER_SENSE
            low_rad, high_rad = _directions_rad(own, corner, way & 1, turn_deg)
            quarter, twin = math.floor(low_rad / _QUARTER_RAD + 0.5), i64(-1)
            if turn_deg == _MAX_TURN_DEG:  # arrivals that may turn any way share views, which reach as far as any can
                reach_m, twin = _MAX_LEG_M - math.sqrt(start[0] * start[0] + start[1] * start[1]), i64(widest[way])
                widest[way] = viewed
            while (quarter - 0.5) * _QUARTER_RAD < high_rad:
                view, first, end, cells, leaves = views[viewed], sliced, sliced + 1, listed, False
                view["first"] = first
                frame = _open_view(view, slices, corner, quarter, low_rad, high_rad)
                if corner["gate_to"] != NO_BUILDING:
                    high_rad = -np.inf
                elif twin < 0:
                    end, cells, leaves = sweep_view(
                        frame, reach_m, grid, first_item, items, walls, found, slices, first, places, listed
                    )
                else:
                    same, twin = views[twin], twin + 1
                    first, end, leaves = i64(same["first"]), i64(same["end"]), same["leaves"] != 0
                    for k in range(same["first_cell"], same["end_cell"]):
                        places[cells], cells = places[k] >> 32, cells + 1
                view["first"], view["end"], view["arrival"] = first, end, latest
                view["first_cell"], view["end_cell"], view["leaves"] = listed, cells, leaves
                reached = places[listed:cells]
                count = _see_corners(
                    frame, slices, first, end, reached, first_corner, corners, found, seen, seen_db, count
                )
                listed = _list_places(view, viewed, slices, first_item.size - 1, places)
                sliced, viewed, quarter = greater(sliced, end + 1), viewed + 1, quarter + 1
        return 0, viewed, sliced, listed

    named_after(rule.loss_db, later_db, slot_for, follow, limits, search)
    return search


@helper
def _key(loss_db: float, slot: int) -> int:
    """An integer that sorts by loss, and then by slot."""
    return i64(lesser(loss_db, f32(2000)) * 1e6) << 32 | slot


@helper
def _push(heap: Array, size: int, key: int) -> int:
    k = size
    while k > 0 and heap[(k - 1) >> 1] > key:
        heap[k], k = heap[(k - 1) >> 1], (k - 1) >> 1
    heap[k] = key
    return size + 1


@helper
def _pop(heap: Array, size: int) -> int:
    top, key, size, k = heap[0], heap[size - 1], size - 1, 0
    while 2 * k + 1 < size:
        child = 2 * k + 1 + (heap[2 * k + 2] < heap[2 * k + 1])
        if heap[child] >= key:
            break
        heap[k], k = heap[child], child
    heap[k] = key
    return top
