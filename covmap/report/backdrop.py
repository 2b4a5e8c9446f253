"""What the QGIS project shows besides the layers: sites, footprints and shaded relief."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyogrio
import pyproj
import rasterio
import shapely
from matplotlib.colors import LightSource

from covmap._jit import Array
from covmap.engine.scene import Scene
from covmap.geometry.grid import Grid
from covmap.io.cog import transform_of
from covmap.report.atlas import Atlas

SITES, FOOTPRINTS, HILLSHADE = "covmap-sites.gpkg", "covmap-buildings.fgb", "hillshade.tif"
_SITE_NUMBERS = ("height_m", "frequency_mhz", "eirp_dbm", "azimuth_deg", "served_area_km2", "covered_area_km2")
_HILLSHADE_SIDE, _MOST_UNINDEXED = 1024, 100_000


def write_sites(atlas: Atlas, path: Path) -> None:
    sites = atlas.summary["sites"]
    columns = {key: [site[key] for site in sites] for key in ("id", "code")}
    columns |= {key: pyarrow.array([site.get(key) for site in sites], pyarrow.float64()) for key in _SITE_NUMBERS}
    points = shapely.points([(site["x"], site["y"]) for site in sites])
    wedges = shapely.polygons([mark.ring_m for mark in atlas.marks])
    for layer, kind, shapes in (("sites", "Point", points), ("sectors", "Polygon", wedges)):
        _write(path, layer, kind, shapes, columns, atlas.crs, VERSION="1.2")  # older QGIS warns of later versions


def write_footprints(scene: Scene, path: Path) -> None:
    """As FlatGeobuf, which takes a fraction of a GeoPackage's time as long as it has no index."""
    shapes, height_m = scene.footprints[:2] if scene.footprints else (np.empty(0, object), np.empty(0))
    columns = {"height_m": height_m, "defaulted": scene.guessed}
    _write(path, "buildings", "Polygon", shapes, columns, scene.job.crs, SPATIAL_INDEX=len(shapes) > _MOST_UNINDEXED)


def _write(
    path: Path, layer: str, kind: str, shapes: Array, columns: dict[str, Any], crs: pyproj.CRS, **options: Any
) -> None:
    table = pyarrow.table(
        columns | {"geom": pyarrow.array(shapely.to_wkb(shapes, output_dimension=2), pyarrow.binary())}
    )
    pyogrio.write_arrow(table, path, layer=layer, geometry_name="geom", geometry_type=kind, crs=crs.to_wkt(), **options)


def write_hillshade(scene: Scene, path: Path) -> None:
    """The ground lit from the north-west, from 1 to 255; 0 is nodata."""
    job = scene.job
    side_m = max(job.grid.rows, job.grid.columns) * job.grid.resolution_m
    grid = Grid.within(job.grid.bounds, max(job.grid.resolution_m, side_m / _HILLSHADE_SIDE))
    # With a pixel's margin, so that every slope is a central difference.
    across_m, down_m = (np.arange(-0.5, count + 1) * grid.resolution_m for count in (grid.columns, grid.rows))
    x_m, y_m = np.meshgrid(grid.west_m + across_m, grid.north_m - down_m)
    ground_m = scene.ground_m(x_m.ravel(), y_m.ravel()).reshape(x_m.shape)
    southwards, eastwards = (slope[1:-1, 1:-1] for slope in np.gradient(ground_m, grid.resolution_m))
    east, north, up = LightSource(azdeg=315, altdeg=45).direction
    light = (up - east * eastwards + north * southwards) / np.sqrt(1 + eastwards**2 + southwards**2)
    shade = np.nan_to_num(1 + 254 * light.clip(0, 1)).astype(np.uint8)
    place = job.crs.to_wkt(), transform_of(grid)
    with rasterio.open(
        path, "w", "COG", grid.columns, grid.rows, 1, *place, "uint8", 0, compress="deflate", level=1
    ) as out:
        out.write(shade, 1)
        out.set_band_description(1, "hillshade")
