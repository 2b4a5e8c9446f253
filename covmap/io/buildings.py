"""Reads footprints and their heights."""

import re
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
from covmap.errors import InputError, unknown
from covmap.geometry.grid import Bounds
from covmap.io import citygml, cityjson
from covmap.io.columns import find_column, squashed
from covmap.io.crs import LOCAL, WGS84, crs_of_file, is_in_feet, move_bounds, move_shapes
from covmap.io.height_rasters import HeightsIn, trace_footprints
from covmap.io.heights import (
    WHOLE_BUILDING,
    HeightRule,
    flatten,
    from_the_ground_m,
    has_height_column,
    is_obstacle,
    no_heights,
    read_heights_m,
)
from covmap.io.osm import is_osm, read_osm, with_tags_as_columns
from covmap.io.rasters import Raster
from covmap.io.tiles import TileFile, check_archive, name_of, tiles_in
from covmap.io.vectors import join_layers, read_boxes, read_header, read_vector
from covmap.models.materials import MATERIALS

MAX_READ_WHOLE = 50_000  # a file with more is read by area, if its format allows
MAX_VERTICES = 50_000  # of one polygon; the time to check and to index it grows with their square
_SAMPLE = 1000
_TILE_SUFFIXES = (".gpkg", ".fgb", ".parquet", ".geojson", ".geojsonl", ".geojsonl.gz", ".csv", ".csv.gz", ".gml")


@dataclass
class BuildingRows:
    """Footprints with their heights. A missing or implausible height is NaN."""

    shapes: Array
    boxes: Array
    height_m: Array
    from_storeys: Array
    attributes: pd.DataFrame  # the file's other columns, indexed by row from 0
    skipped: int  # rows with no polygon

    def label(self, k: int) -> str:
        """A footprint's name in messages: its id or name if it has one, and else its row."""
        for name in ("id", "osm_id", "osm_way_id", "name"):
            column = find_column(name, self.attributes.columns)
            if column is not None and isinstance(cell := self.attributes[column].iloc[k], str | int | np.integer):
                return f"{column} {cell!s:.60}"
        return f"row {self.attributes.index[k] + 1}"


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
    files: list[Path] = field(default_factory=list)  # its tiles, and the rasters that the heights come from
    measure_m: Callable[[pyproj.CRS, Array, Array], Array] | None = None  # a raster's heights at places
    _read_area: Callable[[Bounds], BuildingRows] | None = None
    _read_boxes: Callable[[], Array] | None = None

    def every_box(self) -> Array:
        """The bounds of each footprint, for which a large file is read from end to end."""
        return self._read_boxes() if self._read_boxes else self.boxes

    def materials(self, rows: BuildingRows, name: str) -> Array:
        """Each row's index in `MATERIALS`, from the column ``name``. An empty cell gives -1."""
        if (column := find_column(name, self.attributes.columns)) is None:
            problem = unknown("column", name, map(str, self.attributes.columns))
            raise InputError(f"{self.name}: buildings.material_field: {problem}")
        cells = rows.attributes.reindex(columns=[column])[column]
        which, words = pd.factorize(cells.astype(str).where(cells.notna(), "").str.strip())
        known = {squashed(material): k for k, material in enumerate(MATERIALS)}
        for k, word in enumerate(words):
            if word and squashed(word) not in known:
                place = rows.label(int(np.argmax(which == k)))
                place = "a footprint" if self.is_read_by_area and place.startswith("row") else place  # of one window
                raise InputError(f"{self.name}: {place}: {column}: {unknown('material', word[:60], MATERIALS)}")
        return np.array([known.get(squashed(word), -1) for word in words], np.int8)[which]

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
    source: Path | list[Path] | pd.DataFrame,
    *,
    layer: str | None,
    heights: HeightRule,
    columns: Iterable[str],
    crs: pyproj.CRS | None,
    grid_crs: pyproj.CRS | None,
) -> BuildingFile:
    """Open a file of footprints. ``columns`` are those that the study names; in OpenStreetMap they are tags."""
    paths = [source] if isinstance(source, Path) else source if isinstance(source, list) else []
    tiles, name = [tile for path in paths for tile in _tiles_of(path)], name_of(paths) or "buildings"
    frame, count, large, tags = source, 0, None, list(columns)
    if len(tiles) == 1 and not tiles[0].member:
        count, bounds = read_header(tiles[0].path, layer, "buildings", "Polygon")
        large = bounds if count > MAX_READ_WHOLE else None
    if large:
        read = partial(read_vector, tiles[0].path, layer, "buildings", "Polygon", keep_z=True)
        frame = read(first=_SAMPLE)
    elif tiles:
        frame = join_layers([_read_whole(tile, layer, tags, crs) for tile in tiles], name)
        if not len(frame) and _is_city_model(tiles[0]):
            raise InputError(f"{name}: has no Building or BuildingPart with surfaces.")
    if not isinstance(frame, gpd.GeoDataFrame) or frame.active_geometry_name is None:
        raise InputError("buildings: must be a path, or a GeoDataFrame with a geometry column.")
    in_degrees = not frame.crs and grid_crs is not LOCAL and _is_text_in_degrees(frame, str(tiles[0]) if tiles else "")
    crs = crs_of_file(WGS84 if in_degrees else frame.crs, crs, grid_crs, name, "buildings")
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
    file.files = [tile.path for tile in tiles]
    file.count = count if large else len(batch.shapes)
    if has_heights and heights.unit is None and is_in_feet(crs):
        file.remarks.append("its CRS is in feet, but bare heights were read as metres: state buildings.height_unit")
    if "height_source" in batch.attributes and (filled := batch.attributes["height_source"].isin(["neighbours"])).any():
        file.remarks.append(f"about {filled.mean():.0%} of its heights are estimates from neighbours")
    if large:
        file.boxes, file._read_area = _spanning(large), lambda box: _batch(read(box=box), name, heights)
        file._read_boxes = partial(read_boxes, tiles[0].path, layer, "buildings", "Polygon")
    return file


