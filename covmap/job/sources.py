"""Opens the buildings and the terrain that a study names. ``grid_crs`` is None until one is known."""

from pathlib import Path

import numpy as np
import pyproj
import shapely
from rasterio.windows import Window

from covmap._jit import Array
from covmap.errors import InputError
from covmap.io.buildings import BuildingFile, read_buildings, trace_buildings
from covmap.io.crs import LOCAL
from covmap.io.floor_plans import Drawing, read_drawing
from covmap.io.heights import HeightRule
from covmap.io.rasters import Raster, is_raster_name, open_raster
from covmap.io.terrain import elevations_at, find_tiles, grid_spot_heights, holds_spot_heights, in_metres
from covmap.job.grid import building_bounds
from covmap.study.inputs import Buildings, Terrain
from covmap.study.schema import Study


def check_buildings(keys: Buildings, terrain: Terrain | None, place: str) -> None:
    if keys.surface and (terrain is None or terrain.kind == "surface"):
        raise InputError(f"{place}: buildings.surface needs terrain that is the bare ground.")
    if keys.height_datum == "sea" and terrain is None:
        raise InputError(f"{place}: buildings.height_datum: sea needs terrain.")


def open_buildings(keys: Buildings, terrain: Terrain | None, grid_crs: pyproj.CRS | None) -> BuildingFile:
    on_surface = terrain is not None and terrain.kind == "surface"
    grid_crs = grid_crs or (LOCAL if keys.crs is LOCAL else None)
    if isinstance(keys.path, Path) and is_raster_name(keys.path):
        if keys.surface or keys.height_raster or keys.height_field:
            raise InputError(f"{keys.path}: is a raster of heights, so buildings takes no other source of them.")
        return _HeightRaster(terrain, keys, keys.path, keys.crs, grid_crs).traced()
    raster_path = keys.surface or keys.height_raster
    if keys.path is None:
        assert raster_path is not None
        return _HeightRaster(terrain, keys, raster_path, keys.crs, grid_crs).traced()
    optional = keys.default_height_m is not None or raster_path is not None or on_surface
    file = read_buildings(
        keys.path,
        layer=keys.layer,
        heights=HeightRule(keys.height_field, keys.height_unit, keys.height_datum == "sea", optional),
        columns=filter(None, (keys.height_field, keys.wall_loss_field, keys.class_field)),
        crs=keys.crs,
        grid_crs=grid_crs,
    )
    if raster_path:
        try:
            heights = _HeightRaster(terrain, keys, raster_path, None, grid_crs)
        except InputError:  # buildings.crs is for the footprints, and for the raster only if that has none
            heights = _HeightRaster(terrain, keys, raster_path, keys.crs, grid_crs)
        file.measure_m, file.files = heights.at, [raster_path]
    return file


def open_terrain(keys: Terrain | None, grid_crs: pyproj.CRS | None) -> list[Raster]:
    if keys is None:
        return []
    tiles = [
        grid_spot_heights(path, keys.layer, keys.elevation_field, keys.crs, grid_crs)
        if holds_spot_heights(path)
        else open_raster(path, "terrain", keys.crs, grid_crs)
        for path in find_tiles(keys.path)
    ]
    return [in_metres(tile, keys.vertical_unit, "terrain.vertical_unit") for tile in tiles]


class _HeightRaster:
    """Heights above the ground: a raster of them, or a surface model less the terrain."""

    def __init__(
        self, terrain: Terrain | None, keys: Buildings, path: Path, crs: pyproj.CRS | None, grid_crs: pyproj.CRS | None
    ) -> None:
        raster = open_raster(path, "buildings", crs, grid_crs)
        self._raster = in_metres(raster, keys.height_unit, "buildings.height_unit")
        self._terrain = open_terrain(terrain, grid_crs) if keys.surface or keys.height_datum == "sea" else []

    def at(self, crs: pyproj.CRS, x: Array, y: Array) -> Array:
        ground_m = elevations_at(self._terrain, x, y, crs) if self._terrain else 0.0
        return self._raster.at(x, y, crs) - ground_m

    def traced(self) -> BuildingFile:
        file = trace_buildings(self._raster, self._in_window)
        if self._terrain:
            file.remarks.append("all that stands 2 m above the terrain is taken for a building, trees too")
        return file

    def _in_window(self, window: Window) -> Array:
        values_m = self._raster.read(window)
        if self._terrain:
            row, column = np.meshgrid(*(np.arange(*ends) + 0.5 for ends in window.toranges()), indexing="ij")
            x, y = self._raster.to_place(column.ravel(), row.ravel())
            values_m -= elevations_at(self._terrain, x, y, self._raster.crs).reshape(values_m.shape)
        return values_m


def open_openings(study: Study, buildings: BuildingFile | None, crs: pyproj.CRS) -> Drawing | None:
    """In the grid's CRS. A file with no CRS is taken to share that of the footprints."""
    if not (keys := study.openings):
        return None
    if buildings is None:
        raise InputError(f"{study.place}: openings are the doors and windows of footprints, so they need buildings.")
    drawing = read_drawing(keys.path, None, None, "openings", keys.layer)
    shapes = drawing.in_crs(keys.crs or (LOCAL if crs is LOCAL else drawing.crs) or buildings.crs, crs)
    if not shapely.dwithin(shapes, shapely.box(*building_bounds(buildings, crs)), 1000).any():
        raise InputError(f"{drawing.name}: has no opening near the buildings. Check openings.crs.")
    return drawing._replace(shapes=shapes)
