"""Reads a DEM or DSM, in any CRS and at any resolution, onto a grid in the map's CRS."""

import math
from collections.abc import Sequence
from itertools import product

import numpy as np
import pyproj
import rasterio
import rasterio.features
import shapely
from rasterio.windows import Window, intersect, union

from covmap._jit import Array
from covmap.errors import InputError
from covmap.geometry.dem import Dem, elevation_at, resample_into
from covmap.geometry.grid import Bounds, overlap, widen
from covmap.io.rasters import Raster

MAX_NODES = 600_000_000
_LOWEST_M, _HIGHEST_M = -500.0, 9000.0  # anything else is a nodata value that the file does not declare
_DEEPEST_M = -11_000.0
_NODATA = (-999, -1000, -8888, -9998, -9999, -10_000)  # usual ones that could be depths
BELOW_SEA_M = -10.0  # polders, and the noise of a DEM on a coast, lie above this
_BLOCK = 1024  # nodes resampled at a time, along each side
_EXACT_EVERY = 16  # nodes; between them the change of CRS is taken as linear
Mosaic = list[tuple[Raster, Window]]


def elevations_at(tiles: Sequence[Raster], x: Array, y: Array, crs: pyproj.CRS) -> Array:
    """The elevation in metres at each point, interpolated bilinearly on the tiles' own cells."""
    values_m = np.full(x.size, np.nan, np.float32)
    for tile in tiles:
        column, row = tile.to_cells(x, y, crs)
        if window := tile.window_round(column, row, 2):
            wanted = np.isnan(values_m) & (column >= 0) & (column <= tile.columns) & (row >= 0) & (row <= tile.rows)
            np.copyto(values_m, elevation_at(_in_cells(_mosaic(tile, tiles), window), column, -row), where=wanted)
    return values_m


def _mosaic(tile: Raster, tiles: Sequence[Raster]) -> Mosaic:
    """Those of ``tiles`` that touch ``tile`` and share its lattice, itself included, with their places in its cells."""
    t, found = ~tile.transform, []
    for other in tiles:
        x, y = other.to_place(0, 0)
        left, top = round(t.a * x + t.b * y + t.c), round(t.d * x + t.e * y + t.f)
        if -other.columns <= left <= tile.columns and -other.rows <= top <= tile.rows and other.crs == tile.crs:
            column, row = np.array([[0, other.columns, 0], [0, 0, other.rows]])
            misfit = np.subtract(other.to_place(column, row), tile.to_place(column + left, row + top))
            if np.abs(misfit).max() < 0.001 * math.sqrt(abs(tile.transform.determinant)):
                found.append((other, Window(left, top, other.columns, other.rows)))
    return found


def _in_cells(mosaic: Mosaic, window: Window) -> Dem:
    """A lattice whose x is the column, and whose y is minus the row. It reaches a cell past any seam of the window."""
    wider = Window(window.col_off - 1, window.row_off - 1, window.width + 2, window.height + 2)
    window = wider.intersection(union(*(place for _, place in mosaic)))
    values_m = np.full((window.height, window.width), np.nan, np.float32)
    for tile, place in mosaic:
        if intersect(place, window):
            common = place.intersection(window)
            if (voids := np.isnan(part_m := values_m[_within(window, common).toslices()])).any():
                np.copyto(part_m, _elevations_m(tile, _within(place, common)), where=voids)
    return Dem(values_m, 0.5, -0.5, 1.0, 1.0, window.col_off, window.row_off)


def _within(outer: Window, inner: Window) -> Window:
    return Window(inner.col_off - outer.col_off, inner.row_off - outer.row_off, inner.width, inner.height)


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
    if tile.sea_level_m is not None:
        values[_is_depth(values, tile.sea_level_m)] = tile.sea_level_m
    values[~((values > _LOWEST_M) & (values < _HIGHEST_M))] = np.nan
    return values


def _is_depth(values_m: Array, level_m: float) -> Array:
    return (values_m < level_m) & (values_m > _DEEPEST_M) & ~np.isin(values_m, _NODATA)


