"""Terrain profiles along the rays of a fan, and tables of values along them.

A ray is sampled where it crosses the DEM's own rows or columns, so no crest falls between
samples. Each quantity is worked out for a receiver on each sample, and interpolated between them.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, OneOrEach, f32, helper, i32, i64, kernel, named_after, u32, u64
from covmap._jit.extremes import greater, lesser
from covmap._jit.simd import LANES, prefetch
from covmap._jit.translate import as_number, translate
from covmap.geometry.culling import Antenna
from covmap.geometry.dem import ANYWHERE, COLUMNS, ROWS, Dem, elevations_along
from covmap.geometry.fan import Fan, RayPositions, to_quadrant
from covmap.models.arguments import Profile

_LONGEST_STEP_PIXELS = 8
_RUN = 256  # receivers that are read together


class Profiles(NamedTuple):
    """Ray r has the samples from ``first[r]`` to ``first[r + 1]``. Its sample j is at u = start + j·step.

    Sample 0 is moved to the foot of the mast. Those before ``wanted[r]`` are nearer than any receiver.
    A SIMD vector may be read from any sample.
    """

    first: Array
    wanted: Array
    start_m: Array
    step_m: Array
    void_m: Array  # the u of the ray's first void
    range_m: Array
    ground_m: Array  # above the ground at the mast; NaN in voids

    def by_ray(self, values: OneOrEach) -> Array:
        """One number, or one for each ray, as an array by ray."""
        return np.full(self.wanted.size, values, f32)

    @property
    def longest(self) -> int:
        """The most samples that a ray has."""
        return int((self.first[1:] - self.first[:-1]).max())


def trace_profiles(dem: Dem, lattice: Dem, fan: Fan, antenna: Antenna, resolution_m: float) -> Profiles:
    """Sample ``dem`` on the rows or columns of ``lattice``, which is the DEM's grid or the clutter's."""
    start_m, step_m = np.empty((2, fan.slope.size))
    longest_m = _LONGEST_STEP_PIXELS * resolution_m
    steps_m = [cell_m / math.ceil(cell_m / longest_m - 1e-9) for cell_m in (lattice.width_m, lattice.height_m)]
    for quadrant in range(4):
        step = steps_m[quadrant % 2]
        offset_m = lattice.y_m - antenna.y_m if quadrant % 2 else lattice.x_m - antenna.x_m
        node_m = -offset_m if quadrant > 1 else offset_m
        rays = slice(fan.first_ray[quadrant], fan.first_ray[quadrant + 1])
        start_m[rays], step_m[rays] = (node_m + 0.75 * step) % step - 0.75 * step, step
    wanted = np.maximum((fan.near_m - start_m) / step_m - 1, 0).astype(np.int64)
    first = np.concatenate([[0], np.cumsum(((fan.far_m - start_m) / step_m).astype(np.int64) + 3)])
    samples = (np.empty(first[-1] + LANES, f32)[:-LANES] for _ in range(2))
    profiles = Profiles(first, wanted, start_m, step_m, np.empty(wanted.size, f32), *samples)
    columns = COLUMNS if lattice is dem and steps_m[0] == dem.width_m else ANYWHERE
    rows = ROWS if lattice is dem and steps_m[1] == dem.height_m else ANYWHERE
    _sample(dem, dem.elevation_m.reshape(-1), (columns, rows), fan, antenna, profiles)
    return profiles


def with_voids_filled(profiles: Profiles) -> Profiles:
    """The profiles with the last known elevation carried across each void."""
    if np.isinf(profiles.void_m).all():
        return profiles
    _carry_over_voids(profiles.ground_m, ground_m := np.empty_like(profiles.ground_m))
    return profiles._replace(ground_m=ground_m)


@kernel
def _carry_over_voids(ground_m: Array, out_m: Array) -> None:
    known_m = f32(0)
    for j in range(ground_m.size):
        out_m[j] = known_m = known_m if math.isnan(ground_m[j]) else ground_m[j]


@helper
def samples_of(profiles: Profiles, ray: int, table: Array) -> tuple[Array, Array, Array]:
    """A ray's ranges and elevations in metres, and its part of a table by sample."""
    first, last = profiles.first[ray], profiles.first[ray + 1]
    return profiles.range_m[first:last], profiles.ground_m[first:last], table[first:last]


