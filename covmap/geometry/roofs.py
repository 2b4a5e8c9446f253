"""The buildings under each path: their mean height, and the spacing of their rows.

Each wall adds its exact crossing to the rays that it spans. Footprints are disjoint, so on a ray the
n-th way in and the n-th way out make one *pass* through a building. Running sums over the passes
then serve every receiver on the ray.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy import float32 as f32

from covmap._jit import Array, helper, kernel
from covmap.geometry.fan import Fan, Spots, to_quadrant, wedge_rays
from covmap.geometry.view import (
    A_EAST,
    A_NORTH,
    B_EAST,
    B_NORTH,
    GROUND,
    IS_EXIT,
    IS_OUTER,
    RUN_EAST,
    RUN_NORTH,
    SWEEP,
    View,
)

# What `roofs_at` returns. Heights are NaN with no building under the path, and the spacing with fewer
# than two rows. The ground under the roofs is measured from the ground at the mast.
FIELDS = (
    "path_roof_m",
    "roof_ground_m",
    "path_separation_m",
    "built_length_m",
    "last_roof_m",
    "guessed_roofs",
)
_CROSSING = np.dtype([("u_m", f32), ("ground_m", f32), ("entry", np.int32), ("outer", f32)])
_MIDDLE, _BUILDING = 6, 7


class Roofs(NamedTuple):
    """Ray r has the passes from ``first[r]`` up to ``first[r + 1] - 1``, and then a closing record.

    ``records[p, 0]`` holds the `FIELDS` before pass p, then its middle and its building.
    ``records[p, 1]`` holds them before it too, but as if its building were absent.
    """

    first: Array
    cursor: Array
    records: Array


def trace_roofs(view: View, fan: Fan, ignored: Array, guessed: Array) -> Roofs:
    """``ignored`` marks the entries of the view that the mast stands on; ``guessed`` the default heights."""
    rays = fan.slope.size
    spans = np.empty((len(view.walls), 3), np.int32)
    first = np.zeros(rays + 1, np.int64)
    cursor = np.empty((2, rays), np.int64)
    records = []
    for wedge in range(len(fan.wedges)):
        passes = np.zeros(rays + 1, np.int64)
        _span(view, fan, wedge, ignored, spans, passes)
        start = np.cumsum(np.cumsum(passes))
        cursor[:] = start[:-1] - np.cumsum(passes)[:-1]
        crossings = np.empty((2, start[-1]), _CROSSING)
        _cross(view, fan, wedge, spans, cursor, crossings)
        room = np.empty((start[-1] + rays, 2, 8), f32)
        seen = np.full(view.building.size, -1, np.int32)
        records.append(room[: _accumulate(view, fan, wedge, guessed, start, crossings, seen, first, room)])
    return Roofs(first, first[:-1].copy(), records[0] if len(records) == 1 else np.concatenate(records))


def roofs_at(roofs: Roofs, fan: Fan, spots: Spots, building: Array) -> dict[str, Array]:
    """The `FIELDS` for receivers, each without the ``building`` that it is in."""
    out = np.empty((len(FIELDS), building.size + 80), f32)  # the padding keeps rows in separate cache sets
    _read(roofs, fan.ray_of_code, *spots, building, out)
    return dict(zip(FIELDS, out[:, : building.size], strict=True))


@helper
def _next_ray(fan: Fan, wedge: int, u_m: float, v_m: float, behind: int) -> int:
    """The first ray anticlockwise of a corner. ``behind`` is the side for one outside the half plane."""
    density = fan.wedges[wedge, 1]
    step = v_m / u_m * density if u_m > 0 else behind * 2.0 * density
    return fan.ray_of_code[fan.wedges[wedge, 2] + int(min(max(np.floor(step) + 1, -density), density + 1))]


@kernel
def _span(view: View, fan: Fan, wedge: int, ignored: Array, spans: Array, passes: Array) -> None:
    """Find each wall's rays and whether they leave by it. ``passes`` gets the change from ray to ray."""
    quadrant = fan.wedges[wedge, 0]
    for v in range(view.building.size):
        for w in range(view.first_wall[v], view.first_wall[v + 1]):
            wall, first, last = view.walls[w], 0, 0
            a_u_m, a_v_m = to_quadrant(quadrant, wall[A_EAST], wall[A_NORTH])
            b_u_m, b_v_m = to_quadrant(quadrant, wall[B_EAST], wall[B_NORTH])
            if (a_u_m > 0 or b_u_m > 0) and not ignored[v]:
                first, last = _next_ray(fan, wedge, a_u_m, a_v_m, -1), _next_ray(fan, wedge, b_u_m, b_v_m, 1)
            # Rounding can turn a wall seen end-on round. Following it keeps the ways in and out paired.
            leaving = (wall[IS_EXIT] > 0) != (last < first)
            spans[w, 0], spans[w, 1], spans[w, 2] = min(first, last), max(first, last), leaving
            passes[spans[w, 0]] += leaving
            passes[spans[w, 1]] -= leaving


