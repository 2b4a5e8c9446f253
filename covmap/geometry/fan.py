"""A fan of rays from a mast, such that one passes within half a pixel, or 1 m, of every receiver.

The plane is cut into four quadrants along its diagonals. In each, a ray is v = u·k/n, where u runs
outwards along the quadrant's axis and k is a whole number from -n to n. The density n doubles at
fixed ranges, so a receiver's ray depends only on its place and on the resolution. Only the rays that
some receiver uses are traced.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i32, kernel
from covmap._jit.extremes import greater, lesser
from covmap.geometry.index import extent

_MIN_DENSITY, _MAX_DENSITY = 128, 65_536
# Rays carry only averages and terrain, and footprints are seldom more accurate than a metre.
_FINEST_SPACING_M = 2.0
_RUN = 64  # receivers that are tried together, in case they lie close


class RayPositions(NamedTuple):
    """Where receivers lie in the fan."""

    code: Array  # (12 + 3·quadrant + 1)·n + k, which is unique across quadrants and densities
    u_m: Array


class Fan(NamedTuple):
    """The rays in use, numbered in the order of their codes."""

    ray_of_code: Array  # for a code not in use, the next ray that is
    slope: Array
    near_m: Array  # the minimum u of each ray's receivers
    far_m: Array
    wedges: Array  # [n, 3]: quadrant, density and the code of k = 0, for each such pair in use


@helper
def to_quadrant(quadrant: int, east_m: float, north_m: float) -> tuple[float, float]:
    """Turn an offset into (u, v). Quadrants run anticlockwise from the east; their negatives undo the turn."""
    u_m, v_m = (north_m, -east_m) if quadrant & 1 else (east_m, north_m)
    return (-u_m, -v_m) if quadrant & 2 else (u_m, v_m)


@helper
def wedge_rays(fan: Fan, wedge: int) -> tuple[int, int]:
    """The first ray of a wedge, and the one after its last."""
    density, middle = fan.wedges[wedge, 1], fan.wedges[wedge, 2]
    return fan.ray_of_code[middle - density], fan.ray_of_code[middle + density + 1]


def place(east_m: Array, north_m: Array, resolution_m: float) -> RayPositions:
    positions = RayPositions(np.empty(east_m.size, i32), np.empty(east_m.size, f32))
    _place(east_m, north_m, f32(1 / max(resolution_m, _FINEST_SPACING_M)), *positions)
    return positions


def widest_spacing_m(farthest_m: float, resolution_m: float) -> float:
    """An upper bound on the distance in metres from any receiver to its ray."""
    return max(resolution_m, _FINEST_SPACING_M, farthest_m / _MAX_DENSITY)


def spread(all_positions: Iterable[RayPositions], farthest_m: float, resolution_m: float) -> Fan:
    """The fan that serves all these receivers, none of which is farther east, west, north or south than stated."""
    spacings = 1.001 * farthest_m / max(resolution_m, _FINEST_SPACING_M)
    top_density = 1 << math.ceil(math.log2(min(max(spacings, _MIN_DENSITY), _MAX_DENSITY)))
    reach_m = np.full((24 * top_density, 2), -np.inf, f32)
    for positions in all_positions:
        _mark(*positions, reach_m)
    used = reach_m[:, 1] >= 0
    ray_of_code = np.cumsum(used, dtype=i32) - used
    code = np.flatnonzero(used)
    density = 1 << np.log2(code // 12).astype(np.int64)
    quadrant = code // (3 * density) - 4
    middle = (13 + 3 * quadrant) * density
    wedges = np.column_stack([quadrant, density, middle])[np.diff(middle, prepend=0) != 0]
    return Fan(ray_of_code, ((code - middle) / density).astype(f32), -reach_m[code, 0], reach_m[code, 1], wedges)


@kernel
def _place(east_m: Array, north_m: Array, spacings_per_m: float, code: Array, u_m: Array) -> None:
    for k in range(code.size):
        upright = abs(north_m[k]) > abs(east_m[k])
        u, v = (north_m[k], -east_m[k]) if upright else (east_m[k], north_m[k])
        quadrant = f32(upright) + (f32(2) if u < 0 else f32(0))
        spacings = lesser(greater(abs(u) * spacings_per_m, f32(_MIN_DENSITY)), f32(_MAX_DENSITY))
        density = i32((f32(spacings).view(i32) + 0x7FFFFF) & 0x7F800000).view(f32)  # up to a power of two
        step = np.floor(v / (u if u != 0 else f32(1)) * density + f32(0.5))
        code[k], u_m[k] = i32((f32(13) + f32(3) * quadrant) * density + step), abs(u)


@kernel
def _mark(code: Array, u_m: Array, reach_m: Array) -> None:
    """Record each ray's range of u. Close receivers mark their rays together; too wide a range changes no value."""
    for start in range(0, code.size, _RUN):
        codes, us_m = code[start : start + _RUN], u_m[start : start + _RUN]
        (first, last), (near_m, far_m) = extent(codes), extent(us_m)
        if last - first < _RUN // 4:
            for ray in range(np.uint32(first), np.uint32(last + 1)):
                reach_m[ray, 0], reach_m[ray, 1] = greater(reach_m[ray, 0], -near_m), greater(reach_m[ray, 1], far_m)
        else:
            for k in range(codes.size):
                own = np.uint32(codes[k])
                reach_m[own, 0], reach_m[own, 1] = greater(reach_m[own, 0], -us_m[k]), greater(reach_m[own, 1], us_m[k])
