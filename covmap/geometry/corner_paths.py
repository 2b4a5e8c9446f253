"""The lowest-loss path from a mast around corners to any point: the dominant path search.

A taut route bends only at corners, so Dijkstra's search over the lines between corners finds it with no grid.
The loss at a corner depends on the way in, so each beam keeps the few *arrivals* that no other dominates.
What a route costs is a `Routing`, which the model supplies.
"""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i64, kernel, named_after
from covmap._jit.extremes import greater, lesser
from covmap._jit.fastmath import arctan2
from covmap._jit.translate import translate
from covmap.geometry import visibility_polygons as visibility
from covmap.geometry.obstacles import Obstacles
from covmap.geometry.visibility_polygons import OPEN, SLICE, Beam, SweepBuffer
from covmap.models.registry import Routing

NO_ARRIVAL = -1
ARRIVALS_PER_BEAM = 3
# An arrival is dropped if another, turned to its heading, is at most this much worse some way further on.
_AS_GOOD_DB, _FURTHER_M = 0.3, 20.0
ARRIVAL = np.dtype(
    [
        *((name, f32) for name in ("loss_db", "east", "north", "length_m", "first", "second", "walls_db")),
        *(("parent", np.int32), ("is_settled", np.int32)),
    ]
)


class Routes(NamedTuple):
    """The result of a path search. A *place* is an index cell, the area outside the index, or a building's interior."""

    obstacles: Obstacles
    settings: tuple[float, float, float]
    arrivals: Array  # `ARRIVALS_PER_BEAM` for each beam
    slices: Array
    slice_spans: Array  # by beam: its first slice, and how many
    first_beam: Array  # by place
    beams: Array  # those that reach each place, the earliest first


def find_routes(
    obstacles: Obstacles, start_db: Array, rule: Routing, settings: tuple[float, ...], buildings: int
) -> Routes:
    """Search for the paths. ``start_db`` is the direct path's loss to each corner, infinite if it is blocked."""
    count, room, settings32 = 2 * len(obstacles.corners), 64, tuple(map(f32, settings))
    while True:
        arrivals, spans = np.zeros(count * ARRIVALS_PER_BEAM, ARRIVAL), np.zeros((count, 2), np.int64)
        arrivals["loss_db"] = np.inf
        lit, none = np.empty((count * room, 2), np.int32), np.empty(0, np.int32)
        routes = Routes(obstacles, settings32, arrivals, np.empty(count * room, SLICE), spans, none, none)
        heap = np.empty(count * room, np.int64)
        slices, places = _searcher(rule)(routes, start_db.astype(f32), visibility.new_buffer(obstacles), heap, lit)
        if slices >= 0:
            break
        room *= 4
    first_beam = np.cumsum(np.bincount(lit[:places, 0], minlength=obstacles.cells.start.size + buildings + 1))
    beams = np.empty(places, np.int32)
    routes = routes._replace(slices=routes.slices[:slices].copy(), first_beam=first_beam, beams=beams)
    _deal(lit[:places], routes.first_beam, routes.beams)
    return routes


def sharpest_turns(routes: Routes) -> tuple[Array, Array]:
    """For each arrival: the sharpest turn before it, in degrees, and how far along the route that lies."""
    arrivals = routes.arrivals
    parent = np.where(arrivals["is_settled"], arrivals["parent"], NO_ARRIVAL)
    sharpest_deg, along_m = np.zeros((2, len(arrivals)), f32)
    own = step = np.flatnonzero(parent != NO_ARRIVAL)
    while own.size:
        before = arrivals[parent[step]]
        turn_deg = turns_deg(before, arrivals["east"][step], arrivals["north"][step])
        sharper = turn_deg > sharpest_deg[own]
        sharpest_deg[own[sharper]], along_m[own[sharper]] = turn_deg[sharper], before["length_m"][sharper]
        own, step = own[before["parent"] != NO_ARRIVAL], parent[step][before["parent"] != NO_ARRIVAL]
    return sharpest_deg, along_m


def turns_deg(arrivals: Array, east: Array, north: Array) -> Array:
    """The turn in degrees from each arrival's heading to a new one."""
    old_east, old_north = arrivals["east"], arrivals["north"]
    return np.degrees(np.arctan2(np.abs(old_east * north - old_north * east), old_east * east + old_north * north))


