"""What the QGIS project shows besides the layers: sites, walls, footprints and shaded relief."""

from pathlib import Path
from typing import Any

import numpy as np
import pyarrow
import pyogrio
import pyproj
import rasterio
import shapely
from matplotlib.colors import LightSource

from covmap.engine.runs.survey import Survey
from covmap.engine.world.landscape import relief_places
from covmap.engine.world.scene import Scene
from covmap.io.cog import check_whole, transform_of
from covmap.report.atlas import Atlas

SITES, FOOTPRINTS, HILLSHADE = "covmap-sites.gpkg", "covmap-buildings.fgb", "hillshade.tif"
_SITE_NUMBERS = ("height_m", "frequency_mhz", "eirp_dbm", "azimuth_deg", "served_area_km2", "covered_area_km2")
_MOST_UNINDEXED = 100_000


def write_sites(atlas: Atlas, path: Path) -> None:
    sites = atlas.summary["sites"]
    columns = {key: [site[key] for site in sites] for key in ("id", "code")}
    columns |= {key: pyarrow.array([site.get(key) for site in sites], pyarrow.float64()) for key in _SITE_NUMBERS}
    points = shapely.points([(site["x"], site["y"]) for site in sites])
    wedges = shapely.polygons([mark.ring_m for mark in atlas.marks])
    for layer, kind, shapes in (("sites", "Point", points), ("sectors", "Polygon", wedges)):
        table = pyarrow.table(columns | {"geom": pyarrow.array(shapely.to_wkb(shapes), pyarrow.binary())})
        _write(path, layer, kind, table, atlas.crs, VERSION="1.2")  # older QGIS warns of later versions
    if atlas.walls_m.size:
        walls = pyarrow.array(shapely.to_wkb(shapely.linestrings(atlas.walls_m)), pyarrow.binary())
        _write(path, "walls", "LineString", pyarrow.table({"geom": walls}), atlas.crs)


def write_footprints(scene: Scene | Survey, path: Path) -> None:
    """As FlatGeobuf, which takes a fraction of a GeoPackage's time as long as it has no index."""
    schema = pyarrow.schema({"geom": pyarrow.binary(), "height_m": pyarrow.float64(), "defaulted": pyarrow.bool_()})
    batches = (pyarrow.record_batch(list(outlines), schema) for outlines in scene.outlines())
    rows, many = pyarrow.RecordBatchReader.from_batches(schema, batches), scene.findings.building_counts["used"]
    _write(path, "buildings", "Polygon", rows, scene.job.crs, SPATIAL_INDEX=many > _MOST_UNINDEXED)
    if many > _MOST_UNINDEXED:  # an index is made as the file closes, when GDAL no longer tells of a full disk
        last = pyogrio.read_info(path)["features"] - 1
        if last < 0 or not len(pyogrio.read_dataframe(path, fids=[last])):
            raise OSError(f"{path.name} was cut short")


def _write(path: Path, layer: str, kind: str, rows: Any, crs: pyproj.CRS, **options: Any) -> None:
    pyogrio.write_arrow(rows, path, layer=layer, geometry_name="geom", geometry_type=kind, crs=crs.to_wkt(), **options)


def write_hillshade(scene: Scene | Survey, path: Path) -> None:
    """The ground lit from the north-west, from 1 to 255; 0 is nodata."""
    job, grid, ground_m = scene.job, relief_places(scene.job.grid)[0], scene.relief_m()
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
    check_whole(path)