@kernel
def _cross(view: View, fan: Fan, wedge: int, spans: Array, cursor: Array, crossings: Array) -> None:
    quadrant = fan.wedges[wedge, 0]
    for v in range(view.building.size):
        for w in range(view.first_wall[v], view.first_wall[v + 1]):
            if spans[w, 0] == spans[w, 1]:
                continue
            wall, filled, side = view.walls[w], cursor[spans[w, 2]], crossings[spans[w, 2]]
            a_u_m, b_u_m = (
                to_quadrant(quadrant, wall[A_EAST], wall[A_NORTH])[0],
                to_quadrant(quadrant, wall[B_EAST], wall[B_NORTH])[0],
            )
            run_u_m, run_v_m = to_quadrant(quadrant, wall[RUN_EAST], wall[RUN_NORTH])
            near_m, far_m = min(a_u_m, b_u_m), max(a_u_m, b_u_m)
            sweep, ground_m, outer = wall[SWEEP], wall[GROUND], wall[IS_OUTER]
            for ray in range(np.uint32(spans[w, 0]), np.uint32(spans[w, 1])):
                u_m = sweep / (run_v_m - fan.slope[ray] * run_u_m)
                crossing = side[min(np.uint64(filled[ray]), np.uint64(side.size - 1))]
                crossing["u_m"] = min(u_m, far_m) if u_m > near_m else near_m
                crossing["ground_m"], crossing["entry"], crossing["outer"] = ground_m, v, outer
                filled[ray] += 1


@helper
def _sort(crossings: Array) -> None:
    """Insertion sort: the view lists buildings by range, so there is little to do."""
    for k in range(1, crossings.size):
        if crossings[k]["u_m"] < crossings[k - 1]["u_m"]:
            moved = crossings[k]
            u_m, ground_m, entry, outer = moved["u_m"], moved["ground_m"], moved["entry"], moved["outer"]
            while k > 0 and crossings[k - 1]["u_m"] > u_m:
                crossings[k] = crossings[k - 1]
                k -= 1
            moved = crossings[k]
            moved["u_m"], moved["ground_m"], moved["entry"], moved["outer"] = u_m, ground_m, entry, outer


class _Sums(NamedTuple):
    length_m: float
    height_m2: float
    ground_m2: float
    last_roof_m: float
    guessed: float
    rows: float
    first_middle_m: float  # of the first row
    row_start_m: float  # of the latest row
    row_end_m: float


@helper
def _no_sums() -> _Sums:
    zero = f32(0)
    return _Sums(zero, zero, zero, f32(np.nan), zero, zero, zero, zero, zero)


@helper
def _with_pass(sums: _Sums, view: View, guessed: Array, way_in: Array, way_out: Array) -> _Sums:
    start_m, end_m, v = way_in["u_m"], way_out["u_m"], np.uint32(way_in["entry"])
    length_m = max(end_m - start_m, f32(1e-6))
    new_row = (way_in["outer"] > 0) | (sums.rows == 0)
    rows, row_start_m = sums.rows + f32(new_row), start_m if new_row else sums.row_start_m
    return _Sums(
        sums.length_m + length_m,
        sums.height_m2 + length_m * view.height_m[v],
        sums.ground_m2 + length_m * f32(0.5) * (way_in["ground_m"] + way_out["ground_m"]),
        view.height_m[v],
        max(sums.guessed, f32(guessed[v])),
        rows,
        f32(0.5) * (row_start_m + end_m) if rows == 1 else sums.first_middle_m,
        row_start_m,
        end_m,
    )


