"""Reads footprints and their heights."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from functools import partial
from pathlib import Path

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from covmap._jit import Array
from covmap.errors import InputError
from covmap.geometry.grid import Bounds
from covmap.io.cityjson import is_cityjson, read_cityjson
from covmap.io.crs import crs_of_file, is_in_feet, move_bounds, move_shapes
from covmap.io.height_rasters import HeightsIn, trace_footprints
from covmap.io.heights import HeightRule, flatten, has_height_column, no_heights, read_heights_m
from covmap.io.osm import is_osm, read_osm
from covmap.io.rasters import Raster
from covmap.io.vectors import read_header, read_vector

MAX_READ_WHOLE = 50_000  # a file with more is read by area, if its format allows
_SAMPLE = 1000


@dataclass
class BuildingRows:
    """Footprints with their heights. A missing or implausible height is NaN."""

    shapes: Array
    boxes: Array
    height_m: Array
    from_storeys: Array
    attributes: pd.DataFrame  # the file's other columns
    skipped: int  # rows with no polygon


@dataclass
class BuildingFile(BuildingRows):
    """A file of footprints, in its own CRS.

    For a large file or a raster, the rows are only a sample, ``boxes`` span the file, and `within` reads the rest.
    """

    name: str
    crs: pyproj.CRS
    count: int | None = None  # in the whole file; not known of a raster
    above_sea: bool = False  # `height_m` holds roof elevations above sea level
    remarks: list[str] = field(default_factory=list)
    files: list[Path] = field(default_factory=list)  # rasters that the heights come from
    measure_m: Callable[[pyproj.CRS, Array, Array], Array] | None = None  # a raster's heights at places
    _read_area: Callable[[Bounds], BuildingRows] | None = None

    @property
    def is_read_by_area(self) -> bool:
        return self._read_area is not None

    def within(self, bounds: Bounds, crs: pyproj.CRS) -> BuildingRows:
        """The rows that may meet ``bounds``, with their shapes in ``crs``."""
        west, south, east, north = move_bounds(bounds, crs, self.crs)
        if self.crs.is_geographic and self.boxes[:, 2].max(initial=0) > 180:  # longitudes that run on past 180
            west, east = -360, 360
        rows: BuildingRows = self
        if self._read_area:
            rows = self._read_area((west, south, east, north)) if west <= east else replace(rows, boxes=rows.boxes[:0])
        near = np.flatnonzero(((rows.boxes[:, :2] <= (east, north)) & (rows.boxes[:, 2:] >= (west, south))).all(axis=1))
        shapes = rows.shapes[near] if self.crs == crs else move_shapes(rows.shapes[near], self.crs, crs)
        height_m, from_storeys = rows.height_m[near], rows.from_storeys[near]
        return BuildingRows(shapes, rows.boxes[near], height_m, from_storeys, rows.attributes.iloc[near], rows.skipped)


def read_buildings(
    source: Path | pd.DataFrame,
    *,
    layer: str | None,
    heights: HeightRule,
    columns: Iterable[str],
    crs: pyproj.CRS | None,
    grid_crs: pyproj.CRS | None,
) -> BuildingFile:
    """Open a file of footprints. ``columns`` are those that the study names; in OpenStreetMap they are tags."""
    name, count, large = str(source) if isinstance(source, Path) else "buildings", 0, None
    if not isinstance(source, Path):
        frame = source
    elif is_osm(source):
        frame = read_osm(source, columns)
    elif is_cityjson(source):
        frame = read_cityjson(source)
    else:
        read = partial(read_vector, source, layer, "buildings", "Polygon", keep_z=True)
        count, bounds = read_header(source, layer, "buildings", "Polygon")
        large = bounds if count > MAX_READ_WHOLE else None
        frame = read(first=_SAMPLE if large else None)
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name is None:
        raise InputError("buildings: must be a path, or a GeoDataFrame with a geometry column.")
    crs = crs_of_file(frame.crs, crs, grid_crs, name, "buildings")
    batch = _batch(frame, name, heights)
    if len(frame) and not len(batch.shapes):
        raise InputError(f"{name}: has no polygons. Footprints must be polygons, not points or lines.")
    if crs.is_geographic and (np.abs(batch.boxes) > (360, 90, 360, 90)).any():
        raise InputError(
            f"{name}: is said to be in degrees, but its coordinates are not longitude and latitude. "
            "State the true CRS as buildings.crs."
        )
    has_heights = not np.isnan(batch.height_m).all()
    if len(frame) and not (has_heights or heights.optional or (large and has_height_column(batch.attributes, heights))):
        raise no_heights(batch.attributes, name, bool(frame.has_z.any()))
    file = BuildingFile(**vars(batch), name=name, crs=crs, above_sea=heights.above_sea)
    file.count = count if large else len(batch.shapes)
    if has_heights and heights.unit is None and is_in_feet(crs):
        file.remarks.append("its CRS is in feet, but bare heights were read as metres: state buildings.height_unit")
    if large:
        file.boxes, file._read_area = _spanning(large), lambda box: _batch(read(box=box), name, heights)
    return file


def trace_buildings(raster: Raster, heights_in: HeightsIn) -> BuildingFile:
    """Buildings from a raster, given the heights above ground in any window of it."""

    def read_area(box: Bounds | None) -> BuildingRows:
        return _batch(trace_footprints(raster, heights_in, box), str(raster.path), HeightRule())

    sample = replace(read_area(None), boxes=_spanning(raster.bounds(raster.crs)))
    return BuildingFile(
        **vars(sample), name=str(raster.path), crs=raster.crs, files=[raster.path], _read_area=read_area
    )


def _spanning(bounds: Bounds) -> Array:
    """Nine zero-size boxes, at the corners, the midpoints of the sides and the centre of ``bounds``."""
    x, y = np.meshgrid(np.linspace(bounds[0], bounds[2], 3), np.linspace(bounds[1], bounds[3], 3))
    return np.column_stack([x.ravel(), y.ravel()] * 2)


def _batch(frame: gpd.GeoDataFrame, name: str, heights: HeightRule) -> BuildingRows:
    if (underground := frame.get("is_underground")) is not None:  # Overture's
        frame = frame[~underground.isin([True])]
    shapes, solid, top = flatten(np.asarray(frame.geometry.array))
    boxes, table = shapely.bounds(shapes), pd.DataFrame(frame).drop(columns=frame.active_geometry_name)
    usable = (shapely.get_dimensions(shapes) == 2) & np.isfinite(boxes).all(axis=1)
    height_m, from_storeys = read_heights_m(table, name, heights, solid, top)
    attributes, skipped = table[usable].reset_index(drop=True), int((~usable).sum())
    return BuildingRows(shapes[usable], boxes[usable], height_m[usable], from_storeys[usable], attributes, skipped)
