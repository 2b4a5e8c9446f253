"""A finished map."""

from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

import rasterio
from rasterio.crs import CRS

from covmap._jit import Array
from covmap.errors import unknown


class Result(Mapping[str, Array]):
    """Maps each layer's name to its array, ``[row, column]`` with north up.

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
    """

    def __init__(self, summary: dict[str, Any], arrays: dict[str, Array], folder: Path | None) -> None:
        self.summary, self.folder, self._arrays = summary, folder, arrays
        self.transform = rasterio.Affine(*summary["grid"]["transform"])
        self.crs = CRS.from_wkt(summary["grid"]["wkt"])

    def __getitem__(self, name: str) -> Array:
        if name not in self.summary["layers"]:
            raise KeyError(f"{unknown('layer', name, self)} Ask for more under the study's 'layers'.")
        if name not in self._arrays:  # too large to have been kept
            with rasterio.open(f"{self.folder}/{name}.tif") as dataset:
                if dataset.tags().get("COVMAP_RUN") != self.summary["run"]:
                    raise RuntimeError(f"{dataset.name} has been replaced by another run.")
                self._arrays[name] = dataset.read(1)
        return self._arrays[name]

    def __contains__(self, name: object) -> bool:
        return name in self.summary["layers"]

    def __iter__(self) -> Iterator[str]:
        return iter(self.summary["layers"])

    def __len__(self) -> int:
        return len(self.summary["layers"])

    def __repr__(self) -> str:
        grid = self.summary["grid"]
        return f"<covmap.Result: {grid['columns']} x {grid['rows']} pixels of {', '.join(self)}>"
