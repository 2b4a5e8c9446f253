"""What the QGIS project shows besides the layers: sites, footprints and shaded relief."""

from pathlib import Path

import numpy as np
import pyogrio.raw
import rasterio
import shapely
from matplotlib.colors import LightSource

from covmap._jit import Array
from covmap.engine.scene import Scene
from covmap.geometry.grid import Grid
from covmap.io.cog import transform_of
from covmap.report.atlas import Atlas

VECTORS, HILLSHADE = "covmap.gpkg", "hillshade.tif"
_SITE_NUMBERS = ("height_m", "frequency_mhz", "eirp_dbm", "azimuth_deg", "served_area_km2", "covered_area_km2")
_HILLSHADE_SIDE = 1024


def write_vectors(atlas: Atlas, path: Path) -> None:
    def write(layer: str, kind: str, shapes: Array, columns: dict[str, Array]) -> None:
        table = shapely.to_wkb(shapes, output_dimension=2), list(columns.values()), list(columns)
        # Older releases of QGIS warn of later versions.
        pyogrio.raw.write(path, *table, layer=layer, geometry_type=kind, crs=atlas.crs.to_wkt(), VERSION="1.2")

    sites = atlas.summary["sites"]
    kinds = {"id": object, "code": int} | dict.fromkeys(_SITE_NUMBERS, float)
    columns = {key: np.array([site.get(key) for site in sites], kind) for key, kind in kinds.items()}
    write("sites", "Point", shapely.points([(site["x"], site["y"]) for site in sites]), columns)
    write("sectors", "Polygon", shapely.polygons([mark.ring_m for mark in atlas.marks]), columns)
    if atlas.scene and (footprints := atlas.scene.footprints):
        heights = {"height_m": footprints.height_m, "defaulted": atlas.scene.guessed}
        write("buildings", "Polygon", footprints.shapes, heights)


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