def _is_city_model(file: TileFile) -> bool:
    return citygml.is_citygml(file) or cityjson.is_cityjson(file)


def _tiles_of(path: Path) -> list[TileFile]:
    """The files of footprints that a path stands for. GDAL itself reads a zip file or a folder of other kinds."""
    if tiles_in(path, (".shp", ".tab", ".gdbtable")):
        return [TileFile(path)]
    models = tiles_in(path, (*citygml.SUFFIXES, *cityjson.SUFFIXES))
    # PLATEAU's archives have roads, terrain and code lists as well.
    if models := list(filter(_is_city_model, [tile for tile in models if "_bldg_" in tile.file_name] or models)):
        return models
    loose = [tile for tile in tiles_in(path, _TILE_SUFFIXES) if not tile.member]
    if path.is_dir() and not loose and not tiles_in(path, (".mif",)):
        raise InputError(f"{path}: holds no files of footprints, such as .gml, .gpkg, .geojson or .shp files.")
    return loose or [TileFile(path)]


def _read_whole(tile: TileFile, layer: str | None, columns: list[str], crs: pyproj.CRS | None) -> gpd.GeoDataFrame:
    if not tile.member:
        check_archive(tile.path)
    if citygml.is_citygml(tile):
        return citygml.read_citygml(tile, crs)
    if cityjson.is_cityjson(tile):
        frame = cityjson.read_cityjson(tile)
    elif is_osm(tile.path):
        frame = read_osm(tile.path, columns)
    else:
        frame = read_vector(tile.path, layer, "buildings", "Polygon", keep_z=True)
    return frame.set_crs(crs, allow_override=True) if crs else frame


def _is_text_in_degrees(frame: gpd.GeoDataFrame, name: str) -> bool:
    """Whether a CSV, which has no CRS, is in degrees: in any other unit, its footprints would be specks."""
    if not re.search(r"(?i)\.[ct]sv\b", name) or not len(frame):
        return False
    boxes = shapely.bounds(np.asarray(frame.geometry.array))
    sides = boxes[:, 2:] - boxes[:, :2]
    return not (np.abs(boxes) > (180, 90, 180, 90)).any() and (sides < 0.02).sum() > (sides >= 0.02).sum()


def trace_buildings(raster: Raster, heights_in: HeightsIn) -> BuildingFile:
    """Buildings from a raster, given the heights above ground in any window of it."""
    trace = partial(trace_footprints, raster, heights_in, {})

    def read_area(box: Bounds | None) -> BuildingRows:
        return _batch(trace(box), str(raster.path), HeightRule(), is_traced=True)

    sample = replace(read_area(None), boxes=_spanning(raster.bounds(raster.crs)))
    return BuildingFile(
        **vars(sample), name=str(raster.path), crs=raster.crs, files=[raster.path], _read_area=read_area
    )


def _spanning(bounds: Bounds) -> Array:
    """Nine zero-size boxes, at the corners, the midpoints of the sides and the centre of ``bounds``."""
    x, y = np.meshgrid(np.linspace(bounds[0], bounds[2], 3), np.linspace(bounds[1], bounds[3], 3))
    return np.column_stack([x.ravel(), y.ravel()] * 2)


def _check_vertices(shapes: Array, name: str) -> None:
    for k in np.flatnonzero(shapely.get_num_coordinates(shapes) > MAX_VERTICES + 1):
        if (count := shapely.get_num_coordinates(shapely.get_parts(shapes[k])).max() - 1) > MAX_VERTICES:
            raise InputError(
                f"{name}: the footprint at {shapes[k].bounds[0]:.8g} {shapes[k].bounds[1]:.8g} has {count:,} "
                f"vertices; the limit is {MAX_VERTICES:,}. Simplify it in a GIS, or delete it."
            )


def _batch(frame: gpd.GeoDataFrame, name: str, heights: HeightRule, is_traced: bool = False) -> BuildingRows:
    table = pd.DataFrame(frame).drop(columns=frame.active_geometry_name).reset_index(drop=True)
    table, shapes = with_tags_as_columns(table), np.asarray(frame.geometry.array)
    if not (kept := is_obstacle(table)).all() or len(table) < len(shapes):
        table = table[kept]
        shapes = shapes[table.index]
    if not is_traced:
        _check_vertices(shapes, name)
    shapes, solid, top = flatten(shapes)
    if WHOLE_BUILDING in table:
        solid = from_the_ground_m(shapes, solid, top, table.pop(WHOLE_BUILDING))
    boxes = shapely.bounds(shapes)
    usable = (shapely.get_dimensions(shapes) == 2) & np.isfinite(boxes).all(axis=1)
    height_m, from_storeys = read_heights_m(table, name, heights, solid, top)
    if not (skipped := int((~usable).sum())):
        return BuildingRows(shapes.copy(), boxes, height_m, from_storeys, table, 0)
    return BuildingRows(shapes[usable], boxes[usable], height_m[usable], from_storeys[usable], table[usable], skipped)
