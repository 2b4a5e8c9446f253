"""Opens a vector file, whole or within a box."""

import gzip
import json
import re
import shutil
import tempfile
import threading
import warnings
import zipfile
from collections.abc import Container, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext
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
from covmap.io.tiles import check_archive

_OPTIONS_LOCK = threading.RLock()  # the options are the whole process's
_PARQUET = (".parquet", ".geoparquet")
_ZIPPED = (".shp", ".gpkg", ".geojson", ".fgb", ".tab", ".gml", ".kml")
ARCHIVED_SUFFIXES = (*_ZIPPED, ".gdbtable", ".mif")  # of the files that show an archive to hold vectors
VECTOR_SUFFIXES = (*_PARQUET, *_ZIPPED, ".json", ".geojsonl", ".kmz", ".gpx", ".gdb", ".mif", ".sqlite", ".zip")
_WKT = re.compile(r"\s*(?:MULTI)?(?:POLYGON|LINESTRING|POINT)\s*Z?\s*\(", re.IGNORECASE)


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Turn the libraries' read errors into `InputError`, and silence GDAL's warnings; callers check what matters."""
    require_file(path)
    try:
        # On reading a GeoPackage, GDAL would copy its metadata to an .aux.xml file beside it.
        options = gdal_options(GDAL_PAM_ENABLED="NO") if Path(path).suffix.lower() == ".gpkg" else nullcontext()
        with warnings.catch_warnings(action="ignore"), options:
            yield
    except InputError:
        raise
    except (OSError, EOFError, ValueError, KeyError, RuntimeError, ShapelyError, zipfile.BadZipFile) as error:
        cause = str(error).partition("\n")[0].partition("; It might help")[0]
        raise InputError(f"{path}: cannot be read as a vector file: {cause}") from None


@contextmanager
def gdal_options(**options: str | None) -> Iterator[None]:
    """Set configuration options of the GDAL that reads vectors, and restore them afterwards."""
    with _OPTIONS_LOCK:
        before = {name: pyogrio.get_gdal_config_option(name) for name in options}
        pyogrio.set_gdal_config_options(options)
        try:
            yield
        finally:
            pyogrio.set_gdal_config_options(before)


@contextmanager
def _for_gdal(path: Path) -> Iterator[Path]:
    """The file, or a temporary copy if it is gzipped, misnamed, or GML, beside which GDAL would write a schema."""
    check_archive(path)
    if (suffix := path.suffix.lower()) not in (".gz", ".csv", ".gml", ".xml") or not path.is_file():
        yield path
        return
    with tempfile.TemporaryDirectory() as folder, gzip.open(path) if suffix == ".gz" else path.open("rb") as stream:
        copy = Path(folder) / (path.stem if suffix == ".gz" else path.name)
        if copy.suffix.lower() == ".csv" and stream.peek(64).lstrip().startswith(b"{"):
            copy = copy.with_suffix(".geojsonl")  # Microsoft's footprints
        with copy.open("wb") as file:
            shutil.copyfileobj(stream, file)
        for beside in map(path.with_name(copy.name).with_suffix, (".xsd", ".gfs", ".prj", ".csvt")):
            if beside.is_file():
                shutil.copy(beside, folder)
        with gdal_options(GML_DOWNLOAD_SCHEMA="NO", GML_DOWNLOAD_WFS_SCHEMA="NO"):
            try:
                yield copy
            except RuntimeError as error:
                raise RuntimeError(str(error).replace(str(copy), str(path))) from None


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
            with _for_gdal(path) as readable:
                source, layer = _choose_layer(readable, layer, key, kind, path)
                frame = gpd.read_file(source, layer=layer, force_2d=not keep_z, on_invalid="fix", bbox=box, rows=first)
            if readable.suffix.lower() in (".csv", ".tsv") and needs_geometry:
                frame = _with_wkt(frame, keep_z)
    if needs_geometry and not isinstance(frame, gpd.GeoDataFrame):
        raise InputError(f"{path}: has no geometry.")
    return frame


def _with_wkt(frame: pd.DataFrame, keep_z: bool) -> pd.DataFrame:
    """A table with the first column of WKT as its geometry. GDAL takes only one that is named WKT."""
    if isinstance(frame, gpd.GeoDataFrame):
        return frame
    for column in frame.columns:
        if any(_WKT.match(str(cell)) for cell in frame[column].head(100)):
            shapes = shapely.from_wkt(frame[column].to_numpy(object, na_value=None), on_invalid="fix")
            return gpd.GeoDataFrame(frame.drop(columns=column), geometry=shapes if keep_z else shapely.force_2d(shapes))
    return frame


def join_layers(frames: Sequence[gpd.GeoDataFrame], name: str) -> gpd.GeoDataFrame:
    """The tiles of one data set as one layer, in the CRS of the first."""
    if len(frames := [frame for frame in frames if len(frame)] or frames[:1]) == 1:
        return frames[0]
    if len({frame.crs is None for frame in frames}) > 1:
        raise InputError(f"{name}: some of the files have a CRS, and some have none. State it in the study, as crs.")
    crs = frames[0].crs
    frames = [frame if frame.crs == crs else frame.to_crs(crs) for frame in frames]
    tables = [pd.DataFrame(frame).drop(columns=frame.active_geometry_name) for frame in frames]
    shapes = np.concatenate([np.asarray(frame.geometry.array) for frame in frames])
    return gpd.GeoDataFrame(pd.concat(tables, ignore_index=True), geometry=shapes, crs=crs)


def read_boxes(path: Path, layer: str | None, key: str, kind: str) -> Array:
    """The bounds of every feature of a file that can be read by area."""
    with reading(path):
        if path.suffix.lower() in _PARQUET:
            covering = _geometry_column(path)["covering"]["bbox"]
            column = pq.read_table(path, columns=covering["xmin"][:1]).flatten()
            boxes = np.column_stack([column[".".join(covering[side])] for side in ("xmin", "ymin", "xmax", "ymax")])
        else:
            boxes = pyogrio.read_bounds(*_choose_layer(path, layer, key, kind, path))[1].T
    return boxes[np.isfinite(boxes).all(axis=1)].astype(float)


def read_header(path: Path, layer: str | None, key: str, kind: str) -> tuple[int, Bounds | None]:
    """The feature count and the bounds in the file's CRS, or 0 and None if the file cannot be read by area."""
    with reading(path):
        if path.suffix.lower() in _PARQUET:
            column = _geometry_column(path)
            if "covering" in column and len(box := column.get("bbox", ())) == 4 and box[0] <= box[2]:
                return pq.read_metadata(path).num_rows, tuple(box)
        elif path.suffix.lower() in (".gpkg", ".fgb", ".shp", ".gdb", ".zip"):
            check_archive(path)
            info = pyogrio.read_info(*_choose_layer(path, layer, key, kind, path))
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
    frame = gpd.read_parquet(path, columns=flat, bbox=box)
    pa.default_memory_pool().release_unused()  # or it keeps several times the file's size
    return frame


