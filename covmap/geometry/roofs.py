"""The buildings under each path: their mean height, and the spacing of their rows.

Each wall adds its exact crossing to the rays that it spans. Footprints are disjoint, so on a ray the
n-th way in and the n-th way out make one *pass* through a building. Running sums over the passes
then serve every receiver on the ray.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i64, kernel, u64
from covmap._jit.extremes import greater, lesser
from covmap._jit.simd import LANES, empty_rows, leading_lanes, load, load_columns, prefetch, store
from covmap.geometry import culling as cull
from covmap.geometry.culling import A_EAST, A_NORTH, B_EAST, B_NORTH, EAST, NORTH, RADIUS, CulledBuildings
from covmap.geometry.fan import Fan, RayPositions, next_ray, to_quadrant
from covmap.geometry.index import extent

# What `read_fields` gives. Heights are NaN with no building under the path, and the spacing with fewer
# than two rows. The ground under the roofs is measured from the ground at the mast.
FIELDS = (
    "path_roof_m",
    "roof_ground_m",
    "path_separation_m",
    "built_length_m",
    "last_roof_m",
    "default_height_on_path",
)
_CROSSING = np.dtype([("u_m", f32), ("ground_m", f32), ("entry", np.int32), ("outer", f32)])
# A stretch takes one cache line: the fields, the buildings at its two ends, and the fields without the one ahead.
_BEHIND, _AHEAD, _WITHOUT, _STRETCH_SIZE = 6, 7, 8, 16
_BIN_M = 32.0
_RUN = 512  # receivers that are read together
_NOTHING = -2  # neither a building nor the open air


class Roofs(NamedTuple):
    """Each ray is a run of stretches, from the middle of one pass to the middle of the next.

    A receiver is off its ray by a little, so the walls themselves would put some on the wrong side.
    """

    first_bin: Array  # by code (by ray, while tracing): where in `bins` the bin at u = 0 would be
    bins: Array  # the stretch at the start of each bin of u that holds receivers
    bins_per_m: float
    to_m: Array  # by stretch: the u of its end
    fields: Array  # the stretches' values, flat


def trace_roofs(culled: CulledBuildings, fan: Fan, ignored: Array, has_default_height: Array) -> Roofs:
    """Trace the roofs under each ray. ``ignored`` marks the culled buildings that the mast stands on."""
    rays, scratch = fan.slope.size, np.empty((len(culled.walls) + 1, 5), np.uint32)
    changes, quadrants = np.zeros(rays + 1, np.int64), [q for q in range(4) if fan.first_ray[q] < fan.first_ray[q + 1]]
    spans = {q: scratch[: _span(culled, fan, q, ignored, scratch, changes)].copy() for q in quadrants}
    first = np.concatenate([[0], changes[:-1].cumsum().cumsum()])
    crossings, filled = np.empty((2, first[-1]), _CROSSING), np.array([first, first])
    for quadrant, own in spans.items():
        _cross(culled, fan, quadrant, own, filled, crossings)
    room = first[-1] + rays
    bins_per_m = f32(1 / max(_BIN_M, fan.far_m.max() / 512))
    near, far = ((m * bins_per_m).astype(np.int64) for m in (fan.near_m, fan.far_m))
    ends = np.cumsum(far + 1 - near)
    tables = np.empty(room + LANES, f32), empty_rows(1, room * _STRETCH_SIZE)[0]
    roofs = Roofs((ends - far - 1).astype(np.int32), np.zeros(ends[-1] + 1, np.uint32), bins_per_m, *tables)
    seen, by_code = np.full(culled.building.size, -1, np.int32), np.empty(fan.ray_of_code.size, np.int32)
    _accumulate(culled, fan, has_default_height, first, crossings, seen, roofs, by_code)
    return roofs._replace(first_bin=by_code)


def read_fields(roofs: Roofs, positions: RayPositions, building: Array) -> list[Array]:
    """Each receiver's `FIELDS`, without the ``building`` that it is in."""
    out = empty_rows(len(FIELDS), building.size)
    _read(roofs, *positions, building, np.zeros(_RUN, np.uint32), np.empty(2 * _RUN, f32), out)
    return list(out[:, : building.size])


