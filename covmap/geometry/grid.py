"""The map's pixels, and their division into tiles."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from covmap._jit import Array

Bounds = tuple[float, float, float, float]  # west, south, east, north

PATCH_SIDE = 8
BLOCK_SIDE = 64
PATCHES_PER_BLOCK = (BLOCK_SIDE // PATCH_SIDE) ** 2


def round_coordinates(coordinate_m: Array) -> Array:
    """Round to the micrometre, so that a coordinate has the same bits however it was computed."""
    return np.round(coordinate_m, 6)


class Grid(NamedTuple):
    """Square pixels, north up."""

    west_m: float
    north_m: float
    resolution_m: float
    rows: int
    columns: int

    @classmethod
    def within(cls, bounds: Bounds, resolution_m: float) -> "Grid":
        """The grid from the north-west corner of ``bounds`` that just covers them."""
        west, south, east, north = bounds
        rows, columns = (max(1, math.ceil(m / resolution_m - 1e-6)) for m in (north - south, east - west))
        return cls(west, north, resolution_m, rows, columns)

    @classmethod
    def around(cls, bounds: Bounds, resolution_m: float) -> "Grid":
        """The smallest grid that covers ``bounds`` with pixel edges on multiples of the resolution."""
        west_m = math.floor(bounds[0] / resolution_m + 1e-6) * resolution_m
        north_m = math.ceil(bounds[3] / resolution_m - 1e-6) * resolution_m
        return cls.within((west_m, bounds[1], bounds[2], north_m), resolution_m)

    @property
    def size(self) -> int:
        return self.rows * self.columns

    @property
    def bounds(self) -> Bounds:
        south_m = self.north_m - self.rows * self.resolution_m
        return self.west_m, south_m, self.west_m + self.columns * self.resolution_m, self.north_m

    def tiles(self, side: int) -> Iterator["Tile"]:
        for row in range(0, self.rows, side):
            for column in range(0, self.columns, side):
                yield Tile(self, row, column, min(side, self.rows - row), min(side, self.columns - column))


class Tile(NamedTuple):
    """A window on a grid. It is computed as whole blocks of whole patches, and then trimmed."""

    grid: Grid
    row: int
    column: int
    rows: int
    columns: int

    @property
    def as_grid(self) -> Grid:
        grid, resolution_m = self.grid, self.grid.resolution_m
        west_m, north_m = grid.west_m + self.column * resolution_m, grid.north_m - self.row * resolution_m
        return Grid(west_m, north_m, resolution_m, self.rows, self.columns)

    def tiles(self, side: int) -> list["Tile"]:
        """Its parts, as tiles of the same grid."""
        parts = self.as_grid.tiles(side)
        return [Tile(self.grid, self.row + row, self.column + column, *shape) for _, row, column, *shape in parts]

    @property
    def _layout(self) -> tuple[int, ...]:
        down, across = -(-self.rows // BLOCK_SIDE), -(-self.columns // BLOCK_SIDE)
        return down, across, BLOCK_SIDE // PATCH_SIDE, BLOCK_SIDE // PATCH_SIDE, PATCH_SIDE, PATCH_SIDE

    def centres(self) -> tuple[Array, Array]:
        """The x and y of the pixel centres: block by block, and patch by patch within each."""
        down, across, patches, _, side, _ = layout = self._layout
        rows = self.row + np.minimum(np.arange(down * BLOCK_SIDE), self.rows - 1)
        columns = self.column + np.minimum(np.arange(across * BLOCK_SIDE), self.columns - 1)
        x_m = round_coordinates(self.grid.west_m + (columns + 0.5) * self.grid.resolution_m)
        y_m = round_coordinates(self.grid.north_m - (rows + 0.5) * self.grid.resolution_m)
        x_m, y_m = x_m.reshape(1, across, 1, patches, 1, side), y_m.reshape(down, 1, patches, 1, side, 1)
        return np.broadcast_to(x_m, layout).flatten(), np.broadcast_to(y_m, layout).flatten()

    def raster(self, values: Array) -> Array:
        """Arrange values given in the order of `centres` as ``[row, column]``."""
        down, across, *_ = layout = self._layout
        runs = values.view(f"V{values.itemsize * PATCH_SIDE}").reshape(layout[:-1])  # moved 8 at a time
        padded = runs.transpose(0, 2, 4, 1, 3).reshape(down * BLOCK_SIDE, -1).view(values.dtype)
        return padded.reshape(-1, across * BLOCK_SIDE)[: self.rows, : self.columns]


def hull(*all_bounds: Bounds) -> Bounds:
    west, south, east, north = zip(*all_bounds, strict=True)
    return min(west), min(south), max(east), max(north)


def overlap(first: Bounds, second: Bounds) -> Bounds | None:
    west, south, east, north = zip(first, second, strict=True)
    common = max(west), max(south), min(east), min(north)
    return common if common[0] <= common[2] and common[1] <= common[3] else None


def widen(bounds: Bounds, margin_m: float) -> Bounds:
    return bounds[0] - margin_m, bounds[1] - margin_m, bounds[2] + margin_m, bounds[3] + margin_m


def holds(bounds: Bounds, x_m: Array, y_m: Array) -> Array:
    """Whether each point is within ``bounds``. One on the edge between two boxes is in just one of them."""
    return (x_m >= bounds[0]) & (x_m < bounds[2]) & (y_m >= bounds[1]) & (y_m < bounds[3])


def gap_m(boxes: Array | Bounds, x_m: Array | float, y_m: Array | float) -> Array:
    """The distance from a point to a box. Either may be several."""
    west, south, east, north = np.transpose(boxes)
    return np.hypot(np.clip(x_m, west, east) - x_m, np.clip(y_m, south, north) - y_m)
