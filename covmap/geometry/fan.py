"""A fan of rays from a mast, such that one passes within half a pixel, or 1 m, of every receiver.

The plane is cut into four quadrants along its diagonals. In each, a ray is v = u·k/n, where u runs
outwards along the quadrant's axis and k is a whole number from -n to n. The density n doubles at
fixed ranges, so a receiver's ray depends only on its place and on the resolution. Only the rays that
some receiver uses are traced, each once for all the densities that it belongs to.
"""

import math
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i32, i64, kernel, u64
from covmap._jit.extremes import greater, lesser

_MIN_DENSITY, _MAX_DENSITY = 128, 65_536
# Rays carry only averages and terrain, and footprints are seldom more accurate than a metre.
_FINEST_SPACING_M = 2.0


class RayPositions(NamedTuple):
    """Where receivers lie in the fan."""

    code: Array  # (12 + 3·quadrant + 1)·n + k, which is unique across quadrants and densities
    u_m: Array


class Fan(NamedTuple):
    """The rays in use, numbered anticlockwise."""

    ray_of_code: Array  # for a code not in use, the next ray that is
    slope: Array
    near_m: Array  # the minimum u of each ray's receivers
    far_m: Array
    first_ray: Array  # of each quadrant, and then the number of rays


@helper
def to_quadrant(quadrant: int, east_m: float, north_m: float) -> tuple[float, float]:
    """Turn an offset into (u, v). Quadrants run anticlockwise from the east; their negatives undo the turn."""
    u_m, v_m = (north_m, -east_m) if quadrant & 1 else (east_m, north_m)
    return (-u_m, -v_m) if quadrant & 2 else (u_m, v_m)


@helper
def next_ray(fan: Fan, quadrant: int, slope: float) -> int:
    """The quadrant's first ray whose slope is greater."""
    density = fan.ray_of_code.size // 24
    step = lesser(greater(slope * f32(density), f32(-density - 1)), f32(density))
    return fan.ray_of_code[u64((13 + 3 * quadrant) * density + 1 + i64(np.floor(step)))]


def place(east_m: Array, north_m: Array, resolution_m: float) -> RayPositions:
    positions = RayPositions(np.empty(east_m.size, i32), np.empty(east_m.size, f32))
    _place(east_m, north_m, f32(1 / max(resolution_m, _FINEST_SPACING_M)), *positions)
    return positions


def widest_spacing_m(farthest_m: float, resolution_m: float) -> float:
    """An upper bound on the distance in metres from any receiver to its ray."""
    return max(resolution_m, _FINEST_SPACING_M, farthest_m / _MAX_DENSITY)


def spread(boxes_m: Array, farthest_m: float, resolution_m: float) -> Fan:
    """The fan for receivers in these boxes of float32 offsets, no farther east, west, north or south than stated."""
    spacings_per_m = 1 / max(resolution_m, _FINEST_SPACING_M)
    top_density = 1 << math.ceil(math.log2(min(max(1.001 * farthest_m * spacings_per_m, _MIN_DENSITY), _MAX_DENSITY)))
    near_m, far_m = np.full((2, 24 * top_density), -np.inf, f32)
    _mark(boxes_m, f32(spacings_per_m), near_m, far_m)
    ray_of_code, slope = np.empty(far_m.size, i32), np.empty_like(near_m)
    rays = _number(ray_of_code, slope, near_m, far_m)
    first_ray = np.append(ray_of_code[12 * top_density :: 3 * top_density], rays)
    return Fan(ray_of_code, slope[:rays], -near_m[:rays], far_m[:rays], first_ray)


def with_own_rays(fan: Fan, positions: RayPositions) -> tuple[Fan, Array]:
    """A fan with a copy of its ray for each of these receivers, and the receiver of each copy."""
    order = np.argsort(ray := fan.ray_of_code[positions.code])
    ray, u_m = ray[order], positions.u_m[order]
    first_copy = np.searchsorted(ray, np.arange(fan.slope.size + 1))
    return Fan(first_copy.astype(i32)[fan.ray_of_code], fan.slope[ray], u_m, u_m, first_copy[fan.first_ray]), order


