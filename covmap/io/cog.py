"""Writes layers as Cloud Optimized GeoTIFFs, tile by tile."""

import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from itertools import product
from pathlib import Path

import pyproj
import rasterio
import rasterio.shutil
from pyogrio.errors import DataLayerError, DataSourceError
from rasterio._err import CPLE_BaseError
from rasterio.windows import Window

from covmap._jit import Array
from covmap.geometry.grid import Grid, Tile
from covmap.layers import STORED_LAYERS

GDAL_CACHE_BYTES = 128 * 2**20


def transform_of(grid: Grid) -> rasterio.Affine:
    return rasterio.Affine(grid.resolution_m, 0, grid.west_m, 0, -grid.resolution_m, grid.north_m)


@contextmanager
def write_errors(folder: Path) -> Iterator[None]:
    """Word the many ways in which GDAL and the system say that they cannot write."""
    try:
        yield
    except (CPLE_BaseError, DataSourceError, DataLayerError, OSError) as error:
        if isinstance(error, ConnectionError):
            raise
        cause = getattr(error, "strerror", None) or str(error.__cause__ or error).partition("\n")[0]
        raise OSError(
            f"{folder}: cannot be written: {cause.rstrip('.')}. If the disk is full, make room and run again."
        ) from None


class LayerWriter:
    """Gathers tiles, from any thread, in a plain file; `finish` turns that into the COG."""

    def __init__(self, name: str, folder: Path, grid: Grid, crs: pyproj.CRS, bands: Sequence[str] = ()) -> None:
        self._name, self._layer, self._lock = name, STORED_LAYERS[name], threading.Lock()
        self._bands = bands or [name]
        self._plain_path = folder / f"{name}.plain"
        self._plain = rasterio.open(
            self._plain_path,
            "w",
            driver="GTiff",
            width=grid.columns,
            height=grid.rows,
            count=len(self._bands),
            dtype=self._layer.dtype,
            nodata=self._layer.nodata,
            crs=crs.to_wkt(),
            transform=transform_of(grid),
            tiled=True,
            interleave="band",
            photometric="minisblack",
            bigtiff="if_safer",
        )

    def write(self, tile: Tile, band: int, values: Array) -> None:
        with self._lock:
            self._plain.write(values[None], [band + 1], window=Window(tile.column, tile.row, tile.columns, tile.rows))

    def close(self) -> None:
        self._plain.close()

    def finish(self, tags: Mapping[str, str], threads: int) -> None:
        layer = self._layer
        self._plain.descriptions, self._plain.units = self._bands, [layer.unit] * len(self._bands)
        self._plain.update_tags(TIFFTAG_IMAGEDESCRIPTION=layer.description, **tags)
        self.close()
        check_whole(self._plain_path)
        with rasterio.Env(COG_TMP_COMPRESSION="NONE"):
            rasterio.shutil.copy(
                self._plain_path,
                part := self._plain_path.with_suffix(".part"),
                driver="COG",
                compress="deflate",
                level=1,
                blocksize=512 if len(self._bands) <= 8 else 128,  # a block holds every band
                predictor="yes" if layer.dtype == "float32" else "no",
                overview_resampling="average" if layer.averaged else "nearest",
                num_threads=threads,
                bigtiff="if_safer",
            )
        check_whole(part)
        part.replace(part.with_suffix(".tif"))
        self._plain_path.unlink()


def check_whole(path: Path) -> None:
    """GDAL does not always tell when the disk fills as it closes a file."""
    size = path.stat().st_size
    with rasterio.open(path, driver="GTiff") as dataset:
        bands = dataset.indexes if path.suffix == ".plain" else [1]  # a COG's blocks hold every band
        for band, ((row, column), _) in product(bands, dataset.block_windows(1)):
            start, length = (
                int(dataset.get_tag_item(f"BLOCK_{item}_{column}_{row}", "TIFF", band) or 0)
                for item in ("OFFSET", "SIZE")
            )
            if not length or start + length > size:
                raise OSError(f"{path.stem}.tif was cut short")
