"""Traces footprints on a raster of heights above ground (nDSM)."""

import math
from collections.abc import Callable, Iterator
from itertools import product

import geopandas as gpd
import numpy as np
import rasterio.features
import shapely
from rasterio import Affine
from rasterio.windows import Window

from covmap._jit import Array
from covmap.geometry.grid import Bounds
from covmap.io.heights import TALLEST_M
from covmap.io.rasters import Raster
from covmap.io.vectors import trace_outlines

LOWEST_ROOF_M = 2.0
_ROOF_STEP_M = 1.5  # neighbouring cells that differ by more belong to different roofs
_MIN_AREA_M2 = 10.0
_BLOCK = 1024  # cells traced at a time, along each side; fixed, so that no footprint depends on the area asked for
HeightsIn = Callable[[Window], Array]
Roof = tuple[shapely.Geometry, float]  # an outline and its height in metres


def trace_footprints(
    raster: Raster, heights_in: HeightsIn, traced: dict[Window, list[Roof]], box: Bounds | None
) -> gpd.GeoDataFrame:
    """The roofs in every block that meets ``box``. With no box: those of the first that has any, kept in ``traced``."""
    roofs = list[Roof]()
    for block in _blocks(raster, box):
        roofs += traced.get(block) or _roofs(raster, block, heights_in(block))
        if box is None and roofs:
            traced[block] = roofs
            break
    return gpd.GeoDataFrame({"height": np.array([m for _, m in roofs], float)}, geometry=[shape for shape, _ in roofs])


def _blocks(raster: Raster, box: Bounds | None) -> Iterator[Window]:
    whole = window = Window(0, 0, raster.columns, raster.rows)
    if box is not None:
        x, y = np.meshgrid(box[0::2], box[1::2])
        window = raster.window_round(*raster.to_cells(x, y, raster.crs), 1) or Window(0, 0, 0, 0)
    for top, left in product(*(range(start - start % _BLOCK, stop, _BLOCK) for start, stop in window.toranges())):
        yield Window(left, top, _BLOCK, _BLOCK).intersection(whole)


def _roofs(raster: Raster, block: Window, height_m: Array) -> Iterator[Roof]:
    from scipy import ndimage

    built = (height_m >= LOWEST_ROOF_M) & (height_m <= TALLEST_M)
    if not built.any():
        return
    roof = _label_roofs(np.where(built, height_m, np.nan))
    roof_m = ndimage.median(height_m[built], roof[built], np.arange(1, roof.max() + 1))
    if 1 < (min_cells := math.ceil(_MIN_AREA_M2 / raster.cell_m**2)) < roof.size:
        roof = rasterio.features.sieve(roof, min_cells)  # chimneys join their roofs, and lamp posts the street
    t, (west, north) = raster.transform, raster.to_place(block.col_off, block.row_off)
    shapes, labels = trace_outlines(roof, Affine(t.a, t.b, west, t.d, t.e, north), range(1, len(roof_m) + 1))
    yield from zip(shapes, np.asarray(roof_m)[labels - 1].tolist(), strict=True)


def _label_roofs(height_m: Array) -> Array:
    """Number the roofs from 1. A slope is one roof; two level roofs are two, however small the step between them."""
    from scipy import ndimage

    padded_m = np.pad(height_m, 1, constant_values=np.nan)
    sides_m = padded_m[:-2, 1:-1], padded_m[2:, 1:-1], padded_m[1:-1, :-2], padded_m[1:-1, 2:]
    level = np.sum([side_m == height_m for side_m in sides_m], axis=0) >= 2
    # On a lattice twice as fine, the cells between two neighbours say whether they are joined.
    links = np.zeros([2 * side - 1 for side in height_m.shape], bool)
    links[::2, ::2] = ~np.isnan(height_m)
    for between, cells_m, flat in ((links, height_m, level), (links.T, height_m.T, level.T)):
        step_m = np.abs(np.diff(cells_m, axis=0))
        between[1::2, ::2] = (step_m == 0) | ((step_m <= _ROOF_STEP_M) & ~(flat[1:] & flat[:-1]))
    return np.ascontiguousarray(ndimage.label(links)[0][::2, ::2], np.int32)
