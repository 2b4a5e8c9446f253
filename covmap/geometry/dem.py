"""The digital elevation model (DEM) as a regular grid, and its bilinear interpolation."""

import math
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, f32, helper, i32, i64, kernel, u64
from covmap._jit.extremes import greater, lesser
from covmap.geometry.grid import Bounds


class Dem(NamedTuple):
    """A window on a north-up elevation grid whose node (0, 0) lies at ``x_m``, ``y_m``.

    Positions are measured from that node, not from the window, so no value depends on the window.
    """

    elevation_m: Array  # float32; NaN in voids
    x_m: float
    y_m: float
    width_m: float  # of a cell
    height_m: float
    first_column: int
    first_row: int


Pair = tuple[float, float]
COLUMNS, ROWS, ANYWHERE = range(3)
_ONE = 2.0**32
FLAT_DEM = Dem(np.zeros((2, 2), np.float32), -1e9, 1e9, 2e9, 2e9, 0, 0)


@helper
def elevation(dem: Dem, x_m: float, y_m: float) -> float:
    """Bilinear elevation. It is NaN exactly where the cell that holds the point is void or absent."""
    values = dem.elevation_m
    rows, columns = values.shape
    column = (x_m - dem.x_m) * (1.0 / dem.width_m) - dem.first_column
    row = (dem.y_m - y_m) * (1.0 / dem.height_m) - dem.first_row
    if (column >= 0.0) & (column < columns - 1.0) & (row >= 0.0) & (row < rows - 1.0):
        west, north = u64(i64(column)), u64(i64(row))
        east, south = west + u64(1), north + u64(1)
    elif (column >= -0.5) & (column <= columns - 0.5) & (row >= -0.5) & (row <= rows - 0.5):
        # The outermost half cell carries on the slope within, so that an even slope stays even.
        west, north = u64(greater(lesser(i64(column), columns - 2), 0)), u64(greater(lesser(i64(row), rows - 2), 0))
        east, south = u64(lesser(i64(west) + 1, columns - 1)), u64(lesser(i64(north) + 1, rows - 1))
    else:
        return np.nan
    across, down = column - i64(west), row - i64(north)
    upper = values[north, west] + across * (values[north, east] - values[north, west])
    lower = values[south, west] + across * (values[south, east] - values[south, west])
    value = upper + down * (lower - upper)
    if math.isnan(value) and not math.isnan(values[south if down > 0.5 else north, east if across > 0.5 else west]):
        total = weights = 0.0
        for corner in range(4):
            weight = abs(across if corner & 1 else 1.0 - across) * abs(down if corner & 2 else 1.0 - down)
            known_m = values[south if corner & 2 else north, east if corner & 1 else west]
            if not math.isnan(known_m):
                total, weights = total + weight * known_m, weights + weight
        return total / weights
    return value


@helper
def elevations_along(
    dem: Dem, nodes: Array, start_m: Pair, step_m: Pair, lines: int, datum_m: float, out_m: Array, far_m: Array
) -> int:
    """Fill ``out_m[j]`` with the elevation above ``datum_m`` at start + j·step, from j = 1. Returns the first void's j.

    That is 0 if there is none. ``nodes`` is the DEM flattened. ``lines`` says whether the points lie on consecutive
    `COLUMNS` or `ROWS`, so that each needs only two nodes. ``far_m`` is scratch space.
    """
    rows, columns = dem.elevation_m.shape
    column, row = (start_m[0] - dem.x_m) / dem.width_m, (dem.y_m - start_m[1]) / dem.height_m
    right, down = step_m[0] / dem.width_m, -step_m[1] / dem.height_m
    axes = (column, right, dem.first_column, columns, 1), (row, down, dem.first_row, rows, columns)
    along, across = axes[::-1] if lines == ROWS else axes
    # Places are in fixed point, so that they are exact whatever the window.
    line, way = i64(np.rint(along[0])) - along[2], i64(np.rint(along[1]))
    place, shift = i64(np.rint(across[0] * _ONE)) - (across[2] << 32), i64(np.rint(across[1] * _ONE))
    count, end = u64(along[3] * (lines != ANYWHERE)), u64((across[3] - 1) << 32)
    first, last, void, has_void = 1, out_m.size, 0, False
    while (first < last) & ((u64(line + first * way) >= count) | (u64(place + first * shift) >= end)):
        first += 1
    while (first < last) & ((u64(line + last * way - way) >= count) | (u64(place + last * shift - shift) >= end)):
        last -= 1
    here, base = place + first * shift, (line + first * way) * along[4]
    for j in range(u64(first), u64(last)):  # the loads have a loop of their own, so that the sums are vectorised
        node = u64(base + (here >> 32) * across[4])
        out_m[j], far_m[j], here, base = nodes[node], nodes[node + u64(across[4])], here + shift, base + way * along[4]
    for j in range(u64(first), u64(last)):
        share = f32(i32((u64(place) + j * u64(shift) & u64(0xFFFFFFFF)) >> u64(8))) * f32(256 / _ONE)
        out_m[j] = out_m[j] + share * (far_m[j] - out_m[j]) - datum_m
        has_void |= math.isnan(out_m[j])
    for j in range(1 if has_void | (first > 1) else last, out_m.size):
        if (j < first) | (j >= last) | math.isnan(out_m[j]):
            here_m = f32(elevation(dem, start_m[0] + j * step_m[0], start_m[1] + j * step_m[1]))
            out_m[j], void = here_m - datum_m, j if (void == 0) & math.isnan(here_m) else void
    return void


@kernel
def _sample(dem: Dem, x_m: Array, y_m: Array, out_m: Array) -> None:
    for k in range(x_m.size):
        out_m[k] = elevation(dem, x_m[k], y_m[k])


@kernel
def resample_into(out_m: Array, dem: Dem, box: Bounds, x_m: Array, y_m: Array, every: int) -> None:
    """Fill a grid's voids within ``box`` from ``dem``. Its nodes are placed linearly between every ``every``-th one."""
    for row in range(out_m.shape[0]):
        i, down = row // every, row % every / every
        for j in range(x_m.shape[1] - 1):
            (first_x_m, last_x_m), (first_y_m, last_y_m) = _ends(x_m, i, j, down), _ends(y_m, i, j, down)
            step_x_m, step_y_m = (last_x_m - first_x_m) / every, (last_y_m - first_y_m) / every
            for k in range(every):
                node, x, y = (u64(row), u64(j * every + k)), first_x_m + k * step_x_m, first_y_m + k * step_y_m
                if math.isnan(out_m[node]) & (x >= box[0]) & (y >= box[1]) & (x <= box[2]) & (y <= box[3]):
                    out_m[node] = elevation(dem, x, y)


@helper
def _ends(values: Array, i: int, j: int, down: float) -> Pair:
    """Columns j and j + 1, interpolated between rows i and i + 1."""
    first, last = values[i, j], values[i, j + 1]
    return first + down * (values[i + 1, j] - first), last + down * (values[i + 1, j + 1] - last)


def elevation_at(dem: Dem | None, x_m: Array, y_m: Array) -> Array:
    """The elevation in metres at each point, as float32; 0 with no DEM."""
    if dem is None:
        return np.zeros(x_m.size, np.float32)
    out_m = np.empty(x_m.size, np.float32)
    _sample(dem, x_m, y_m, out_m)
    return out_m