@kernel
def _span(culled: CulledBuildings, fan: Fan, quadrant: int, ignored: Array, spans: Array, changes: Array) -> int:
    """List and count the walls that a quadrant's rays cross. ``changes`` gets the passes gained at each ray."""
    first_ray, last_ray, count = fan.first_ray[quadrant], fan.first_ray[quadrant + 1], 0
    far_m, right, left = (extent(fan.far_m[first_ray:last_ray])[1], fan.slope[first_ray], fan.slope[last_ray - 1])
    for v in range(culled.building.size):
        u_m, v_m = to_quadrant(quadrant, culled.discs[EAST, v], culled.discs[NORTH, v])
        radius_m = culled.discs[RADIUS, v]
        aside_m = greater(right * u_m - v_m, v_m - left * u_m)  # at most √2 times the distance from the rays
        if ignored[v] | (u_m - radius_m > far_m) | (u_m + radius_m < 0) | (aside_m > 1.5 * radius_m):
            continue
        for w in range(culled.first_wall[v], culled.first_wall[v + 1]):
            wall, span = culled.walls[w], spans[count]
            a_u_m, a_v_m = to_quadrant(quadrant, wall[A_EAST], wall[A_NORTH])
            b_u_m, b_v_m = to_quadrant(quadrant, wall[B_EAST], wall[B_NORTH])
            if (a_u_m > 0) | (b_u_m > 0):
                first = next_ray(fan, quadrant, a_v_m / a_u_m if a_u_m > 0 else f32(-2))
                last = next_ray(fan, quadrant, b_v_m / b_u_m if b_u_m > 0 else f32(2))
                # Rounding can turn a wall seen end-on round. Following it keeps the ways in and out paired.
                leaving = (wall[cull.IS_EXIT] > 0) != (last < first)
                span[0], span[1], span[2], span[3], span[4] = (lesser(first, last), greater(first, last), leaving, w, v)
                changes[span[0]] += leaving
                changes[span[1]] -= leaving
                count += first != last
    return count


@kernel
def _cross(culled: CulledBuildings, fan: Fan, quadrant: int, spans: Array, cursor: Array, crossings: Array) -> None:
    slope = fan.slope
    for k in range(len(spans)):
        span = spans[k]
        wall, filled, side = culled.walls[span[3]], cursor[span[2]], crossings[span[2]]
        a_u_m = to_quadrant(quadrant, wall[A_EAST], wall[A_NORTH])[0]
        b_u_m = to_quadrant(quadrant, wall[B_EAST], wall[B_NORTH])[0]
        run_u_m, run_v_m = to_quadrant(quadrant, wall[cull.RUN_EAST], wall[cull.RUN_NORTH])
        near_m, far_m = lesser(a_u_m, b_u_m), greater(a_u_m, b_u_m)
        sweep, ground_m, outer, entry = wall[cull.SWEEP], wall[cull.GROUND], wall[cull.IS_OUTER], span[4]
        for ray in range(np.uint64(span[0]), np.uint64(span[1])):
            u_m = sweep / greater(run_v_m - slope[ray] * run_u_m, f32(1e-20))
            place, filled[ray] = filled[ray], filled[ray] + 1
            crossing = side[np.uint64(lesser(place, side.size - 1))]
            prefetch(side, place + 4)
            crossing["u_m"] = lesser(greater(u_m, near_m), far_m)
            crossing["ground_m"], crossing["entry"], crossing["outer"] = ground_m, entry, outer


@helper
def _sort(crossings: Array) -> None:
    """Insertion sort, which is fast here since the culled buildings are already in order of range."""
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
    has_default_height: float
    rows: float
    first_start_m: float
    first_middle_m: float  # of the first row
    row_start_m: float  # of the latest row
    row_end_m: float


@helper
def _no_sums() -> _Sums:
    zero = f32(0)
    return _Sums(zero, zero, zero, f32(np.nan), zero, zero, zero, zero, zero, zero)


@helper
def _with_pass(sums: _Sums, culled: CulledBuildings, has_default_height: Array, way_in: Any, way_out: Any) -> _Sums:
    start_m, end_m, v = way_in["u_m"], way_out["u_m"], np.uint32(way_in["entry"])
    length_m = greater(end_m - start_m, f32(1e-6))
    new_row = (way_in["outer"] > 0) | (sums.rows == 0)
    rows, row_start_m = sums.rows + f32(new_row), start_m if new_row else sums.row_start_m
    return _Sums(
        sums.length_m + length_m,
        sums.height_m2 + length_m * culled.height_m[v],
        sums.ground_m2 + length_m * f32(0.5) * (way_in["ground_m"] + way_out["ground_m"]),
        culled.height_m[v],
        greater(sums.has_default_height, f32(has_default_height[v])),
        rows,
        start_m if sums.rows == 0 else sums.first_start_m,
        f32(0.5) * (row_start_m + end_m) if rows == 1 else sums.first_middle_m,
        row_start_m,
        end_m,
    )


@helper
def _record(sums: _Sums, metres_per_u: float, fields: Array, start: int) -> None:
    span_m, k = f32(0.5) * (sums.row_start_m + sums.row_end_m) - sums.first_middle_m, u64(start)
    fields[k], fields[k + u64(1)] = sums.height_m2 / sums.length_m, sums.ground_m2 / sums.length_m
    fields[k + u64(2)] = span_m * metres_per_u / (sums.rows - f32(1)) if sums.rows > 1 else f32(np.nan)
    fields[k + u64(3)] = (sums.row_end_m - sums.first_start_m) * metres_per_u
    fields[k + u64(4)], fields[k + u64(5)] = sums.last_roof_m, sums.has_default_height


