"""The digital elevation model (DEM) as a regular grid, and its bilinear interpolation."""

import math
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, helper, kernel
from covmap._jit.extremes import greater, lesser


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


FLAT_DEM = Dem(np.zeros((2, 2), np.float32), -1e9, 1e9, 2e9, 2e9, 0, 0)


@helper
def elevation(dem: Dem, x_m: float, y_m: float) -> float:
    """Bilinear elevation. It is NaN exactly where the cell that holds the point is void or absent."""
    values = dem.elevation_m
    rows, columns = values.shape
    column = (x_m - dem.x_m) * (1.0 / dem.width_m) - dem.first_column
    row = (dem.y_m - y_m) * (1.0 / dem.height_m) - dem.first_row
    if not (-0.5 <= column <= columns - 0.5 and -0.5 <= row <= rows - 0.5):
        return np.nan
    # The outermost half cell carries on the slope within, so that an even slope stays even.
    west, north = greater(lesser(int(column), columns - 2), 0), greater(lesser(int(row), rows - 2), 0)
    east, south = lesser(west + 1, columns - 1), lesser(north + 1, rows - 1)
    across, down = column - west, row - north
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


@kernel
def _sample(dem: Dem, x_m: Array, y_m: Array, out_m: Array) -> None:
    for k in range(x_m.size):
        out_m[k] = elevation(dem, x_m[k], y_m[k])


def elevation_at(dem: Dem | None, x_m: Array, y_m: Array) -> Array:
    """The elevation in metres at each point, as float32; 0 with no DEM."""
    if dem is None:
        return np.zeros(x_m.size, np.float32)
    out_m = np.empty(x_m.size, np.float32)
    _sample(dem, x_m, y_m, out_m)
    return out_m
