"""Evenly spaced terrain profiles along the rays of a fan, for models that are evaluated a whole ray at a time.

Sample i of a ray lies i spacings from the mast. A receiver's *path* is its ray up to the sample nearest to it. Nothing
is interpolated between samples, because such a model may be discontinuous.
"""

import math
from collections.abc import Callable, Iterable
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i32, i64, kernel, u32, u64
from covmap._jit.extremes import greater, lesser
from covmap.geometry.culling import Antenna
from covmap.geometry.dem import Dem, elevation
from covmap.geometry.fan import Fan

_BATCH_SAMPLES = 100_000  # sampled at a time, so that they stay in the CPU's cache


class RayPaths(NamedTuple):
    """A path for each receiver, in order of ray and then of length. Ray r has ``first[r]`` to ``first[r + 1]``."""

    spacing_m: float
    east: Array  # by ray, its unit vector
    north: Array
    first: Array
    end: Array  # by path, its last sample, which is 1 or more
    receiver: Array  # by path
    path: Array  # by receiver; 0 for one that is out of reach


class Rays(NamedTuple):
    """Some rays with their ground. Ray r has the samples from ``first_sample[r]``, and the paths from ``first[r]``."""

    spacing_m: float
    east: Array
    north: Array
    first: Array
    end: Array  # by path, of all rays
    first_sample: Array
    ground_m: Array  # above sea level. The last known elevation is carried across a void.


def find_paths(
    fan: Fan, chunks: Iterable[tuple[slice, Array, Array, Array]], receivers: int, spacing_m: float
) -> RayPaths:
    """The paths to chunks of the receivers, each given with its rays' codes and its offsets east and north."""
    ray, end, in_reach = np.empty(receivers, i32), np.empty(receivers, i32), []
    for chunk, code, east_m, north_m in chunks:
        _nearest_samples(fan.ray_of_code, code, east_m, north_m, 1 / spacing_m, ray[chunk], end[chunk])
        in_reach.append((chunk, int(end[chunk].max())))
    listed = np.concatenate([np.arange(chunk.start, chunk.stop, dtype=i32) for chunk, _ in in_reach])
    by_end, first, path = np.empty_like(listed), np.zeros(fan.slope.size + 2, i32), np.zeros(receivers, i32)
    _counting_sort(listed, end, np.zeros(max(longest for _, longest in in_reach) + 3, i32), by_end)
    _counting_sort(by_end, ray, first, listed)
    _number(listed, end, by_end, path)
    return RayPaths(spacing_m, *_directions(fan), first[:-1], by_end, listed, path)


def _directions(fan: Fan) -> tuple[Array, Array]:
    """The east and north parts of each ray's unit vector."""
    heading = (1 + 1j * fan.slope.astype(np.float64)) * np.repeat([1, 1j, -1, -1j], np.diff(fan.first_ray))
    return heading.real / abs(heading), heading.imag / abs(heading)


