"""Reads footprints and their heights."""

import re
from pathlib import Path
from typing import NamedTuple

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from covmap._jit import Array
from covmap.errors import InputError, unknown
from covmap.geometry.grid import Bounds
from covmap.io.columns import METRES_PER_FOOT
from covmap.io.crs import crs_of_file, move, move_bounds
from covmap.io.vectors import read_vector

STOREY_HEIGHT_M = 3.0
TALLEST_M = 1000.0
_HEIGHT_COLUMNS = ("height", "height_m")
_STOREY_COLUMNS = ("building:levels", "building_levels", "levels", "num_floors", "storeys", "floors")
_LENGTH = re.compile(
    r"""(?P<number>\d+(?:[.,]\d*)?|\.\d+) \s*
    (?: m | met(?:re|er)s? | (?P<feet>'|′|ft|feet|foot) \s* (?:(?P<inches>\d+(?:\.\d+)?) \s* (?:"|″|''|in))? )? \.?""",
    re.VERBOSE | re.IGNORECASE | re.ASCII,
)


class BuildingFile(NamedTuple):
    """Footprints in their file's CRS. A height that is absent or makes no sense is NaN."""

    name: str
    crs: pyproj.CRS
    shapes: Array
    boxes: Array
    height_m: Array
    from_storeys: Array
    attributes: pd.DataFrame  # the file's other columns
    skipped: int  # rows with no polygon

    def within(self, bounds: Bounds, crs: pyproj.CRS) -> tuple[Array, Array]:
        """The shapes that may meet ``bounds``, in ``crs``, and their rows."""
        west, south, east, north = move_bounds(bounds, crs, self.crs)
        if self.crs.is_geographic and self.boxes[:, 2].max(initial=0) > 180:  # longitudes that run on past 180
            west, east = -360, 360
        boxes = self.boxes
        rows = np.flatnonzero(
            (boxes[:, 0] <= east) & (boxes[:, 2] >= west) & (boxes[:, 1] <= north) & (boxes[:, 3] >= south)
        )
        shapes = self.shapes[rows]
        if self.crs != crs:
            shapes = shapely.transform(shapes, lambda x, y: move(x, y, self.crs, crs), interleaved=False)
        return shapes, rows


def read_buildings(
    source: Path | pd.DataFrame,
    *,
    layer: str | None,
    height_field: str | None,
    has_default: bool,
    crs: pyproj.CRS | None,
    grid_crs: pyproj.CRS | None,
) -> BuildingFile:
    name = str(source) if isinstance(source, Path) else "buildings"
    frame = read_vector(source, layer, "buildings", "Polygon") if isinstance(source, Path) else source
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name is None:
        raise InputError("buildings: must be a path, or a GeoDataFrame with a geometry column.")
    crs = crs_of_file(frame.crs, crs, grid_crs, name, "buildings")
    shapes = np.asarray(frame.geometry.array)
    boxes = shapely.bounds(shapes)
    usable = (shapely.get_dimensions(shapes) == 2) & np.isfinite(boxes).all(axis=1)
    if len(frame) and not usable.any():
        raise InputError(f"{name}: has no polygons. Footprints must be polygons, not points or lines.")
    if crs.is_geographic and (np.abs(boxes[usable]) > (360, 90, 360, 90)).any():
        raise InputError(
            f"{name}: is said to be in degrees, but its coordinates are not longitude and latitude. "
            "State the true CRS as buildings.crs."
        )
    height_m, from_storeys = _heights(frame, name, height_field, has_default or not len(frame))
    return BuildingFile(
        name,
        crs,
        shapes[usable],
        boxes[usable],
        height_m[usable],
        from_storeys[usable],
        pd.DataFrame(frame).drop(columns=frame.active_geometry_name)[usable],
        int((~usable).sum()),
    )


def _heights(frame: gpd.GeoDataFrame, name: str, height_field: str | None, optional: bool) -> tuple[Array, Array]:
    columns = {str(column).lower(): column for column in frame.columns if column != frame.active_geometry_name}
    if height_field is not None and height_field.lower() not in columns and len(frame):
        raise InputError(
            f"{name}: buildings.height_field: {unknown('column', height_field, map(str, columns.values()))}"
        )

    def first_of(*names: str) -> Array:
        found = [columns[key] for key in names if key in columns]
        return parse_lengths_m(frame[found[0]]) if found else np.full(len(frame), np.nan)

    height_m = first_of(*([height_field.lower()] if height_field else _HEIGHT_COLUMNS))
    storeys_m = first_of(*_STOREY_COLUMNS) * STOREY_HEIGHT_M
    from_storeys = np.isnan(height_m) & ~np.isnan(storeys_m)
    height_m = np.where(from_storeys, storeys_m, height_m)
    if np.isnan(height_m).all() and not optional:
        raise InputError(
            f"{name}: has no height column with heights in it (it has: {', '.join(columns) or 'no columns'}). "
            "Name one as buildings.height_field, or give buildings.default_height_m."
        )
    return height_m, from_storeys


def parse_lengths_m(values: pd.Series) -> Array:
    """Numbers, or text such as ``12 m``, ``12,5`` and ``40'``, in metres; NaN unless it can be a building's height."""
    if pd.api.types.is_numeric_dtype(values):
        lengths_m = values.to_numpy(np.float64, na_value=np.nan)
    else:
        codes, texts = pd.factorize(values.astype(str))
        lengths_m = np.array([*map(_parse_length_m, texts), np.nan])[codes]
    return np.where((lengths_m > 0) & (lengths_m <= TALLEST_M), lengths_m, np.nan)


def _parse_length_m(text: str) -> float:
    if not (match := _LENGTH.fullmatch(text.strip())):
        return np.nan
    number = float(match["number"].replace(",", "."))
    return (number + float(match["inches"] or 0) / 12) * METRES_PER_FOOT if match["feet"] else number
