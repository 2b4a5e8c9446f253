"""`polygons.gpkg`: the covered area and each site's, along the edges of the pixels."""

from collections import defaultdict
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import rasterio
import rasterio.features
import shapely

from covmap._jit import Array
from covmap.engine.job import Job
from covmap.io.gpkg import write_layer

if TYPE_CHECKING:
    from covmap.report.atlas import Atlas

POLYGONS = "polygons.gpkg"


def files(job: Job) -> list[str]:
    return [POLYGONS]


def write(atlas: "Atlas", folder: Path) -> None:
    sites = atlas.summary["sites"]
    _, shapes = _trace(folder / "coverage.tif", range(1, 2))
    covered = shapely.get_parts(shapes)
    write_layer(folder / POLYGONS, "coverage", "Polygon", covered, {"area_km2": shapely.area(covered) / 1e6}, atlas.crs)
    codes, shapes = _trace(folder / "best_server.tif", range(1, len(sites) + 1))
    columns = {
        "site": np.array([sites[code - 1]["id"] for code in codes], object),
        "code": np.array(codes, int),
        "area_km2": shapely.area(shapes) / 1e6,
    }
    write_layer(folder / POLYGONS, "best_server", "MultiPolygon", shapes, columns, atlas.crs)


def _trace(path: Path, wanted: range) -> tuple[list[int], Array]:
    """The wanted values that occur in the first band, and a multipolygon for each. GDAL reads it row by row."""
    parts = defaultdict(list)
    with rasterio.open(path) as dataset:
        band = rasterio.band(dataset, 1)._replace(dtype="int32")
        for outline, value in rasterio.features.shapes(band, transform=dataset.transform):
            if int(value) in wanted:
                shell, *holes = map(np.array, outline["coordinates"])
                parts[int(value)].append(shapely.Polygon(shell, holes))
    values = sorted(parts)
    return values, np.array([shapely.multipolygons(parts[value]) for value in values], object)