def tabulate_paths(
    paths: RayPaths, dem: Dem | None, antenna: Antenna, rows: int, fill: Callable[[Rays, Array], None]
) -> Array:
    """A float32 table with a column for each path, whose first ``rows`` are written by ``fill(rays, table)``.

    One more row is 1 where the path crosses a void or leaves the DEM. With no DEM, the ground is at sea level.
    """
    table, first = np.zeros((rows + 1, paths.end.size), f32), paths.first
    first_sample = np.append(0, np.cumsum(np.where(np.diff(first), paths.end[first[1:] - 1] + 1, 0)))
    starts = np.flatnonzero(np.diff(first_sample[:-1] // _BATCH_SAMPLES, prepend=-1))
    for start, stop in pairwise([*starts, paths.east.size]):
        own, east, north = first_sample[start : stop + 1] - first_sample[start], paths.east, paths.north
        ground_m = np.zeros(own[-1], f32)
        rays = Rays(
            paths.spacing_m, east[start:stop], north[start:stop], first[start : stop + 1], paths.end, own, ground_m
        )
        if dem is not None:
            _sample(dem, antenna, rays, table[-1])
        fill(rays, table)
    return table


def at_receivers(paths: RayPaths, values: Array, chunk: slice) -> Array:
    """Values by path, for a chunk of the receivers."""
    out = np.empty(chunk.stop - chunk.start, f32)
    _take(values, paths.path[chunk], out)
    return out


@kernel
def _take(values: Array, index: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = values[u32(index[k])]


@kernel
def _nearest_samples(
    ray_of_code: Array, code: Array, east_m: Array, north_m: Array, per_m: float, ray: Array, end: Array
) -> None:
    for k in range(end.size):
        end[k] = greater(i32(math.sqrt(east_m[k] ** 2 + north_m[k] ** 2) * per_m + 0.5), 1)
    for k in range(ray.size):
        ray[k] = ray_of_code[u32(code[k])]


@kernel
def _counting_sort(items: Array, key: Array, first: Array, out: Array) -> None:
    """Sort ``items`` stably by ``key[item]``. ``first`` starts as zeros, and ends with where each key starts."""
    counts, places = first[2:], first[1:]
    for item in items:
        counts[u32(key[u32(item)])] += 1
    for k in range(1, first.size):
        first[k] += first[k - 1]
    for item in items:
        own = u32(key[u32(item)])
        out[u32(places[own])] = item
        places[own] += 1


@kernel
def _number(receiver: Array, end_by_receiver: Array, end: Array, path: Array) -> None:
    for k in range(receiver.size):
        end[k], path[u32(receiver[k])] = end_by_receiver[u32(receiver[k])], k


@helper
def _sample_cells(dem: Dem, x_m: float, y_m: float, east_m: float, north_m: float, out_m: Array) -> None:
    """Bilinear elevations at even steps from a point; NaN beside a void or an edge. Positions have 32 binary places."""
    values_m, (rows, columns) = dem.elevation_m, dem.elevation_m.shape
    column = i64((x_m - dem.x_m) / dem.width_m * 2.0**32) - (i64(dem.first_column) << 32)
    row = i64((dem.y_m - y_m) / dem.height_m * 2.0**32) - (i64(dem.first_row) << 32)
    across, down = i64(np.rint(east_m / dem.width_m * 2.0**32)), i64(np.rint(-north_m / dem.height_m * 2.0**32))
    for i in range(out_m.size):
        west, north, out_m[i] = u64(column >> 32), u64(row >> 32), np.nan
        if (west < u64(columns - 1)) & (north < u64(rows - 1)):
            east, south, share = west + u64(1), north + u64(1), f32(u32(column)) * f32(2.0**-32)
            upper_m = values_m[north, west] + share * (values_m[north, east] - values_m[north, west])
            lower_m = values_m[south, west] + share * (values_m[south, east] - values_m[south, west])
            out_m[i] = upper_m + f32(u32(row)) * f32(2.0**-32) * (lower_m - upper_m)
        column, row = column + across, row + down


@kernel(fastmath=("contract",))
def _sample(dem: Dem, antenna: Antenna, rays: Rays, crosses_void: Array) -> None:
    for ray in range(rays.east.size):
        ground_m = rays.ground_m[rays.first_sample[ray] : rays.first_sample[ray + 1]]
        east_m, north_m = rays.east[ray] * rays.spacing_m, rays.north[ray] * rays.spacing_m
        _sample_cells(dem, antenna.x_m, antenna.y_m, east_m, north_m, ground_m)
        ground_m[:1], first_void, unknown = antenna.ground_m, ground_m.size, i32(0)
        for i in range(ground_m.size):
            unknown = i32(unknown | i32(math.isnan(ground_m[i])))
        for i in range(1, ground_m.size if unknown else 0):
            if math.isnan(ground_m[i]):
                ground_m[i] = elevation(dem, antenna.x_m + i * east_m, antenna.y_m + i * north_m)
                if math.isnan(ground_m[i]):
                    ground_m[i], first_void = ground_m[i - 1], lesser(first_void, i)
        if first_void < ground_m.size:
            for path in range(rays.first[ray], rays.first[ray + 1]):
                crosses_void[path] = rays.end[path] >= first_void
