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
from covmap._jit.extremes import greater, lesser
from covmap.geometry.fan import Fan, Spots, to_quadrant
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

# What `read_field` can give. Heights are NaN with no building under the path, and the spacing with fewer
# than two rows. The ground under the roofs is measured from the ground at the mast.
FIELDS = (
    "path_roof_m",
    "roof_ground_m",
    "path_separation_m",
    "built_length_m",
    "last_roof_m",
    "guessed_roofs",
)
_FIELD_COUNT = len(FIELDS)
_CROSSING = np.dtype([("u_m", f32), ("ground_m", f32), ("entry", np.int32), ("outer", f32)])
_STRETCH = np.dtype([("from_m", f32), ("to_m", f32), ("behind", np.int32), ("ahead", np.int32)])
_NOTHING = -2  # neither a building nor the open air


class Roofs(NamedTuple):
    """Each ray is a run of stretches, from the middle of one pass to the middle of the next.

    A receiver is off its ray by up to half a pixel, so the walls themselves would put some on the wrong side.
    """

    cursor: Array  # by ray: the stretch that was last asked for
    stretches: Array
    fields: Array  # [stretch, 0]: the `FIELDS` there. [stretch, 1]: the same, without the building ahead.


def trace_roofs(view: View, fan: Fan, ignored: Array, guessed: Array) -> Roofs:
    """``ignored`` marks the entries of the view that the mast stands on; ``guessed`` the default heights."""
    rays, spans = fan.slope.size, np.empty((len(fan.wedges), len(view.walls), 3), np.int32)
    changes = np.zeros(rays + 1, np.int64)
    for wedge in range(len(fan.wedges)):
        _span(view, fan, wedge, ignored, spans[wedge], changes)
    first = np.concatenate([[0], np.cumsum(np.cumsum(changes[:-1]))])
    crossings, filled = np.empty((2, first[-1]), _CROSSING), np.stack([first, first])
    for wedge in range(len(fan.wedges)):
        _cross(view, fan, wedge, spans[wedge], filled, crossings)
    room = first[-1] + rays
    roofs = Roofs(np.empty(rays, np.uint32), np.empty(room, _STRETCH), np.empty((room, 2, len(FIELDS)), f32))
    _accumulate(view, fan, guessed, first, crossings, np.full(view.building.size, -1, np.int32), roofs)
    return roofs


def find_stretches(roofs: Roofs, fan: Fan, spots: Spots, building: Array) -> Array:
    """For `read_field`: where each receiver's values are, without the ``building`` that it is in."""
    found = np.empty(building.size, np.uint32)
    _find(roofs, fan.ray_of_code, *spots, building, found)
    return found


def read_field(roofs: Roofs, found: Array, name: str) -> Array:
    values = np.empty(found.size, f32)
    _gather(roofs.fields.reshape(-1)[FIELDS.index(name) :], found, values)
    return values


