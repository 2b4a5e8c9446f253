"""Opens the buildings and the terrain that a study names. ``grid_crs`` is None until one is known."""

import pyproj

from covmap.io.buildings import BuildingFile, read_buildings
from covmap.io.rasters import Raster
from covmap.io.terrain import open_tiles
from covmap.study.schema import Study


def open_buildings(study: Study, grid_crs: pyproj.CRS | None) -> BuildingFile | None:
    if not (keys := study.buildings):
        return None
    has_default = keys.default_height_m is not None
    return read_buildings(
        keys.path,
        layer=keys.layer,
        height_field=keys.height_field,
        has_default=has_default,
        crs=keys.crs,
        grid_crs=grid_crs,
    )


def open_terrain(study: Study, grid_crs: pyproj.CRS | None) -> list[Raster]:
    return open_tiles(study.terrain.path, study.terrain.crs, grid_crs) if study.terrain else []