def tabulate(function: Callable[..., float], at_mast: float, profiles: Profiles, *settings: Any) -> Array:
    """``function(profile, *settings)`` for a receiver on each sample, given the ray from the mast up to there.

    The sample at the mast has no profile, so it takes ``at_mast``; or, if that is NaN, the next sample's value.
    """
    out = np.zeros(profiles.range_m.size, f32)
    _tabulator(translate(function, f32))(profiles, tuple(f32(as_number(each)) for each in settings), out)
    out[profiles.first[:-1]] = out[profiles.first[:-1] + 1] if math.isnan(at_mast) else at_mast
    return out


@cache
def _tabulator(formula: Any) -> Any:
    @kernel
    def fill(profiles: Profiles, settings: tuple[float, ...], out: Array) -> None:
        for ray in range(profiles.wanted.size):
            range_m, ground_m, table = samples_of(profiles, ray, out)
            for j in range(greater(profiles.wanted[ray], 1), range_m.size):
                table[j] = formula(Profile(range_m[: j + 1], ground_m[: j + 1]), *settings)

    named_after(formula, fill)
    return fill


def read_table(row: int, profiles: Profiles, table: Array, ray_of_code: Array, positions: RayPositions) -> Array:
    """One row of a table by sample, interpolated at each receiver."""
    out = np.empty(positions.code.size, f32)
    _interpolate(profiles, ray_of_code, np.atleast_2d(table)[row], *positions, np.empty(_RUN, np.uint64), out)
    return out


def crosses_void(profiles: Profiles, ray_of_code: Array, positions: RayPositions) -> Array:
    out = np.zeros(positions.code.size, f32)
    if profiles.void_m.min() < np.inf:
        _beyond(profiles.void_m, ray_of_code, *positions, out)
    return out


@kernel
def _beyond(void_m: Array, ray_of_code: Array, code: Array, u_m: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = void_m[u32(ray_of_code[u32(code[k])])] < u_m[k]


@helper(inline=False)
def hold_over_voids(ground_m: Array, wanted: int, otherwise: float, table: Array) -> None:
    """Give a sample in a void the value of a neighbour with ground, for the receivers between the two."""
    for j in range(greater(wanted, 1), table.size):
        if math.isnan(ground_m[j]):
            if j + 1 < table.size and not math.isnan(ground_m[j + 1]):
                table[j] = table[j + 1]
            else:
                table[j] = otherwise if math.isnan(ground_m[j - 1]) or j == wanted else table[j - 1]


@kernel
def _sample(dem: Dem, nodes: Array, lines: tuple[int, int], fan: Fan, antenna: Antenna, out: Profiles) -> None:
    for quadrant in range(4):
        for ray in range(fan.first_ray[quadrant], fan.first_ray[quadrant + 1]):
            east, north = to_quadrant(-quadrant, 1.0, np.float64(fan.slope[ray]))
            range_m, ground_m, _ = samples_of(out, ray, out.ground_m)
            start_m, step_m, metres_per_u = out.start_m[ray], out.step_m[ray], math.sqrt(east * east + north * north)
            start, step = (antenna.x_m + start_m * east, antenna.y_m + start_m * north), (step_m * east, step_m * north)
            for j in range(range_m.size, 2 * range_m.size, LANES):
                prefetch(range_m, j)
                prefetch(ground_m, j)
            void = elevations_along(
                dem, nodes, start, step, lines[quadrant & 1], f32(antenna.ground_m), ground_m, range_m
            )
            for j in range(range_m.size):
                range_m[j] = f32(start_m * metres_per_u) + f32(i32(j)) * f32(step_m * metres_per_u)
            range_m[0] = ground_m[0] = 0.0
            out.void_m[ray] = start_m + void * step_m if void else np.inf


@kernel
def _interpolate(
    profiles: Profiles, ray_of_code: Array, table: Array, code: Array, u_m: Array, sample: Array, out: Array
) -> None:
    """The table is read in a loop of its own, so that the processor overlaps the loads of many receivers."""
    for start in range(u64(0), u64(code.size), u64(_RUN)):
        count = u64(lesser(_RUN, code.size - i64(start)))
        for k in range(count):
            ray = u32(ray_of_code[u32(code[start + k])])
            position = (u_m[start + k] - profiles.start_m[ray]) / profiles.step_m[ray]
            j = greater(i64(position), 0)
            sample[k], out[start + k] = profiles.first[ray] + j, position - j
            prefetch(table, sample[k])
        for k in range(count):
            near = table[sample[k]]
            out[start + k] = near + out[start + k] * (table[sample[k] + u64(1)] - near)