@helper
def _record(sums: _Sums, metres_per_u: float, out: Array) -> None:
    span_m = f32(0.5) * (sums.row_start_m + sums.row_end_m) - sums.first_middle_m
    out[0], out[1] = sums.height_m2 / sums.length_m, sums.ground_m2 / sums.length_m
    out[2] = span_m * metres_per_u / (sums.rows - f32(1)) if sums.rows > 1 else f32(np.nan)
    out[3], out[4], out[5] = sums.length_m * metres_per_u, sums.last_roof_m, sums.guessed


@kernel
def _accumulate(
    view: View,
    fan: Fan,
    wedge: int,
    guessed: Array,
    start: Array,
    crossings: Array,
    seen: Array,
    first: Array,
    out: Array,
) -> int:
    """Write the records that the wedge's receivers can ask for, and return their number."""
    count = 0
    for ray in range(*wedge_rays(fan, wedge)):
        begin = start[ray - 1] if ray else 0
        ways_in, ways_out = crossings[0, begin : start[ray]], crossings[1, begin : start[ray]]
        _sort(ways_in)
        _sort(ways_out)
        metres_per_u, written = f32(math.sqrt(1.0 + fan.slope[ray] ** 2)), count
        sums = without = _no_sums()
        previous, whole = -1, True  # whole: `without` lacks every earlier pass through this building
        for p in range(ways_in.size):
            v, middle_m = ways_in[p]["entry"], f32(0.5) * (ways_in[p]["u_m"] + ways_out[p]["u_m"])
            if v != previous:
                without, whole = sums, seen[v] != ray
            previous, seen[v] = v, ray
            if p + 1 == ways_in.size or ways_out[p + 1]["u_m"] >= fan.near_m[ray]:
                if not whole:
                    without, whole = _no_sums(), True
                    for earlier in range(p):
                        if ways_in[earlier]["entry"] != v:
                            without = _with_pass(without, view, guessed, ways_in[earlier], ways_out[earlier])
                _record(sums, metres_per_u, out[count, 0])
                _record(without, metres_per_u, out[count, 1])
                out[count, 0, _MIDDLE], out[count, 0, _BUILDING] = middle_m, view.building[v]
                count += 1
                if middle_m > fan.far_m[ray]:
                    break
            sums = _with_pass(sums, view, guessed, ways_in[p], ways_out[p])
        _record(sums, metres_per_u, out[count, 0])
        out[count, 0, _MIDDLE], out[count, 0, _BUILDING] = np.inf, -2
        count += 1
        first[ray + 1] = first[ray] + count - written
    return count


@kernel
def _read(roofs: Roofs, ray_of_code: Array, code: Array, u_m: Array, building: Array, out: Array) -> None:
    """A receiver is off its ray by up to half a pixel, so it goes by the middles of passes, not the walls."""
    records = roofs.records
    for k in range(code.size):
        ray = np.uint32(ray_of_code[np.uint32(code[k])])
        p, first = np.uint64(roofs.cursor[ray]), np.uint64(roofs.first[ray])
        one = np.uint64(1)
        while records[p, 0, _MIDDLE] < u_m[k]:
            p += one
        while (p > first) & (records[p - np.uint64(p > first), 0, _MIDDLE] >= u_m[k]):
            p -= one
        roofs.cursor[ray] = p
        own, before = f32(building[k]), p - np.uint64(p > first)
        in_next, in_last = records[p, 0, _BUILDING] == own, records[before, 0, _BUILDING] == own
        record = records[p - (p - before) * np.uint64(in_last > in_next), np.uint64(in_next | in_last)]
        for field in range(_MIDDLE):
            out[field, k] = record[field]