@helper
def _density(u_m: float, spacings_per_m: float) -> float:
    spacings = lesser(greater(u_m * spacings_per_m, f32(_MIN_DENSITY)), f32(_MAX_DENSITY))
    return i32((f32(spacings).view(i32) + 0x7FFFFF) & 0x7F800000).view(f32)  # up to a power of two


@helper
def _code(quadrant: float, density: float, slope: float) -> int:
    return i32((f32(13) + f32(3) * quadrant) * density + np.floor(slope * density + f32(0.5)))


@kernel
def _place(east_m: Array, north_m: Array, spacings_per_m: float, code: Array, u_m: Array) -> None:
    for k in range(code.size):
        upright = abs(north_m[k]) > abs(east_m[k])
        u, v = (north_m[k], -east_m[k]) if upright else (east_m[k], north_m[k])
        quadrant = f32(upright) + (f32(2) if u < 0 else f32(0))
        code[k], u_m[k] = _code(quadrant, _density(abs(u), spacings_per_m), v / (u if u != 0 else f32(1))), abs(u)


@kernel
def _mark(boxes_m: Array, spacings_per_m: float, minus_near_m: Array, far_m: Array) -> None:
    """Record each code's range of u. Too many codes, or too wide a range, changes no value."""
    for b in range(len(boxes_m)):
        for quadrant in range(4):
            a_u_m, a_v_m = to_quadrant(quadrant, boxes_m[b, 0], boxes_m[b, 1])
            b_u_m, b_v_m = to_quadrant(quadrant, boxes_m[b, 2], boxes_m[b, 3])
            right_m, left_m, end_m = lesser(a_v_m, b_v_m), greater(a_v_m, b_v_m), greater(a_u_m, b_u_m)
            from_m = greater(greater(lesser(a_u_m, b_u_m), f32(0)), greater(right_m, -left_m))
            density = _density(from_m, spacings_per_m)
            while (from_m <= end_m) & (density <= _density(end_m, spacings_per_m)):
                to_m = end_m if density == _MAX_DENSITY else lesser(end_m, density / spacings_per_m * f32(1.00001))
                near_m, to_m = greater(from_m, f32(1e-30)), greater(to_m, f32(1e-30))
                first = _code(f32(quadrant), density, greater(lesser(right_m / near_m, right_m / to_m), f32(-1)))
                last = _code(f32(quadrant), density, lesser(greater(left_m / near_m, left_m / to_m), f32(1)))
                for code in range(u64(first), u64(last + 1)):
                    minus_near_m[code], far_m[code] = greater(minus_near_m[code], -from_m), greater(far_m[code], to_m)
                from_m, density = greater(from_m, density / spacings_per_m * f32(0.99999)), density * f32(2)


@kernel
def _number(ray_of_code: Array, slope: Array, minus_near_m: Array, far_m: Array) -> int:
    """Turn the ranges by code into those of the rays in use, and count them. Codes c and 2c are the same ray."""
    rays, density = 0, ray_of_code.size // 24
    for code in range(u64(12 * density)):
        minus_near_m[code + code] = greater(minus_near_m[code + code], minus_near_m[code])
        far_m[code + code] = greater(far_m[code + code], far_m[code])
    for code in range(12 * density, 24 * density):
        ray_of_code[code] = rays
        if far_m[code] >= 0:
            slope[rays] = code % (3 * density) / density - 1
            minus_near_m[rays], far_m[rays], rays = minus_near_m[code], far_m[code], rays + 1
    for code in range(12 * density - 1, 0, -1):
        ray_of_code[code] = ray_of_code[2 * code]
    ray_of_code[0] = 0
    return rays