def _choose_layer(path: Path, layer: str | None, key: str, kind: str, named: Path) -> tuple[str, str | None]:
    """The source for GDAL to open, and the name of the layer in it. ``named`` is the file as the study names it."""
    if layer is None and path.suffix.lower() in (".geojson", ".geojsonl"):  # to list its one layer is to parse it all
        return str(path), None
    layers = {name: (each, found) for each in _sources(path) for name, found in pyogrio.list_layers(each).tolist()}
    if layer is None:
        fitting = [name for name, (_, found) in layers.items() if kind in (found or "") or found == "Unknown"]
        alike = [name for name in fitting if key.rstrip("s") in name.lower() and "part" not in name.lower()]
        choices = ["waypoints"] if "waypoints" in fitting else alike if len(alike) == 1 else fitting or list(layers)
        if len(choices) != 1:
            raise InputError(f"{named}: has the layers {', '.join(layers)}. Choose one with {key}.layer.")
        layer = choices[0]
    if layer not in layers:
        raise InputError(f"{named}: {unknown('layer', layer, layers)}")
    return layers[layer][0], layer


def _sources(path: Path) -> list[str]:
    """The paths for GDAL to open. A zip file is searched at every depth, since GDAL looks only at its top level."""
    if path.suffix.lower() != ".zip":
        return [str(path)]
    with zipfile.ZipFile(path) as archive:
        members = [name for name in archive.namelist() if name.lower().endswith(_ZIPPED) and "/._" not in f"/{name}"]
    return [f"/vsizip/{path.absolute()}/{name}" for name in members] or [str(path)]


def write_layer(
    path: Path,
    layer: str,
    kind: str,
    shapes: Array,
    columns: Mapping[str, Any],
    crs: pyproj.CRS,
    append: bool = False,
    **options: Any,
) -> None:
    frame = gpd.GeoDataFrame(dict(columns), geometry=gpd.GeoSeries(shapes, crs=crs))
    # Older QGIS warns of a later version.
    frame.to_file(path, layer=layer, geometry_type=kind, append=append, VERSION="1.2", **options)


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
