"""The last segment of each corner path: from the corners that the search reached, to the receivers."""

import math
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, kernel, named_after
from covmap._jit.extremes import greater, lesser
from covmap.geometry.corner_paths import ARRIVALS_PER_BEAM, NO_ARRIVAL, Routes, compiled, turn_between_deg
from covmap.geometry.obstacles import Obstacles
from covmap.geometry.visibility_polygons import Beam, beam_of, bearing, passage_db, slice_at, walls_of
from covmap.models.registry import Routing


class Ends(NamedTuple):
    """The best route to each point: its loss by the rule, or infinity; its last arrival; and its last wall."""

    loss_db: Array
    arrival: Array
    wall_db: Array


def route_ends(
    routes: Routes, rule: Routing, east_m: Array, north_m: Array, building: Array, wanted: Array, patch: int
) -> Ends:
    """The best path to each ``wanted`` point. The wall of a point's own ``building`` does not block it."""
    size = east_m.size
    ends = Ends(np.where(wanted, f32(np.inf), f32(-np.inf)), np.full(size, NO_ARRIVAL, np.int32), np.zeros(size, f32))
    marks = np.full(len(routes.slice_spans), -1, np.int32)
    _finisher(rule)(routes, east_m, north_m, building, marks, np.empty((2, patch), f32), np.empty(patch, int), ends)
    return ends._replace(loss_db=np.abs(ends.loss_db))


@helper
def _place(obstacles: Obstacles, east_m: float, north_m: float, building: int) -> int:
    grid = obstacles.cells
    column, row = (east_m - grid.west_m) * grid.cells_per_m, (north_m - grid.south_m) * grid.cells_per_m
    inside = (building < 0) & (column >= 0) & (column < grid.columns) & (row >= 0) & (row < grid.rows)
    return int(row) * grid.columns + int(column) if inside else grid.start.size + building


@helper
def _box_of(place: int, places: Array, east_m: Array, north_m: Array) -> tuple[float, ...]:
    west = south = far = f32(1e9)
    east = north = -far
    for k in range(east_m.size):
        away_m = f32(0) if places[k] == place else far
        west, south = lesser(west, east_m[k] + away_m), lesser(south, north_m[k] + away_m)
        east, north = greater(east, east_m[k] - away_m), greater(north, north_m[k] - away_m)
    return west, south, east, north


