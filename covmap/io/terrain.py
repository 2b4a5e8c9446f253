"""Reads terrain, in any CRS and at any resolution, onto a lattice in the map's CRS."""

import math
import re
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import pyproj
from rasterio.windows import Window

from covmap._jit import Array
from covmap.errors import InputError
from covmap.geometry.grid import Bounds
from covmap.geometry.ground import Ground, ground_at
from covmap.io.columns import METRES_PER_FOOT
from covmap.io.crs import LOCAL, is_in_feet
from covmap.io.rasters import Raster, is_raster_name, open_raster
from covmap.io.vectors import VECTOR_SUFFIXES

MOST_NODES = 600_000_000
_LOWEST_M, _HIGHEST_M = -500.0, 9000.0  # anything else is a nodata value that the file does not declare
_BLOCK = 1024  # nodes resampled at a time, along each side. Each block opens the file, and may have to unzip it.
_EXACT_EVERY = 16  # nodes; between them the change of CRS is taken as linear


def find_tiles(paths: Sequence[Path]) -> list[Path]:
    """Each file, and the rasters in each folder in the order of their names."""
    files = []
    for path in paths:
        is_folder = path.is_dir() and not (path / "hdr.adf").exists()  # an ESRI grid is a folder too
        found = sorted(filter(is_raster_name, path.rglob("*"))) if is_folder else [path]
        if not (found := [file for file in found if not (is_folder and file.name.startswith("._"))]):
            raise InputError(f"{path}: holds no terrain tiles, such as .tif, .hgt or .asc files.")
        files += found
    return files


def holds_spot_heights(path: Path) -> bool:
    """A GeoPackage or a zip file may hold a raster instead."""
    if path.suffix.lower() not in VECTOR_SUFFIXES or is_raster_name(path):
        return False
    try:
        open_raster(path, "terrain", LOCAL)
    except InputError:
        return True
    return False


def in_metres(raster: Raster, stated_unit: str | None, key: str) -> Raster:
    """The raster, to be read in metres. Its unit is the study's, else its own; in a CRS in feet it must have one."""
    vertical = [axis.unit_name for axis in raster.crs.axis_info if axis.direction == "up"]
    for unit in filter(None, (stated_unit, raster.unit, *vertical)):
        if re.search(r"ft|foot|feet", unit, re.IGNORECASE):
            return raster._replace(scale=METRES_PER_FOOT)
        if match := re.fullmatch(r"(c|centi|d|deci|m|milli)?m(?:et(?:re|er)s?)?", unit.strip().lower()):
            return raster._replace(scale={"c": 0.01, "d": 0.1, "m": 0.001}[match[1][0]] if match[1] else 1.0)
    if is_in_feet(raster.crs):
        raise InputError(f"{raster.path}: its CRS is in feet, and its values state no unit. Set {key} to ft or m.")
    return raster


def elevations_at(tiles: Sequence[Raster], x: Array, y: Array, crs: pyproj.CRS) -> Array:
    """Bilinear on the tiles' own cells."""
    values_m = np.full(x.size, np.nan, np.float32)
    for tile in tiles:
        column, row = tile.to_cells(x, y, crs)
        if window := tile.window_round(column, row, 2):
            np.copyto(values_m, ground_at(_in_cells(tile, window), column, -row), where=np.isnan(values_m))
    return values_m


def _in_cells(tile: Raster, window: Window) -> Ground:
    """A lattice whose x is the tile's column, and whose y is minus its row."""
    return Ground(_elevations_m(tile, window), 0.5, -0.5, 1.0, 1.0, window.col_off, window.row_off)


def read_ground(tiles: Sequence[Raster], bounds: Bounds, crs: pyproj.CRS, resolution_m: float) -> Ground:
    """The ground under ``bounds``. Where tiles overlap, the first with a value counts."""
    first = tiles[0]
    if len(tiles) == 1 and first.crs == crs and first.is_north_up and first.cell_m >= resolution_m / 4:
        return _as_it_is(first, bounds, resolution_m)
    # Half a source cell keeps a second interpolation from blurring it. Detail far below a pixel is dropped.
    source_m = float(f"{min(tile.cell_m for tile in tiles):.2g}")
    return _resampled(
        tiles, bounds, crs, max(source_m / 2, min(source_m, resolution_m), resolution_m / 2), resolution_m
    )


