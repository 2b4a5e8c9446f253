"""Opens a vector file, whole or within a box."""

import json
import warnings
import zipfile
from collections.abc import Container, Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pyogrio
import pyproj
import rasterio.features
import shapely
from rasterio import Affine
from shapely.errors import ShapelyError

from covmap._jit import Array
from covmap.errors import InputError, require_file, unknown
from covmap.geometry.grid import Bounds

_PARQUET = (".parquet", ".geoparquet")
_ZIPPED = (".shp", ".gpkg", ".geojson", ".fgb", ".tab", ".gml", ".kml")
VECTOR_SUFFIXES = (*_PARQUET, *_ZIPPED, ".json", ".geojsonl", ".kmz", ".gpx", ".gdb", ".mif", ".sqlite", ".zip")


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the libraries' read errors into `InputError`, and silence GDAL's warnings; callers check what matters."""
    require_file(path)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    except InputError:
        raise
    except (OSError, ValueError, KeyError, RuntimeError, ShapelyError, zipfile.BadZipFile) as error:
        cause = str(error).partition("\n")[0].partition("; It might help")[0]
        raise InputError(f"{path}: cannot be read as a vector file: {cause}") from None


def read_vector(
    path: Path,
    layer: str | None,
    key: str,
    kind: str,
    *,
    needs_geometry: bool = True,
    keep_z: bool = False,
    box: Bounds | None = None,
    first: int | None = None,
) -> gpd.GeoDataFrame:
    """Read one layer. With several and no ``layer``, it is the one named ``key``, or the only one of this ``kind``.

    For a file that has bounds in its header, ``box`` or ``first`` reads only those in a box, or the first so many.
    """
    with reading(path):
        if path.suffix.lower() in _PARQUET:
            frame = _read_parquet(path, box, first)
        else:
            source, layer = _choose_layer(path, layer, key, kind)
            frame = gpd.read_file(source, layer=layer, force_2d=not keep_z, on_invalid="fix", bbox=box, rows=first)
    if needs_geometry and not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(f"{path}: has no geometry.")
    return frame


def read_header(path: Path, layer: str | None, key: str, kind: str) -> tuple[int, Bounds | None]:
    """The feature count and the bounds in the file's CRS, or 0 and None if the file cannot be read by area."""
    with reading(path):
        if path.suffix.lower() in _PARQUET:
            column = _geometry_column(path)
            if "covering" in column and len(box := column.get("bbox", ())) == 4 and box[0] <= box[2]:
                return pq.read_metadata(path).num_rows, tuple(box)
        elif path.suffix.lower() in (".gpkg", ".fgb", ".shp", ".gdb", ".zip"):
            info = pyogrio.read_info(*_choose_layer(path, layer, key, kind))
            if info["total_bounds"] is not None and info["features"] > 0:
                return info["features"], info["total_bounds"]
    return 0, None


def _geometry_column(path: Path) -> dict[str, Any]:
    geo = json.loads((pq.read_schema(path).metadata or {}).get(b"geo", "{}"))
    return {"name": geo["primary_column"], **geo["columns"][geo["primary_column"]]} if geo else {}


def _read_parquet(path: Path, box: Bounds | None, first: int | None) -> pd.DataFrame:
    """Read a Parquet file without its nested columns, such as Overture's names, which are slow and not needed."""
    if not (geometry := _geometry_column(path)):
        return pd.read_parquet(path)
    schema = pq.read_schema(path)
    flat = [each.name for each in schema if each.name == geometry["name"] or not pa.types.is_nested(each.type)]
    if first:  # GeoPandas cannot stop early, but it can read from memory
        file, start = pq.ParquetFile(path), pa.BufferOutputStream()
        batch = next(file.iter_batches(first, columns=flat))
        pq.write_table(pa.Table.from_batches([batch]).replace_schema_metadata(file.schema_arrow.metadata), start)
        return gpd.read_parquet(pa.BufferReader(start.getvalue()), columns=flat)
    return gpd.read_parquet(path, columns=flat, bbox=box)


def _choose_layer(path: Path, layer: str | None, key: str, kind: str) -> tuple[str, str]:
    """The source for GDAL to open, and the name of the layer in it."""
    layers = {name: (each, found) for each in _sources(path) for name, found in pyogrio.list_layers(each).tolist()}
    if layer is None:
        fitting = [name for name, (_, found) in layers.items() if kind in (found or "") or found == "Unknown"]
        named = [name for name in fitting if key.rstrip("s") in name.lower() and "part" not in name.lower()]
        choices = ["waypoints"] if "waypoints" in fitting else named if len(named) == 1 else fitting or list(layers)
        if len(choices) != 1:
            raise InputError(f"{path}: has the layers {', '.join(layers)}. Choose one with {key}.layer.")
        layer = choices[0]
    if layer not in layers:
        raise InputError(f"{path}: {unknown('layer', layer, layers)}")
    return layers[layer][0], layer


def _sources(path: Path) -> list[str]:
    """The paths for GDAL to open. A zip file is searched at every depth, since GDAL looks only at its top level."""
    if path.suffix.lower() != ".zip":
        return [str(path)]
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.lower().endswith(_ZIPPED) and "/._" not in f"/{name}"]
    return [f"/vsizip/{path.absolute()}/{name}" for name in members] or [str(path)]


def write_layer(
    path: Path, layer: str, kind: str, shapes: Array, columns: Mapping[str, Any], crs: pyproj.CRS, append: bool = False
) -> None:
    frame = gpd.GeoDataFrame(dict(columns), geometry=gpd.GeoSeries(shapes, crs=crs))
    frame.to_file(path, layer=layer, geometry_type=kind, append=append, VERSION="1.2")  # older QGIS warns of later


def trace_outlines(source: Any, transform: Affine, wanted: Container[int]) -> tuple[Array, Array]:
    """The polygons of the ``wanted`` values, and the value of each. ``source`` is an array or a file's band."""
    rings, counts, values = [np.empty((0, 2))], [0], []
    for outline, value in rasterio.features.shapes(source, transform=transform):
        if int(value) in wanted:
            rings += map(np.array, outline["coordinates"])
            counts.append(len(outline["coordinates"]))
            values.append(value)
    offsets = np.cumsum([len(ring) for ring in rings]), np.cumsum(counts)
    shapes = shapely.from_ragged_array(shapely.GeometryType.POLYGON, np.concatenate(rings), offsets)
    return shapes, np.array(values, int)