@cache
def _finisher(rule: Routing) -> Any:
    extend, loss_db, loss_after_db = compiled(rule)

    @helper
    def try_beam(
        routes: Routes, number: int, east_m: Array, north_m: Array, building: Array, work: Array, ends: Ends
    ) -> None:
        beam: Beam = beam_of(routes.obstacles, number)
        at, wall_db, size = work[0], work[1], east_m.size
        low, high, min_db, gate_to = f32(2), f32(-2), f32(np.inf), routes.obstacles.gate_to[number >> 1]
        for k in range(size):
            at[k] = bearing(beam, east_m[k], north_m[k])
            wall_db[k] = f32(0) if (building[k] == gate_to) & (gate_to >= 0) else f32(np.inf)
            low, high = lesser(low, at[k]), greater(high, at[k])
        slices, count = routes.slices[routes.slice_spans[number, 0] :], routes.slice_spans[number, 1]
        s = slice_at(slices, count, low)
        while s < count and slices[s]["start"] <= high:
            walls, start, end = walls_of(routes.obstacles, beam, slices, s), slices[s]["start"], slices[s + 1]["start"]
            for k in range(size):
                through_db = passage_db(walls, east_m[k] - beam.east_m, north_m[k] - beam.north_m, building[k])
                wall_db[k] = lesser(wall_db[k], through_db if (start <= at[k]) & (at[k] < end) else f32(np.inf))
            s += 1
        for k in range(size):
            min_db = lesser(min_db, wall_db[k])
        for slot in range(number * ARRIVALS_PER_BEAM, (number + 1) * ARRIVALS_PER_BEAM if min_db < np.inf else 0):
            if routes.arrivals[slot]["is_settled"]:
                _, east, north, before_m, first, second, walls_db = routes.arrivals[slot : slot + 1].view(f32)[:7]
                for k in range(size):
                    leg_east_m, leg_north_m = east_m[k] - beam.east_m, north_m[k] - beam.north_m
                    leg_m = math.sqrt(leg_east_m * leg_east_m + leg_north_m * leg_north_m)
                    turn_deg = turn_between_deg(east, north, leg_east_m, leg_north_m)
                    after = extend(first, second, turn_deg, leg_m, *routes.settings)
                    at[k] = loss_db(after[0], after[1], before_m + leg_m, *routes.settings) + walls_db + wall_db[k]
                for k in range(size):
                    new_db, old_db, holder, old_wall_db = at[k], ends.loss_db[k], ends.arrival[k], ends.wall_db[k]
                    wins = (new_db < old_db) | ((new_db == old_db) & (slot < holder))
                    ends.loss_db[k], ends.arrival[k] = new_db if wins else old_db, slot if wins else holder
                    ends.wall_db[k] = wall_db[k] if wins else old_wall_db

    @helper
    def may_gain(routes: Routes, number: int, box: tuple[float, ...], worst_db: float) -> bool:
        """False only if the beam improves on ``worst_db`` nowhere in the box."""
        beam, (west_m, south_m, east_m, north_m) = beam_of(routes.obstacles, number), box
        mid_east_m = f32(0.5) * (west_m + east_m) - beam.east_m
        mid_north_m = f32(0.5) * (south_m + north_m) - beam.north_m
        range_m = math.sqrt(mid_east_m * mid_east_m + mid_north_m * mid_north_m)
        radius_m = f32(0.5) * math.sqrt((east_m - west_m) ** 2 + (north_m - south_m) ** 2) + f32(0.01)
        leg_m = greater(range_m - radius_m, f32(0))
        half_angle_deg = f32(180 / math.pi) * radius_m / (leg_m + f32(1e-6))
        for slot in range(number * ARRIVALS_PER_BEAM, (number + 1) * ARRIVALS_PER_BEAM):
            arrival = routes.arrivals[slot]
            if arrival["is_settled"] and arrival["loss_db"] < worst_db:
                turn_deg = turn_between_deg(arrival["east"], arrival["north"], mid_east_m, mid_north_m)
                turn_deg = greater(turn_deg - half_angle_deg, f32(0))
                if loss_after_db(arrival, turn_deg, leg_m, routes.settings) < worst_db + f32(0.01):
                    return True
        return False

    @kernel
    def finish(
        routes: Routes,
        east_m: Array,
        north_m: Array,
        building: Array,
        marks: Array,
        work: Array,
        places: Array,
        out: Ends,
    ) -> None:
        """Try every beam that reaches the place of any point in a patch, on the whole patch."""
        for start in range(0, east_m.size, places.size):
            part = slice(start, start + places.size)
            easts_m, norths_m = east_m[part], north_m[part]
            ends = Ends(out.loss_db[part], out.arrival[part], out.wall_db[part])
            for k in range(easts_m.size):
                place = _place(routes.obstacles, easts_m[k], norths_m[k], building[start + k])
                places[k] = place if ends.loss_db[k] > -np.inf else -1
            for k in range(easts_m.size):
                place = places[k]
                if place < 0:
                    continue
                box, worst_db = _box_of(place, places, easts_m, norths_m), f32(np.inf)
                for number in routes.beams[routes.first_beam[place] : routes.first_beam[place + 1]]:
                    if marks[number] != start and may_gain(routes, number, box, worst_db):
                        marks[number], worst_db = start, f32(-np.inf)
                        try_beam(routes, number, easts_m, norths_m, building[part], work, ends)
                        for j in range(easts_m.size):
                            worst_db = greater(worst_db, ends.loss_db[j] if places[j] == place else f32(-np.inf))
                for j in range(easts_m.size):
                    places[j] = -1 if places[j] == place else places[j]

    named_after(rule.extend, try_beam, may_gain, finish)
    return finish
