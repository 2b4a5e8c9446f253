"""Terrain profiles along the rays of a fan, and tables of values along them.

A ray is sampled where it crosses the DEM's own rows or columns, so no crest falls between
samples. Each quantity is worked out for a receiver on each sample, and interpolated between them.
"""

import math
from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, kernel, named_after
from covmap._jit.extremes import greater, lesser
from covmap._jit.translate import as_number, translate
from covmap.geometry.culling import Antenna
from covmap.geometry.dem import Dem, elevation
from covmap.geometry.fan import Fan, RayPositions, to_quadrant, wedge_rays
from covmap.models.arguments import Profile

_LONGEST_STEP_PIXELS = 8


class Profiles(NamedTuple):
    """Ray r has the samples from ``first[r]`` to ``first[r + 1]``. Its sample j is at u = start + j·step.

    Sample 0 is moved to the foot of the mast. Those before ``wanted[r]`` are nearer than any receiver.
    """

    first: Array
    wanted: Array
    start_m: Array
    step_m: Array
    void_m: Array  # the u of the ray's first void
    range_m: Array
    ground_m: Array  # above the ground at the mast; NaN in voids


def trace_profiles(dem: Dem, lattice: Dem, fan: Fan, antenna: Antenna, resolution_m: float) -> Profiles:
    """Sample ``dem`` on the rows or columns of ``lattice``, which is the DEM's grid or the clutter's."""
    start_m, step_m = np.empty((2, fan.slope.size))
    for quadrant, density, middle in fan.wedges:
        cell_m = lattice.height_m if quadrant % 2 else lattice.width_m
        step = cell_m / math.ceil(cell_m / (_LONGEST_STEP_PIXELS * resolution_m) - 1e-9)
        offset_m = lattice.y_m - antenna.y_m if quadrant % 2 else lattice.x_m - antenna.x_m
        node_m = -offset_m if quadrant > 1 else offset_m
        rays = slice(*fan.ray_of_code[[middle - density, middle + density + 1]])
        start_m[rays], step_m[rays] = (node_m + 0.75 * step) % step - 0.75 * step, step
    wanted = np.maximum((fan.near_m - start_m) / step_m - 1, 0).astype(np.int64)
    first = np.concatenate([[0], np.cumsum(((fan.far_m - start_m) / step_m).astype(np.int64) + 3)])
    samples = (np.empty(first[-1], f32) for _ in range(2))
    profiles = Profiles(first, wanted, start_m, step_m, np.full(wanted.size, np.inf, f32), *samples)
    _sample(dem, fan, antenna, profiles)
    return profiles


def with_voids_filled(profiles: Profiles) -> Profiles:
    """The profiles with the last known elevation carried across each void."""
    if np.isinf(profiles.void_m).all():
        return profiles
    _carry_over_voids(ground_m := profiles.ground_m.copy())
    return profiles._replace(ground_m=ground_m)


@kernel
def _carry_over_voids(ground_m: Array) -> None:
    for j in range(1, ground_m.size):
        if math.isnan(ground_m[j]):
            ground_m[j] = ground_m[j - 1]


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


def read_table(row: int, profiles: Profiles, fan: Fan, table: Array, positions: RayPositions) -> Array:
    """One row of a table by sample, interpolated at each receiver."""
    out = np.empty(positions.code.size, f32)
    _interpolate(profiles, fan.ray_of_code, np.atleast_2d(table)[row], *positions, out)
    return out


def crosses_void(profiles: Profiles, fan: Fan, positions: RayPositions) -> Array:
    if np.isinf(profiles.void_m).all():
        return np.zeros(positions.code.size, f32)
    return (profiles.void_m[fan.ray_of_code[positions.code]] < positions.u_m).astype(f32)


@kernel
def _sample(dem: Dem, fan: Fan, antenna: Antenna, out: Profiles) -> None:
    for wedge in range(len(fan.wedges)):
        for ray in range(*wedge_rays(fan, wedge)):
            east, north = to_quadrant(-fan.wedges[wedge, 0], 1.0, float(fan.slope[ray]))
            metres_per_u = math.sqrt(east * east + north * north)
            range_m = out.range_m[out.first[ray] : out.first[ray + 1]]
            ground_m = out.ground_m[out.first[ray] : out.first[ray + 1]]
            range_m[0] = ground_m[0] = 0.0
            for j in range(1, range_m.size):
                u_m = out.start_m[ray] + j * out.step_m[ray]
                here_m = elevation(dem, antenna.x_m + u_m * east, antenna.y_m + u_m * north)
                range_m[j], ground_m[j] = u_m * metres_per_u, here_m - antenna.ground_m
                if math.isnan(here_m):
                    out.void_m[ray] = lesser(out.void_m[ray], u_m)


@kernel
def _interpolate(profiles: Profiles, ray_of_code: Array, table: Array, code: Array, u_m: Array, out: Array) -> None:
    for k in range(code.size):
        ray = np.uint32(ray_of_code[np.uint32(code[k])])
        position = (u_m[k] - profiles.start_m[ray]) / profiles.step_m[ray]
        j = greater(int(position), 0)
        sample = np.uint64(profiles.first[ray] + j)
        near, far = table[sample], table[sample + np.uint64(1)]
        out[k] = near + f32(position - j) * (far - near)
