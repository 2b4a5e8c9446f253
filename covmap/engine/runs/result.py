"""A finished map."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import rasterio
from rasterio.crs import CRS
from rasterio.windows import Window

from covmap._jit import Array
from covmap.errors import InputError, unknown
from covmap.geometry.grid import Tile
from covmap.io.folder import SUMMARY, SUMMARY_FORMAT, read_summary

if TYPE_CHECKING:
    import xarray
    from matplotlib.axes import Axes

_STRIP_ROWS = 512


class Result(Mapping[str, Array]):
    """Maps each layer's name to its array, ``[row, column]`` with north up.

    A layer with several bands is ``[band, row, column]``.

    Real values are float32, with NaN for no value. Masks, counts and codes are integers, with the
    nodata value of their file.

    Attributes
    ----------
    transform, crs
        Where the pixels lie, as rasterio has it.
    summary
        What ``summary.json`` holds.
    folder
        Where the layers were written, if they were.
    kept
        Whether `covmap.run` found this run finished in its folder, and so computed nothing.
    """

    def __init__(self, summary: dict[str, Any], arrays: dict[str, Array], folder: Path | None) -> None:
        self.summary, self.folder, self._arrays = summary, folder, arrays
        self.kept = False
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

    def __repr__(self) -> str:
        grid = self.summary["grid"]
        return f"<covmap.Result: {grid['columns']} x {grid['rows']} pixels of {', '.join(self)}>"

    def _repr_html_(self) -> str | None:
        from covmap.report.page import notebook_card

        return None if "change" in self.summary else notebook_card(self)

    def plot(self, layer: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """Draw a layer, by default the first, with its legend, a scale bar and the sites.

        The axes are in the grid's CRS, so more can be drawn on them. Without ``ax``, pyplot makes a figure.
        """
        from covmap.report.picture import plot

        return plot(self, layer or next(iter(self)), ax)

    def to_xarray(self) -> "xarray.Dataset":
        """Every layer on ``y`` and ``x``, with its unit and the CRS as rioxarray reads them. Needs xarray."""
        from covmap.report.dataset import to_xarray

        return to_xarray(self)


def open_run(folder: str | os.PathLike[str]) -> Result:
    """Load the run that was written to ``folder``. Each layer is read when it is first used."""
    folder = Path(folder).absolute()
    try:
        summary = read_summary(folder)
        result = Result(summary, {}, folder) if summary["format"] == SUMMARY_FORMAT else None
        missing = [name for name in result or () if not (folder / f"{name}.tif").is_file()]
    except (OSError, ValueError, KeyError, TypeError):
        raise InputError(f"{folder}: holds no {SUMMARY} of a finished run. Give the folder that `run` wrote.") from None
    if result is None:
        raise InputError(
            f"{folder / SUMMARY}: is in format {summary['format']!r:.20}, and this covmap reads format "
            f"{SUMMARY_FORMAT}. Upgrade covmap, or run the study again."
        )
    if missing:
        raise InputError(f"{folder}: {missing[0]}.tif is missing. Run the study again.")
    return result


def reduced(result: Result, name: str, max_side: int) -> Array:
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


def strips(result: Result, name: str) -> Iterator[Array]:
    """Every pixel of a layer's first band, some rows at a time."""
    starts = range(0, result.summary["grid"]["rows"], _STRIP_ROWS)
    if name in result._arrays:
        yield from (_first_band(result[name])[row : row + _STRIP_ROWS] for row in starts)
    else:
        with result._file(name) as dataset:
            yield from (dataset.read(1, window=Window(0, row, dataset.width, _STRIP_ROWS)) for row in starts)


def window_of(result: Result, name: str, band: int, tile: Tile) -> Array:
    if name in result._arrays:
        values = result[name] if result[name].ndim == 2 else result[name][band]
        return values[tile.row :, tile.column :][: tile.rows, : tile.columns]
    with result._file(name) as dataset:
        return dataset.read(band + 1, window=Window(tile.column, tile.row, tile.columns, tile.rows))


def _first_band(values: Array) -> Array:
    return values if values.ndim == 2 else values[0]