def _elevations_m(tile: Raster, window: Window) -> Array:
    values = tile.read(window)
    values[~((values > _LOWEST_M) & (values < _HIGHEST_M))] = np.nan
    return values


def _refuse_if_huge(tile: Raster, nodes: int) -> None:
    if nodes > MOST_NODES:
        raise InputError(
            f"{tile.path}: the sites and the map span {nodes:,} terrain cells; the limit is {MOST_NODES:,}. "
            "Use a coarser grid.resolution_m, or give far sites a radius_m."
        )


def _as_it_is(tile: Raster, bounds: Bounds, resolution_m: float) -> Ground:
    t = tile.transform
    corners = tile.to_cells(np.array(bounds[0::2]), np.array(bounds[1::2]), tile.crs)
    margin = 3 + math.ceil(32 * resolution_m / min(t.a, -t.e))  # rays are sampled a little past their receivers
    window = tile.window_round(*corners, margin) or Window(0, 0, 1, 1)
    _refuse_if_huge(tile, window.width * window.height)
    x_m, y_m = tile.to_place(0.5, 0.5)
    return Ground(_elevations_m(tile, window), x_m, y_m, float(t.a), float(-t.e), window.col_off, window.row_off)


def _resampled(tiles: Sequence[Raster], bounds: Bounds, crs: pyproj.CRS, cell_m: float, resolution_m: float) -> Ground:
    """Nodes and blocks lie on multiples of ``cell_m``, so that no value depends on ``bounds``."""
    margin_m = 3 * cell_m + 32 * resolution_m
    edges_m = (bounds[0] - margin_m, -bounds[3] - margin_m, bounds[2] + margin_m, margin_m - bounds[1])
    west, north, east, south = (math.floor(m / cell_m / _EXACT_EVERY) * _EXACT_EVERY for m in edges_m)
    east, south = east + _EXACT_EVERY, south + _EXACT_EVERY
    _refuse_if_huge(tiles[0], (east - west) * (south - north))
    elevation_m = np.full((south - north, east - west), np.nan, np.float32)
    boxes = [tile.bounds(crs) for tile in tiles]
    for top in range(north, south, _BLOCK):
        for left in range(west, east, _BLOCK):
            block = elevation_m[top - north :, left - west :][:_BLOCK, :_BLOCK]
            x_m = (left + np.arange(0, block.shape[1] + 1, _EXACT_EVERY)) * cell_m
            y_m = (top + np.arange(0, block.shape[0] + 1, _EXACT_EVERY)) * -cell_m
            for tile, box in zip(tiles, boxes, strict=True):
                far = box[0] > x_m[-1] + 1e4 or box[2] < x_m[0] - 1e4 or box[1] > y_m[0] + 1e4 or box[3] < y_m[-1] - 1e4
                if not (far and len(tiles) > 1) and np.isnan(block).any():
                    _fill(
                        block, tile, *tile.to_cells(np.tile(x_m, (y_m.size, 1)), np.tile(y_m[:, None], x_m.size), crs)
                    )
    return Ground(elevation_m, 0.0, 0.0, cell_m, cell_m, west, north)


def _fill(block: Array, tile: Raster, column: Array, row: Array) -> None:
    if window := tile.window_round(column, row, 2):
        with np.errstate(invalid="ignore"):
            values_m = ground_at(_in_cells(tile, window), _between(column), _between(-row))
        np.copyto(block, values_m.reshape(block.shape), where=np.isnan(block))


def _between(exact: Array) -> Array:
    """Interpolate from every `_EXACT_EVERY`-th node to all of them."""
    share = np.arange(_EXACT_EVERY) / _EXACT_EVERY
    across = exact[:, :-1, None] + np.diff(exact, axis=1)[:, :, None] * share
    return (across[:-1, None] + np.diff(across, axis=0)[:, None] * share[:, None, None]).ravel()
