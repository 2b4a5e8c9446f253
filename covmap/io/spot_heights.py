"""Makes a terrain raster of spot heights or contour lines."""

from pathlib import Path

import numpy as np
import pyproj
import rasterio
import shapely

from covmap._jit import Array
from covmap.errors import InputError, listing
from covmap.io.columns import find_column
from covmap.io.crs import crs_of_file
from covmap.io.rasters import Raster
from covmap.io.tables import Table
from covmap.io.vectors import read_vector

MOST_POINTS = 2_000_000
_MOST_CELLS = 16_000_000


def grid_spot_heights(
    path: Path, layer: str | None, field: str | None, crs: pyproj.CRS | None, grid_crs: pyproj.CRS | None
) -> Raster:
    """Linear within the triangles between the points, and void outside them."""
    from scipy.interpolate import LinearNDInterpolator
    from scipy.spatial import KDTree, QhullError

    frame = read_vector(path, layer, "terrain", "Point", keep_z=True)
    crs = crs_of_file(frame.crs, crs, grid_crs, path, "terrain")
    points, row = shapely.get_coordinates(np.asarray(frame.geometry.array), include_z=True, return_index=True)
    if len(points) > MOST_POINTS:
        raise InputError(f"{path}: has more than the limit of {MOST_POINTS:,} points. Make a raster of them.")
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
    cell = max(spacing / 4, float(np.sqrt(np.prod(high - low) / _MOST_CELLS)), float(max(high - low)) / 20_000)
    columns_x, rows_y = (np.arange(np.floor(span / cell) + 1) * cell for span in high - low)
    values = surface(*np.meshgrid(columns_x, rows_y[::-1], sparse=True)).astype(np.float32)
    transform = rasterio.Affine(cell, 0, low[0] - cell / 2, 0, -cell, low[1] + rows_y[-1] + cell / 2)
    return Raster(path, crs, transform, rows_y.size, columns_x.size, "", values)
