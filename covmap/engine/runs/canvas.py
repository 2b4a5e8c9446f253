"""Where a run's tiles go: to arrays, to files, or to both."""

from collections.abc import Mapping
from contextlib import ExitStack, closing
from pathlib import Path

import numpy as np

from covmap._jit import Array
from covmap.analysis.buildings import BuildingTable
from covmap.engine.runs.bands import band_names, pixel_bytes
from covmap.engine.runs.tiles import Brief, Counts
from covmap.engine.setup.job import Job
from covmap.engine.threads import Progress, in_threads
from covmap.geometry.grid import Tile
from covmap.io.cog import LayerWriter
from covmap.layers import LAYERS

_MAX_KEPT_BYTES = 100_000_000  # a larger map that goes to disk is read back only when asked for


class Canvas:
    """With no ``folder``, every layer is in ``arrays``."""

    def __init__(self, job: Job, brief: Brief, folder: Path | None) -> None:
        grid, names, self._stacks = job.grid, band_names(brief.bands), {}
        if folder is None or grid.size * pixel_bytes(brief.bands) <= _MAX_KEPT_BYTES:
            for name in job.layers:
                self._stacks[name] = np.empty(
                    (len(names.get(name, [name])), grid.rows, grid.columns), LAYERS[name].dtype
                )
        self.arrays = {name: stack if name in names else stack[0] for name, stack in self._stacks.items()}
        self._buildings = BuildingTable(folder, grid, job.crs) if folder and brief.by_building else None
        with ExitStack() as stack:
            self._writers = {
                name: stack.enter_context(closing(LayerWriter(name, folder, grid, job.crs, names.get(name, ()))))
                for name in job.layers
                if folder
            }
            self.close = stack.pop_all().close

    def store(self, tile: Tile, name: str, band: int, raster: Array) -> None:
        if name in self._stacks:
            self._stacks[name][band, tile.row :, tile.column :][: tile.rows, : tile.columns] = raster
        if name in self._writers:
            self._writers[name].write(tile, band, raster)

    def take_buildings(self, counts: Counts) -> Counts:
        if self._buildings and counts.buildings:
            self._buildings.add(counts.buildings)
        return counts._replace(buildings=None)

    def finish(self, tags: Mapping[str, str], threads: int, progress: Progress | None) -> None:
        writers, each = self._writers.values(), -(-threads // len(self._writers))
        list(in_threads(lambda writer: writer.finish(tags, each), writers, threads, "Writing", progress))
        if self._buildings:
            self._buildings.finish()