@kernel
def _accumulate(
    culled: CulledBuildings,
    fan: Fan,
    defaulted: Array,
    first: Array,
    crossings: Array,
    seen: Array,
    out: Roofs,
    by_code: Array,
) -> None:
    """Write the stretches that each ray's receivers can lie on, and fill ``by_code`` from ``out.first_bin``."""
    count = 0
    for ray in range(u64(fan.slope.size)):
        passes = slice(first[ray], first[ray + u64(1)])
        ways_in, ways_out, sums, p = crossings[0, passes], crossings[1, passes], _no_sums(), u64(0)
        _sort(ways_in)
        _sort(ways_out)
        size, near_m, far_m = u64(ways_in.size), fan.near_m[ray], fan.far_m[ray]
        while p + u64(1) < size and ways_out[p + u64(1)]["u_m"] < near_m:  # the passes before any receiver
            seen[np.uint32(ways_in[p]["entry"])] = ray
            sums, p = _with_pass(sums, culled, defaulted, ways_in[p], ways_out[p]), p + u64(1)
        metres_per_u, from_m, behind = f32(math.sqrt(1.0 + fan.slope[ray] ** 2)), f32(-1e6), np.int32(_NOTHING)
        previous, without = np.uint32(0xFFFFFFFF), sums
        while p < size and from_m <= far_m:
            v, middle_m = np.uint32(ways_in[p]["entry"]), f32(0.5) * (ways_in[p]["u_m"] + ways_out[p]["u_m"])
            if seen[v] != i64(ray):
                without = sums
            elif v != previous:
                without = _no_sums()
                for earlier in range(p):
                    if ways_in[earlier]["entry"] != v:
                        without = _with_pass(without, culled, defaulted, ways_in[earlier], ways_out[earlier])
            _stretch(out, fan, ray, count, from_m, middle_m, behind, culled.building[v])
            _record(sums, metres_per_u, out.fields, count * _STRETCH_SIZE)
            _record(without, metres_per_u, out.fields, count * _STRETCH_SIZE + _WITHOUT)
            from_m, behind, count, previous, seen[v] = middle_m, culled.building[v], count + 1, v, ray
            sums, p = _with_pass(sums, culled, defaulted, ways_in[p], ways_out[p]), p + u64(1)
        _stretch(out, fan, ray, count, from_m, f32(np.inf), behind, np.int32(_NOTHING))
        _record(sums, metres_per_u, out.fields, count * _STRETCH_SIZE)
        count += 1
    latest = np.uint32(0)
    for k in range(out.bins.size):
        out.bins[k] = latest = greater(latest, out.bins[k])
    for code in range(fan.ray_of_code.size):
        by_code[code] = out.first_bin[lesser(np.uint32(fan.ray_of_code[code]), np.uint32(fan.slope.size - 1))]


@helper
def _stretch(out: Roofs, fan: Fan, ray: int, s: int, from_m: float, to_m: float, behind: int, ahead: int) -> None:
    """Write stretch s, and enter it in the first bin that lies wholly beyond its start."""
    line = u64(s * _STRETCH_SIZE)
    out.to_m[u64(s)], out.fields[line + u64(_BEHIND)], out.fields[line + u64(_AHEAD)] = to_m, behind, ahead
    first = greater(int(from_m * out.bins_per_m) + 1, int(fan.near_m[ray] * out.bins_per_m))
    out.bins[u64(out.first_bin[ray] + lesser(first, int(fan.far_m[ray] * out.bins_per_m) + 1))] = s


@kernel
def _read(roofs: Roofs, code: Array, u_m: Array, building: Array, found: Array, ends: Array, out: Array) -> None:
    """Each step has its own short loop, so that the processor overlaps the loads of many receivers."""
    for start in range(u64(0), u64(code.size), u64(_RUN)):
        count = u64(lesser(_RUN, code.size - i64(start)))
        for k in range(count):
            first_bin = roofs.first_bin[np.uint32(code[start + k])]
            found[k] = roofs.bins[u64(first_bin + np.int32(u_m[start + k] * roofs.bins_per_m))]
        unfinished = True
        while unfinished:
            all_passed = u64(0)
            for k in range(count):
                passed = leading_lanes(load(roofs.to_m, found[k]) < u_m[start + k])
                found[k], all_passed = found[k] + passed, all_passed | passed
                prefetch(roofs.fields, u64(found[k]) * u64(_STRETCH_SIZE))
            unfinished = all_passed >= LANES
        for k in range(count):
            found[k] *= _STRETCH_SIZE
        for k in range(0, i64(count), LANES):
            columns = load_columns(roofs.fields, found[k:])
            store(ends, k, columns[_BEHIND])
            store(ends, _RUN + k, columns[_AHEAD])
            ahead = i64(start) + k + _RUN
            prefetch(building, ahead)
            prefetch(code, ahead)
            prefetch(u_m, ahead)
            for field in range(_BEHIND):
                prefetch(out, field * out.shape[1] + i64(start) + k)
        for k in range(count):
            own = f32(building[start + k])
            shift = _WITHOUT if ends[u64(_RUN) + k] == own else (-_WITHOUT if ends[k] == own else 0)
            found[k] = np.int32(found[k]) + np.int32(shift)
        for k in range(0, i64(count), LANES):
            columns = load_columns(roofs.fields, found[k:])
            for field in range(_BEHIND):
                store(out, field * out.shape[1] + i64(start) + k, columns[field])
