"""Reads a DEM or DSM, in any CRS and at any resolution, onto a grid in the map's CRS."""

import math
import re
from collections.abc import Sequence
from itertools import product
from pathlib import Path

import numpy as np
import pyproj
import rasterio
import rasterio.features
import shapely
from rasterio.windows import Window

from covmap._jit import Array
from covmap.errors import InputError, listing
from covmap.geometry.dem import Dem, elevation_at
from covmap.geometry.grid import Bounds
from covmap.io.columns import METRES_PER_FOOT, find_column
from covmap.io.crs import LOCAL, crs_of_file, is_in_feet
from covmap.io.rasters import Raster, is_raster_name, open_raster
from covmap.io.tables import Table
from covmap.io.vectors import VECTOR_SUFFIXES, read_vector

MAX_NODES = 600_000_000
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
            raise InputError(f"{path}: holds no DEM tiles, such as .tif, .hgt or .asc files.")
        files += found
    return files


def holds_spot_heights(path: Path) -> bool:
    """Whether the file is a vector layer. A GeoPackage or a zip file may hold a raster instead."""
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
    """The elevation in metres at each point, interpolated bilinearly on the tiles' own cells."""
    values_m = np.full(x.size, np.nan, np.float32)
    for tile in tiles:
        column, row = tile.to_cells(x, y, crs)
        if window := tile.window_round(column, row, 2):
            np.copyto(values_m, elevation_at(_in_cells(tile, window), column, -row), where=np.isnan(values_m))
    return values_m


def _in_cells(tile: Raster, window: Window) -> Dem:
    """A lattice whose x is the tile's column, and whose y is minus its row."""
    return Dem(_elevations_m(tile, window), 0.5, -0.5, 1.0, 1.0, window.col_off, window.row_off)


def read_dem(tiles: Sequence[Raster], bounds: Bounds, crs: pyproj.CRS, resolution_m: float) -> Dem:
    """The DEM within ``bounds``. Where tiles overlap, the first with a value is used."""
    first = tiles[0]
    if len(tiles) == 1 and first.crs == crs and first.is_north_up and first.cell_m >= resolution_m / 4:
        return _as_it_is(first, bounds, resolution_m)
    # Half a source cell keeps a second interpolation from blurring it. Detail far below a pixel is dropped.
    source_m = float(f"{min(tile.cell_m for tile in tiles):.2g}")
    cell_m = max(source_m / 2, min(source_m, resolution_m), resolution_m / 2)
    return _resampled(tiles, bounds, crs, cell_m, resolution_m)


def _elevations_m(tile: Raster, window: Window) -> Array:
    values = tile.read(window)
    values[~((values > _LOWEST_M) & (values < _HIGHEST_M))] = np.nan
    return values


def _refuse_if_huge(tile: Raster, nodes: int) -> None:
    if nodes > MAX_NODES:
        raise InputError(
            f"{tile.path}: the sites and the map span {nodes:,} terrain cells; the limit is {MAX_NODES:,}. "
            "Use a coarser grid.resolution_m, or give far sites a radius_m."
        )


def _as_it_is(tile: Raster, bounds: Bounds, resolution_m: float) -> Dem:
    t = tile.transform
    corners = tile.to_cells(np.array(bounds[0::2]), np.array(bounds[1::2]), tile.crs)
    margin = 3 + math.ceil(32 * resolution_m / min(t.a, -t.e))  # rays are sampled a little past their receivers
    window = tile.window_round(*corners, margin) or Window(0, 0, 1, 1)
    _refuse_if_huge(tile, window.width * window.height)
    x_m, y_m = tile.to_place(0.5, 0.5)
    return Dem(_elevations_m(tile, window), x_m, y_m, float(t.a), float(-t.e), window.col_off, window.row_off)


def _resampled(tiles: Sequence[Raster], bounds: Bounds, crs: pyproj.CRS, cell_m: float, resolution_m: float) -> Dem:
    """The tiles resampled to ``cell_m``. Nodes lie on its multiples, so that no value depends on ``bounds``."""
    margin_m = 3 * cell_m + 32 * resolution_m
    edges_m = (bounds[0] - margin_m, -bounds[3] - margin_m, bounds[2] + margin_m, margin_m - bounds[1])
    west, north, east, south = (math.floor(m / cell_m / _EXACT_EVERY) * _EXACT_EVERY for m in edges_m)
    east, south = east + _EXACT_EVERY, south + _EXACT_EVERY
    _refuse_if_huge(tiles[0], (east - west) * (south - north))
    elevation_m = np.full((south - north, east - west), np.nan, np.float32)
    boxes = [tile.bounds(crs) for tile in tiles]
    for top, left in product(range(north, south, _BLOCK), range(west, east, _BLOCK)):
        block = elevation_m[top - north :, left - west :][:_BLOCK, :_BLOCK]
        x_m = (left + np.arange(0, block.shape[1] + 1, _EXACT_EVERY)) * cell_m
        y_m = (top + np.arange(0, block.shape[0] + 1, _EXACT_EVERY)) * -cell_m
        for tile, box in zip(tiles, boxes, strict=True):
            far = box[0] > x_m[-1] + 1e4 or box[2] < x_m[0] - 1e4 or box[1] > y_m[0] + 1e4 or box[3] < y_m[-1] - 1e4
            if not (far and len(tiles) > 1) and np.isnan(block).any():
                _fill(block, tile, *tile.to_cells(np.tile(x_m, (y_m.size, 1)), np.tile(y_m[:, None], x_m.size), crs))
    return Dem(elevation_m, 0.0, 0.0, cell_m, cell_m, west, north)