@helper
def _next_ray(fan: Fan, wedge: int, u_m: float, v_m: float, behind: int) -> int:
    """The first ray anticlockwise of a corner. ``behind`` is the side for one outside the half plane."""
    density = fan.wedges[wedge, 1]
    step = v_m / u_m * density if u_m > 0 else behind * 2.0 * density
    return fan.ray_of_code[
        fan.wedges[wedge, 2] + int(lesser(greater(np.floor(step) + 1, -density), density + 1))
    ]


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
            spans[w, 0], spans[w, 1], spans[w, 2] = lesser(first, last), greater(first, last), leaving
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
            near_m, far_m = lesser(a_u_m, b_u_m), greater(a_u_m, b_u_m)
            sweep, ground_m, outer = wall[SWEEP], wall[GROUND], wall[IS_OUTER]
            for ray in range(np.uint32(spans[w, 0]), np.uint32(spans[w, 1])):
                u_m = sweep / (run_v_m - fan.slope[ray] * run_u_m)
                crossing = side[lesser(np.uint64(filled[ray]), np.uint64(side.size - 1))]
                crossing["u_m"] = lesser(u_m, far_m) if u_m > near_m else near_m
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
    length_m = greater(end_m - start_m, f32(1e-6))
    new_row = (way_in["outer"] > 0) | (sums.rows == 0)
    rows, row_start_m = sums.rows + f32(new_row), start_m if new_row else sums.row_start_m
    return _Sums(
        sums.length_m + length_m,
        sums.height_m2 + length_m * view.height_m[v],
        sums.ground_m2 + length_m * f32(0.5) * (way_in["ground_m"] + way_out["ground_m"]),
        view.height_m[v],
        greater(sums.guessed, f32(guessed[v])),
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
    view: View, fan: Fan, guessed: Array, first: Array, crossings: Array, seen: Array, out: Roofs
) -> None:
    """Write the stretches that each ray's receivers can lie on."""
    count = 0
    for ray in range(fan.slope.size):
        ways_in, ways_out = (
            crossings[0, first[ray] : first[ray + 1]],
            crossings[1, first[ray] : first[ray + 1]],
        )
        _sort(ways_in)
        _sort(ways_out)
        metres_per_u, out.cursor[ray] = f32(math.sqrt(1.0 + fan.slope[ray] ** 2)), count
        from_m, behind = f32(-np.inf), np.int32(_NOTHING)
        sums = without = _no_sums()
        previous, whole = -1, True  # whole: `without` lacks every earlier pass through this building
        for p in range(ways_in.size + 1):
            if p == ways_in.size or from_m > fan.far_m[ray]:
                _stretch(out.stretches[count], from_m, f32(np.inf), behind, np.int32(_NOTHING))
                _record(sums, metres_per_u, out.fields[count, 0])
                count += 1
                break
            v = ways_in[p]["entry"]
            if v != previous:
                without, whole = sums, seen[v] != ray
            previous, seen[v] = v, ray
            if p + 1 == ways_in.size or ways_out[p + 1]["u_m"] >= fan.near_m[ray]:
                if not whole:
                    without, whole = _no_sums(), True
                    for earlier in range(p):
                        if ways_in[earlier]["entry"] != v:
                            without = _with_pass(without, view, guessed, ways_in[earlier], ways_out[earlier])
                middle_m = f32(0.5) * (ways_in[p]["u_m"] + ways_out[p]["u_m"])
                _stretch(out.stretches[count], from_m, middle_m, behind, view.building[v])
                _record(sums, metres_per_u, out.fields[count, 0])
                _record(without, metres_per_u, out.fields[count, 1])
                from_m, behind, count = middle_m, view.building[v], count + 1
            sums = _with_pass(sums, view, guessed, ways_in[p], ways_out[p])


@helper
def _stretch(out: Array, from_m: float, to_m: float, behind: int, ahead: int) -> None:
    out["from_m"], out["to_m"], out["behind"], out["ahead"] = from_m, to_m, behind, ahead


@kernel
def _find(roofs: Roofs, ray_of_code: Array, code: Array, u_m: Array, building: Array, out: Array) -> None:
    stretches = roofs.stretches
    for k in range(code.size):
        ray, here_m = np.uint32(ray_of_code[np.uint32(code[k])]), u_m[k]
        s = roofs.cursor[ray]
        s = np.uint32(
            s + np.uint32(stretches[s]["to_m"] < here_m) - np.uint32(stretches[s]["from_m"] >= here_m)
        )
        while (stretches[s]["to_m"] < here_m) | (stretches[s]["from_m"] >= here_m):  # seldom: a branch costs
            s = np.uint32(s + 1 if stretches[s]["to_m"] < here_m else s - 1)
        roofs.cursor[ray] = s
        ahead, behind = stretches[s]["ahead"] == building[k], stretches[s]["behind"] == building[k]
        out[k] = (2 * np.int64(s) + ahead - (behind > ahead)) * _FIELD_COUNT


@kernel
def _gather(values: Array, found: Array, out: Array) -> None:
    for k in range(found.size):
        out[k] = values[found[k]]
