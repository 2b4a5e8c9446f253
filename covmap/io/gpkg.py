"""Writes a layer of a GeoPackage."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import pyproj

from covmap._jit import Array


def write_layer(
    path: Path, layer: str, kind: str, shapes: Array, columns: Mapping[str, Any], crs: pyproj.CRS, append: bool = False
) -> None:
    frame = gpd.GeoDataFrame(dict(columns), geometry=gpd.GeoSeries(shapes, crs=crs))
    frame.to_file(
        path, layer=layer, geometry_type=kind, append=append, VERSION="1.2"
    )  # older QGIS warns of later versions