def corner_of(routes: Routes, arrival: Array) -> Array:
    """The position of each arrival's corner, in metres east and north of the mast."""
    return routes.obstacles.corners[arrival // (2 * ARRIVALS_PER_BEAM), :2]


@kernel
def _deal(lit: Array, first_beam: Array, out: Array) -> None:
    for k in range(len(lit) - 1, -1, -1):
        first_beam[lit[k, 0]] -= 1
        out[first_beam[lit[k, 0]]] = lit[k, 1]


@helper
def _key(loss_db: float, slot: int) -> int:
    return int(lesser(loss_db, f32(2000)) * 1e6) << 32 | i64(slot)


@helper
def turn_between_deg(east: float, north: float, new_east: float, new_north: float) -> float:
    return arctan2(abs(east * new_north - north * new_east), east * new_east + north * new_north) * f32(180 / math.pi)


@helper
def _leg_to(
    obstacles: Obstacles, corner: int, from_east_m: float, from_north_m: float
) -> tuple[int, tuple[float, ...]]:
    """The beam that carries on a leg to a corner, or -1 if the leg is no tangent there; and its heading and length."""
    east_m, north_m = obstacles.corners[corner, 0] - from_east_m, obstacles.corners[corner, 1] - from_north_m
    leg_m = math.sqrt(east_m * east_m + north_m * north_m)
    east, north = east_m / leg_m, north_m / leg_m
    along = east * obstacles.corners[corner, 2] + north * obstacles.corners[corner, 3]
    return 2 * corner + (along < 0) if abs(along) >= obstacles.corners[corner, 4] else -1, (east, north, leg_m)


@helper(inline=False)
def _keep_beam(
    routes: Routes, number: int, buffer: SweepBuffer, count: int, cells: int, first: int, lit: Array, places: int
) -> tuple[int, int]:
    """Store the buffer's slices from ``first`` on, and list the places that they reach."""
    obstacles, kept, end, noted = routes.obstacles, routes.slices, first, -2
    for cell in buffer.cells[:cells]:
        lit[places, 0], lit[places, 1], places = cell, number, places + 1
    for s in range(count):
        new = buffer.slices[s]
        if s == 0 or (new["first"] != kept[end - 1]["first"]) | (new["second"] != kept[end - 1]["second"]):
            kept[end], end = new, end + 1
            building = -1 if new["second"] == OPEN else obstacles.building[new["first"]]
            if building != noted and (building >= 0) | (new["second"] == OPEN):
                lit[places, 0], lit[places, 1], noted = obstacles.cells.start.size + building, number, building
                places += 1
    kept[end]["start"] = buffer.slices[count]["start"]
    routes.slice_spans[number, 0], routes.slice_spans[number, 1] = first, end - first
    return end + 1, places


@cache
def compiled(rule: Routing) -> tuple[Any, Any, Any]:
    """The rule's two functions for kernels to call, and the loss of an arrival after one more turn and leg."""
    extend, loss_db = (translate(function, f32) for function in (rule.extend, rule.loss_db))

    @helper
    def loss_after_db(arrival: Any, turn_deg: float, leg_m: float, settings: tuple[float, ...]) -> float:
        first, second = extend(arrival["first"], arrival["second"], turn_deg, leg_m, *settings)
        return loss_db(first, second, arrival["length_m"] + leg_m, *settings) + arrival["walls_db"]

    named_after(rule.extend, loss_after_db)
    return extend, loss_db, loss_after_db


@cache
def _searcher(rule: Routing) -> Any:
    extend, loss_db, loss_after_db = compiled(rule)

    @helper
    def offer(
        routes: Routes, number: int, parent: int, leg: tuple[float, ...], walls_db: float, heap: Array, size: int
    ) -> int:
        """Queue the route that reaches a beam by this last leg, unless the beam has as good a one."""
        (east, north, leg_m), settings, arrivals = leg, routes.settings, routes.arrivals
        first = second = turn_deg = before_m = f32(0)
        if parent != NO_ARRIVAL:
            old = arrivals[parent]
            first, second, before_m, walls_db = old["first"], old["second"], old["length_m"], walls_db + old["walls_db"]
            turn_deg = turn_between_deg(old["east"], old["north"], east, north)
        first, second = extend(first, second, turn_deg, leg_m, *settings)
        own_db, length_m = loss_db(first, second, before_m + leg_m, *settings) + walls_db, before_m + leg_m
        if own_db == np.inf:
            return size
        onward = extend(first, second, f32(0), f32(_FURTHER_M), *settings)
        onward_db = loss_db(onward[0], onward[1], length_m + f32(_FURTHER_M), *settings) + walls_db
        slot, worst_db = NO_ARRIVAL, own_db
        for k in range(number * ARRIVALS_PER_BEAM, (number + 1) * ARRIVALS_PER_BEAM):
            other = arrivals[k]
            if other["loss_db"] <= own_db:
                turn_deg = turn_between_deg(other["east"], other["north"], east, north)
                if loss_after_db(other, turn_deg, f32(_FURTHER_M), settings) <= onward_db + f32(_AS_GOOD_DB):
                    return size
            elif other["loss_db"] > worst_db and not other["is_settled"]:
                slot, worst_db = k, other["loss_db"]
        if slot == NO_ARRIVAL:
            return size
        new = arrivals[slot]
        new["loss_db"], new["east"], new["north"], new["length_m"] = own_db, east, north, length_m
        new["first"], new["second"], new["walls_db"], new["parent"] = first, second, walls_db, parent
        return push(heap, size, _key(own_db, slot))

    @helper
    def settle(routes: Routes, slot: int) -> bool:
        """False if the arrival is done with already, or if one settled since it was queued is as good."""
        arrivals, settings, own = routes.arrivals, routes.settings, routes.arrivals[slot]
        if own["is_settled"] or own["loss_db"] == np.inf:
            return False
        onward_db = loss_after_db(own, f32(0), f32(_FURTHER_M), settings) + f32(_AS_GOOD_DB)
        for other in arrivals[slot - slot % ARRIVALS_PER_BEAM :][:ARRIVALS_PER_BEAM]:
            if other["is_settled"]:
                turn_deg = turn_between_deg(other["east"], other["north"], own["east"], own["north"])
                if loss_after_db(other, turn_deg, f32(_FURTHER_M), settings) <= onward_db:
                    own["loss_db"] = np.inf
                    return False
        own["is_settled"] = 1
        return True

    @helper(inline=False)
    def set_out(routes: Routes, start_db: Array, heap: Array) -> int:
        size, corners = i64(0), routes.obstacles.corners
        for corner in range(len(corners)):
            number, leg = _leg_to(routes.obstacles, corner, f32(0), f32(0))
            if (start_db[corner] < np.inf) & (number >= 0):
                size = offer(routes, number, i64(NO_ARRIVAL), leg, start_db[corner], heap, size)
        return size

    @helper(inline=False)
    def go_on(routes: Routes, slot: int, beam: Beam, slices: Array, cells: Array, heap: Array, size: int) -> int:
        """Extend an arrival to each corner that its beam reaches."""
        obstacles, corners = routes.obstacles, routes.obstacles.corners
        for cell in cells:
            for corner in range(obstacles.first_corner[cell], obstacles.first_corner[cell + 1]):
                at = visibility.bearing(beam, corners[corner, 0], corners[corner, 1])
                number, leg = _leg_to(obstacles, corner, beam.east_m, beam.north_m)
                if (abs(at) < beam.edge) & (number >= 0):
                    s = visibility.slice_at(slices, slices.size, at)
                    walls = visibility.walls_of(obstacles, beam, slices, s)
                    wall_db = visibility.passage_db(walls, leg[0] * leg[2], leg[1] * leg[2], np.int32(-1))
                    if wall_db < np.inf:
                        size = offer(routes, number, slot, leg, wall_db, heap, size)
        return size

    @kernel
    def search(routes: Routes, start_db: Array, buffer: SweepBuffer, heap: Array, lit: Array) -> tuple[int, int]:
        """Returns how many slices it stored and how many rows of ``lit`` it filled; or -1 if it ran out of room."""
        size, stored, places, calls = set_out(routes, start_db, heap), i64(0), i64(0), i64(0)
        while size:
            key, size = pop(heap, size)
            slot = key & 0xFFFFFFFF
            if _key(routes.arrivals[slot]["loss_db"], slot) != key or not settle(routes, slot):
                continue
            number, calls = slot // ARRIVALS_PER_BEAM, calls + 1
            beam, gate_to = visibility.beam_of(routes.obstacles, number), routes.obstacles.gate_to[number >> 1]
            count, cells = (0, 0) if gate_to >= 0 else visibility.sweep_beam(routes.obstacles, beam, calls, buffer)
            if greater(greater(stored, places) + count + cells + 1, size + len(start_db)) > heap.size:
                return -1, -1
            if gate_to >= 0:
                lit[places, 0], lit[places, 1], places = routes.obstacles.cells.start.size + gate_to, number, places + 1
            elif routes.slice_spans[number, 1] == 0:
                stored, places = _keep_beam(routes, number, buffer, count, cells, stored, lit, places)
            size = go_on(routes, slot, beam, buffer.slices[:count], buffer.cells[:cells], heap, size)
        return stored, places

    named_after(rule.extend, offer, settle, set_out, go_on, search)
    return search


@helper
def push(heap: Array, size: int, key: int) -> int:
    k = size
    while k > 0 and heap[(k - 1) >> 1] > key:
        heap[k], k = heap[(k - 1) >> 1], (k - 1) >> 1
    heap[k] = key
    return size + 1


@helper
def pop(heap: Array, size: int) -> tuple[int, int]:
    top, key, size, k = heap[0], heap[size - 1], size - 1, 0
    while 2 * k + 1 < size:
        child = 2 * k + 1 + (heap[2 * k + 2] < heap[2 * k + 1])
        if heap[child] >= key:
            break
        heap[k], k = heap[child], child
    heap[k] = key
    return top, size
