"""Opens a raster, and reads its first band in windows or at points."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pyproj
import rasterio
from rasterio.errors import NotGeoreferencedWarning, RasterioError
from rasterio.windows import Window

from covmap._jit import Array
from covmap.errors import InputError, require_file
from covmap.geometry.grid import Bounds
from covmap.io.crs import crs_of_file, ground_steps_m, move, move_bounds, proj_data_hint

_SUFFIXES = (".tif", ".tiff", ".hgt", ".hgt.zip", ".hgt.gz", ".asc", ".asc.gz", ".bil", ".dt1", ".dt2", ".img")


def is_raster_name(path: Path) -> bool:
    return path.name.lower().endswith(_SUFFIXES)


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    try:
        with rasterio.open(f"/vsigzip/{path}" if path.suffix.lower() == ".gz" else path) as dataset:
            yield dataset
    except (RasterioError, rasterio.errors.CRSError) as error:
        raise InputError(f"{path}: cannot be read as a raster: {error.__cause__ or error}{proj_data_hint()}") from None


class Raster(NamedTuple):
    """A raster's header. Each read opens the file afresh, so threads may share it."""

    path: Path
    crs: pyproj.CRS
    transform: rasterio.Affine
    rows: int
    columns: int
    unit: str
    values: Array | None = None  # of a raster that was made in memory
    scale: float = 1.0  # applied on reading, after the file's own

    @property
    def is_north_up(self) -> bool:
        return self.transform.b == self.transform.d == 0 and self.transform.a > 0 > self.transform.e

    def to_place(self, column: Any, row: Any) -> tuple[Any, Any]:
        t = self.transform
        return t.a * column + t.b * row + t.c, t.d * column + t.e * row + t.f

    def bounds(self, crs: pyproj.CRS) -> Bounds:
        x, y = self.to_place(np.array([0, self.columns] * 2), np.array([0, 0, self.rows, self.rows]))
        return move_bounds((x.min(), y.min(), x.max(), y.max()), self.crs, crs)

    @property
    def middle(self) -> tuple[float, float]:
        return self.to_place(self.columns / 2, self.rows / 2)

    @property
    def cell_m(self) -> float:
        """The shorter side of a cell, in metres on the ground."""
        t = self.transform
        return min(ground_steps_m(self.crs, *self.middle, np.hypot(t.a, t.d), np.hypot(t.b, t.e)))

    def to_cells(self, x: Array, y: Array, crs: pyproj.CRS) -> tuple[Array, Array]:
        """Fractional columns and rows, counted from the raster's corner."""
        x, y = move(x, y, crs, self.crs)
        t = ~self.transform
        with np.errstate(invalid="ignore"):
            if self.crs.is_geographic:
                x -= 360 * np.round((x - self.middle[0]) / 360)
            return t.a * x + t.b * y + t.c, t.d * x + t.e * y + t.f

    def window_round(self, column: Array, row: Array, margin: int = 0) -> Window | None:
        """The part of the raster that holds these fractional cells, if any does."""
        real = np.isfinite(column) & np.isfinite(row)
        if not real.any():
            return None
        west, north = (max(int(np.floor(cells[real].min())) - margin, 0) for cells in (column, row))
        east = min(int(np.floor(column[real].max())) + 1 + margin, self.columns)
        south = min(int(np.floor(row[real].max())) + 1 + margin, self.rows)
        return Window(west, north, east - west, south - north) if west < east and north < south else None

    def read(self, window: Window) -> Array:
        """Values as float32, scaled as the file says, with NaN for nodata."""
        if self.values is not None:
            return self.values[window.toslices()] * np.float32(self.scale)
        with _opened(self.path) as dataset:
            values = dataset.read(1, window=window, masked=True)
            with np.errstate(over="ignore", invalid="ignore"):
                scaled = values.data.astype(np.float32) * np.float32(dataset.scales[0]) + np.float32(dataset.offsets[0])
                scaled *= np.float32(self.scale)
        scaled[np.ma.getmaskarray(values)] = np.nan
        return scaled

    def at(self, x: Array, y: Array, crs: pyproj.CRS) -> Array:
        """The value of the cell that holds each point; NaN outside the raster."""
        column, row = self.to_cells(x, y, crs)
        inside = (column >= 0) & (column < self.columns) & (row >= 0) & (row < self.rows)
        values = np.full(column.shape, np.nan, np.float32)
        if window := self.window_round(column[inside], row[inside]):
            cells = row[inside].astype(int) - window.row_off, column[inside].astype(int) - window.col_off
            values[inside] = self.read(window)[cells]
        return values


def open_raster(path: Path, key: str, crs: pyproj.CRS | None = None, grid_crs: pyproj.CRS | None = None) -> Raster:
    require_file(path)
    with warnings.catch_warnings(action="ignore", category=NotGeoreferencedWarning), _opened(path) as dataset:
        if dataset.count == 0 or dataset.transform.is_identity or dataset.transform.is_degenerate:
            raise InputError(f"{path}: has no georeferenced band. Export it from a GIS as a GeoTIFF.")
        crs = crs_of_file(dataset.crs and dataset.crs.to_wkt(), crs, grid_crs, path, key)
        return Raster(path, crs, dataset.transform, dataset.height, dataset.width, dataset.units[0] or "")