def _fill(block: Array, tile: Raster, column: Array, row: Array) -> None:
    if window := tile.window_round(column, row, 2):
        with np.errstate(invalid="ignore"):
            values_m = elevation_at(_in_cells(tile, window), _between(column), _between(-row))
        np.copyto(block, values_m.reshape(block.shape), where=np.isnan(block))


def _between(exact: Array) -> Array:
    """Interpolate from every `_EXACT_EVERY`-th node to all of them."""
    share = np.arange(_EXACT_EVERY) / _EXACT_EVERY
    across = exact[:, :-1, None] + np.diff(exact, axis=1)[:, :, None] * share
    return (across[:-1, None] + np.diff(across, axis=0)[:, None] * share[:, None, None]).ravel()


REACH_M = 200.0  # from a cell under a roof to the open ground that it is filled from
_EAVES_M = 1.0


def without_buildings(surface: Dem, shapes: Array, height_m: Array, blur_m: float) -> Dem:
    """A DEM from a DSM. Footprints are filled from open ground nearby, or else lowered by the building's height.

    ``blur_m`` is how far resampling has spread a roof.
    """
    s, order = surface, np.argsort(height_m)
    west_m, north_m = s.x_m + (s.first_column - 0.5) * s.width_m, s.y_m - (s.first_row - 0.5) * s.height_m
    transform = rasterio.Affine(s.width_m, 0, west_m, 0, -s.height_m, north_m)

    def burn(outlines: Array, all_touched: bool) -> Array:
        pairs = [pair for pair in zip(outlines, height_m[order], strict=True) if not pair[0].is_empty]
        out_m = np.zeros(s.elevation_m.shape, np.float32)
        return rasterio.features.rasterize(pairs, out=out_m, transform=transform, all_touched=all_touched)

    whole = shapely.make_valid(shapes[order], method="structure", keep_collapsed=False)
    hidden = burn(shapely.buffer(whole, _EAVES_M + blur_m, quad_segs=2), True) > 0
    open_m = np.where(hidden, np.float32(np.nan), s.elevation_m)
    filled_m = fill_voids(s._replace(elevation_m=open_m), REACH_M).elevation_m
    filled_m = np.where(np.isnan(filled_m), s.elevation_m - burn(whole, False), filled_m)
    return s._replace(elevation_m=np.where(hidden, filled_m, s.elevation_m))


def fill_voids(dem: Dem, reach_m: float) -> Dem:
    """The DEM with voids filled by inverse distance from the nearest values along each axis within ``reach_m``.

    That is exact on an even slope, and depends on nothing farther away.
    """
    values_m = dem.elevation_m
    total_m, weight = np.zeros((2, *values_m.shape), np.float32)
    for turn, cell_m in ((np.asarray, dem.width_m), (np.transpose, dem.height_m)):
        for way in (1, -1):
            lines = (turn(a)[:, ::way] for a in (values_m, total_m, weight))
            for line_m, line_total_m, line_weight in zip(*lines, strict=True):
                voids = np.flatnonzero(np.isnan(line_m))
                known = np.maximum.accumulate(np.where(np.diff(voids, prepend=-2) > 1, voids - 1, -1))
                away_m = (voids - known) * cell_m
                near = (known >= 0) & (away_m <= reach_m)
                line_total_m[voids[near]] += line_m[known[near]] / away_m[near]
                line_weight[voids[near]] += 1 / away_m[near]
    return dem._replace(elevation_m=np.divide(total_m, weight, out=values_m.copy(), where=weight > 0))


MAX_POINTS = 2_000_000
_MAX_CELLS = 16_000_000


def grid_spot_heights(
    path: Path, layer: str | None, field: str | None, crs: pyproj.CRS | None, grid_crs: pyproj.CRS | None
) -> Raster:
    """A DEM raster from spot heights or contours: linear within their triangulation, and void outside it."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    frame = read_vector(path, layer, "terrain", "Point", keep_z=True)
    crs = crs_of_file(frame.crs, crs, grid_crs, path, "terrain")
    points, row = shapely.get_coordinates(np.asarray(frame.geometry.array), include_z=True, return_index=True)
    if len(points) > MAX_POINTS:
        raise InputError(f"{path}: has more than the limit of {MAX_POINTS:,} points. Make a raster of them.")
    if field or not np.nan_to_num(points[:, 2]).any():
        if (column := find_column(field or "elevation", frame.columns)) is None:
            columns = listing([str(name) for name in frame.columns if name != frame.active_geometry_name], 40)
            raise InputError(f"{path}: name its column of elevations as terrain.elevation_field. It has: {columns}.")
        points[:, 2] = Table(str(path), frame, {"z": column}).numbers("z")[0][row]
    points = np.unique(points[np.isfinite(points).all(axis=1) & (points[:, 2] > -1600)], axis=0)  # -9999 is no height
    try:
        low, high = points[:, :2].min(axis=0), points[:, :2].max(axis=0)
        surface = LinearNDInterpolator(points[:, :2] - low, points[:, 2])
    except (QhullError, ValueError):
        raise InputError(f"{path}: needs three elevations or more that are not in one line.") from None
    places: Array = np.unique(points[:, :2], axis=0)
    spacing = float(np.median(KDTree(places).query(places, 2)[0][:, 1]))
    cell = max(spacing / 4, float(np.sqrt(np.prod(high - low) / _MAX_CELLS)), float(max(high - low)) / 20_000)
    columns_x, rows_y = (np.arange(np.floor(span / cell) + 1) * cell for span in high - low)
    values = surface(*np.meshgrid(columns_x, rows_y[::-1], sparse=True)).astype(np.float32)
    transform = rasterio.Affine(cell, 0, low[0] - cell / 2, 0, -cell, low[1] + rows_y[-1] + cell / 2)
    return Raster(path, crs, transform, rows_y.size, columns_x.size, "", values)
