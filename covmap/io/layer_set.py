"""The layers of a run or of a difference, in memory or in their folder, with their summary."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.windows import Window

from covmap._jit import Array
from covmap.errors import unknown
from covmap.geometry.grid import Tile

_STRIP_ROWS = 512


class LayerSet(Mapping[str, Array]):
    """Maps each layer's name to its array. One that is not in memory is read when first used."""

    def __init__(self, summary: dict[str, Any], arrays: dict[str, Array], folder: Path | None) -> None:
        self.summary, self.folder, self._arrays = summary, folder, arrays
        self.transform = rasterio.Affine(*summary["grid"]["transform"])
        self.crs = CRS.from_wkt(summary["grid"]["wkt"])

    def __getitem__(self, name: str) -> Array:
        if name not in self._arrays:  # too large to have been kept, or from an earlier run
            with self._file(name) as dataset:
                self._arrays[name] = dataset.read(1 if dataset.count == 1 else None)
        return self._arrays[name]

    @contextmanager
    def _file(self, name: str) -> Iterator[rasterio.DatasetReader]:
        if name not in self:
            raise KeyError(f"{unknown('layer', name, self)} Ask for more under the study's 'layers'.")
        with rasterio.open(f"{self.folder}/{name}.tif") as dataset:
            if dataset.tags().get("COVMAP_RUN") != self.summary["run"]:
                raise RuntimeError(f"{dataset.name} has been replaced by another run.")
            yield dataset

    def __contains__(self, name: object) -> bool:
        return name in self.summary["layers"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.summary["layers"])

    def __len__(self) -> int:
        return len(self.summary["layers"])


def reduced(result: LayerSet, name: str, max_side: int) -> Array:
    """A layer's first band over the whole extent, halved until no side exceeds ``max_side``.

    It comes from the file's overviews if there is a file.
    """
    rows, columns = shape = result.summary["grid"]["rows"], result.summary["grid"]["columns"]
    while max(shape) > max_side:
        shape = -(-shape[0] // 2), -(-shape[1] // 2)
    if result.folder is not None and (shape != (rows, columns) or name not in result._arrays):
        with result._file(name) as dataset:
            return dataset.read(1, out_shape=shape)
    picks = (
        ((np.arange(few) + 0.5) * many / few).astype(int) for few, many in zip(shape, (rows, columns), strict=True)
    )
    return _first_band(result[name])[np.ix_(*picks)]


def strips(result: LayerSet, name: str) -> Iterator[Array]:
    """Every pixel of a layer's first band, some rows at a time."""
    starts = range(0, result.summary["grid"]["rows"], _STRIP_ROWS)
    if name in result._arrays:
        yield from (_first_band(result[name])[row : row + _STRIP_ROWS] for row in starts)
    else:
        with result._file(name) as dataset:
            yield from (dataset.read(1, window=Window(0, row, dataset.width, _STRIP_ROWS)) for row in starts)


def window_of(result: LayerSet, name: str, band: int, tile: Tile) -> Array:
    if name in result._arrays:
        values = result[name] if result[name].ndim == 2 else result[name][band]
        return values[tile.row :, tile.column :][: tile.rows, : tile.columns]
    with result._file(name) as dataset:
        return dataset.read(band + 1, window=Window(tile.column, tile.row, tile.columns, tile.rows))


def _first_band(values: Array) -> Array:
    return values if values.ndim == 2 else values[0]