def depth_below_sea_m(tiles: Sequence[Raster], dem: Dem, crs: pyproj.CRS) -> float:
    """How far below sea level a sample of the DEM goes, if more than a few pits lie below `BELOW_SEA_M`; else 0."""
    strides = [side // 64 + 1 for side in dem.elevation_m.shape]
    sample_m = dem.elevation_m[:: strides[0], :: strides[1]]
    if np.mean(sample_m < BELOW_SEA_M) > 0.002:
        return -float(np.nanmin(sample_m))
    row, column = np.nonzero(np.isnan(sample_m))  # the deep sea has been read as a void
    x_m = dem.x_m + (dem.first_column + column * strides[1]) * dem.width_m
    y_m = dem.y_m - (dem.first_row + row * strides[0]) * dem.height_m
    tried = 0
    for tile in tiles if row.size else ():
        column, row = tile.to_cells(x_m, y_m, crs)
        inside = np.flatnonzero((column >= 0) & (column < tile.columns) & (row >= 0) & (row < tile.rows))
        if inside.size and (tried := tried + 1) <= 3:  # each try may unpack a tile
            middle = inside[[inside.size // 2]]
            if _is_depth(value_m := tile.at(x_m[middle], y_m[middle], crs), _LOWEST_M).all():
                return -float(value_m[0])
    return 0.0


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
    blocks = []
    for top, left in product(range(north, south, _BLOCK), range(west, east, _BLOCK)):
        block = elevation_m[top - north :, left - west :][:_BLOCK, :_BLOCK]
        x_m = (left + np.arange(0, block.shape[1] + 1, _EXACT_EVERY)) * cell_m
        blocks.append((block, x_m, (top + np.arange(0, block.shape[0] + 1, _EXACT_EVERY)) * -cell_m))
    for tile in tiles:
        near = blocks
        if len(tiles) > 1:
            box = widen(tile.bounds(crs), 1e4)
            near = [(block, x, y) for block, x, y in blocks if overlap(box, (x[0], y[-1], x[-1], y[0]))]
        if not (near := [(block, x, y) for block, x, y in near if np.isnan(block).any()]):
            continue
        mosaic = _mosaic(tile, tiles)
        if len(near) > 1 and sum(block.size for block, _, _ in near) >= tile.rows * tile.columns:
            # Read once, since an archive would be unpacked again for each block.
            whole = tile._replace(values=tile.read(Window(0, 0, tile.columns, tile.rows)), scale=1.0)
            mosaic = [(whole if each is tile else each, place) for each, place in mosaic]
        for block, x_m, y_m in near:
            x, y = np.meshgrid(x_m, y_m)
            _fill(block, tile, mosaic, *tile.to_cells(x, y, crs))
    return Dem(elevation_m, 0.0, 0.0, cell_m, cell_m, west, north)


def _fill(block: Array, tile: Raster, mosaic: Mosaic, column: Array, row: Array) -> None:
    sides, turn, box = [column], 360 / abs(tile.transform.a), (0.0, -float(tile.rows), float(tile.columns), 0.0)
    if tile.crs.is_geographic and np.isfinite(column).all() and np.ptp(column) > turn / 2:
        # Columns jump by a whole turn at the antimeridian, so each side is read with the other's continued past it.
        unwrapped = np.where(column < column.min() + turn / 2, column + turn, column)
        sides = [unwrapped, unwrapped - turn]
    for own in sides:
        if window := tile.window_round(own, row, 2):
            resample_into(block, _in_cells(mosaic, window), box, own, -row, _EXACT_EVERY)


REACH_M = 200.0  # from a cell under a roof to the open ground that it is filled from
_EAVES_M = 1.0


def without_buildings(surface: Dem, shapes: Array, height_m: Array, blur_m: float) -> Dem:
    """A DEM from a DSM. Footprints are filled from open ground nearby, or else lowered by the building's height.

    ``blur_m`` is how far resampling has spread a roof.
    """
    s, order = surface, np.argsort(height_m)
    west_m, north_m = s.x_m + (s.first_column - 0.5) * s.width_m, s.y_m - (s.first_row - 0.5) * s.height_m
    transform = rasterio.Affine(s.width_m, 0, west_m, 0, -s.height_m, north_m)

    def burn(outlines: Array, all_touched: bool, parts: int = 1) -> Array:
        """Each cell's building height, as a mean over ``parts`` samples each way."""
        pairs = [pair for pair in zip(outlines, height_m[order], strict=True) if not pair[0].is_empty]
        (rows, columns), finer = s.elevation_m.shape, transform * rasterio.Affine.scale(1 / parts)
        out_m = np.zeros((rows * parts, columns * parts), np.float32)
        rasterio.features.rasterize(pairs, out=out_m, transform=finer, all_touched=all_touched)
        return out_m if parts == 1 else out_m.reshape(rows, parts, columns, parts).mean(axis=(1, 3))

    whole = shapely.make_valid(shapes[order], method="structure", keep_collapsed=False)
    hidden = burn(shapely.buffer(whole, _EAVES_M + blur_m, quad_segs=2), True) > 0
    open_m = np.where(hidden, np.float32(np.nan), s.elevation_m)
    filled_m = fill_voids(s._replace(elevation_m=open_m), REACH_M).elevation_m
    parts = 5 if min(s.width_m, s.height_m) >= 10 else 1  # a coarse cell blends roofs with streets
    filled_m = np.where(np.isnan(filled_m), s.elevation_m - burn(whole, False, parts), filled_m)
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
                if not (voids := np.isnan(line_m).nonzero()[0]).size:
                    continue
                known = np.maximum.accumulate(np.where(np.diff(voids, prepend=-2) > 1, voids - 1, -1))
                away_m = (voids - known) * cell_m
                near = (known >= 0) & (away_m <= reach_m)
                line_total_m[voids[near]] += line_m[known[near]] / away_m[near]
                line_weight[voids[near]] += 1 / away_m[near]
    return dem._replace(elevation_m=np.divide(total_m, weight, out=values_m.copy(), where=weight > 0))
