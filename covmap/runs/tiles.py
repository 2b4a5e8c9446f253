"""Maps one region, tile by tile: computes every band, stores it, and counts what the summary needs."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj

from covmap._jit import Array
from covmap.geometry.grid import Grid, Tile
from covmap.io.layer_files import LayerWriter
from covmap.job.area import read_part
from covmap.layers import LAYERS, STORED_LAYERS
from covmap.network.network import Request
from covmap.runs.bands import Band
from covmap.runs.buildings import EMPTY, BuildingCounts, BuildingStatistics
from covmap.runs.executors import Context
from covmap.runs.statistics import PixelCounts, ZonalCounts
from covmap.threads import Progress, in_threads

_COUNTED = ("coverage", "best_server", "flags")
_MAX_BAND_PIXELS = 2**22  # computed together by one thread: bands in a group share their tracing, but take memory
_MAX_KEPT_BYTES = 100_000_000  # a larger map that goes to disk is read back only when asked for
TileRaster = tuple[Tile, str, int, Array]  # a tile's pixels for one band of one layer


class Counts(NamedTuple):
    """The counts of each band, and the zonal counts of the first. A region's last tile also has ``buildings``."""

    bands: list[PixelCounts]
    zonal: ZonalCounts | None
    buildings: BuildingCounts | None = None

    def plus(self, other: "Counts") -> "Counts":
        bands = list(map(PixelCounts.total, zip(self.bands, other.bands, strict=True)))
        return Counts(bands, ZonalCounts(*map(np.add, self.zonal, other.zonal)) if self.zonal and other.zonal else None)


class TileStore:
    """Thread-safe storage for a run's tiles: in ``arrays``, in files in a ``folder``, or both."""

    def __init__(self, bands: Mapping[str, Sequence[str]], grid: Grid, crs: pyproj.CRS, folder: Path | None) -> None:
        """``bands`` has each layer's band names, which are none for a layer with one unnamed band."""
        shapes = {name: (len(own) or 1, grid.rows, grid.columns) for name, own in bands.items()}
        size = sum(math.prod(shape) * np.dtype(STORED_LAYERS[name].dtype).itemsize for name, shape in shapes.items())
        kept = shapes if folder is None or size <= _MAX_KEPT_BYTES else {}
        self._stacks = {name: np.empty(shape, STORED_LAYERS[name].dtype) for name, shape in kept.items()}
        self.arrays = {name: stack if bands[name] else stack[0] for name, stack in self._stacks.items()}
        with ExitStack() as stack:
            self._writers = {
                name: stack.enter_context(closing(LayerWriter(name, folder, grid, crs, own)))
                for name, own in bands.items()
                if folder
            }
            self.close = stack.pop_all().close

    def write(self, tile: Tile, name: str, band: int, raster: Array) -> None:
        if name in self._stacks:
            self._stacks[name][band, tile.row :, tile.column :][: tile.rows, : tile.columns] = raster
        if name in self._writers:
            self._writers[name].write(tile, band, raster)

    def finish(self, tags: Mapping[str, str], threads: int, progress: Progress | None) -> None:
        """Turn the files into COGs."""
        writers, each = self._writers.values(), -(-threads // len(self._writers))
        list(in_threads(lambda writer: writer.finish(tags, each), writers, threads, "Writing", progress))


def map_region(
    bands: list[Band], by_building: bool, context: Context, region: Tile
) -> Iterator[tuple[Counts, list[TileRaster]]]:
    """Yield each tile's counts, and any rasters that this process could not store."""
    job, tiles = context.job, region.tiles(context.tile_side)
    area = context.area or read_part(job, region.as_grid.bounds, context.cache)
    buildings = BuildingStatistics(area.scene.footprints, tiles) if by_building else None
    layers = [
        tuple(dict.fromkeys((*band.layers, *_COUNTED, *["rx_power"] * (by_building and band.codes is None))))
        for band in bands
    ]
    requests = [
        Request(tuple(LAYERS[name].quantity for name in names), job.study.receiver.height_m, band.floor, band.codes)
        for band, names in zip(bands, layers, strict=True)
    ]
    network = area.network({name for request in requests for name in request.quantities})

    def map_tile(tile: Tile) -> tuple[Counts, list[TileRaster]]:
        scope, group = network.tile(tile), max(_MAX_BAND_PIXELS // context.tile_side**2, 1)
        batches = (requests[k : k + group] for k in range(0, len(bands), group))
        served = (values for batch in batches for values in network.serve(scope, batch))
        counts, zonal, histogram, unstored, written = [], None, EMPTY, list[TileRaster](), Counter[str]()
        for band, names, request, values in zip(bands, layers, requests, served, strict=True):
            present = network.value("present", scope, request) if band.floor else None
            rasters = {
                name: tile.raster(_as_stored(values.pop(LAYERS[name].quantity), present, name)) for name in names
            }
            for name in band.layers:
                raster, written[name] = (tile, name, written[name], rasters[name]), written[name] + 1
                context.store(*raster) if context.store else unstored.append(raster)
            counts.append(PixelCounts.of(len(job.transmitters), *(rasters[name] for name in _COUNTED)))
            if context.zones and zonal is None:
                zonal = context.zones.of_tile(tile, rasters["coverage"], rasters["best_server"])
            if buildings and band.codes is None:
                building = tile.raster(network.value("building", scope, request))
                on_floor = buildings.count(band.floor, building, rasters["rx_power"], rasters["coverage"])
                histogram = histogram.plus(on_floor)
        return Counts(counts, zonal, buildings.close(tile, histogram) if buildings else None), unstored

    return in_threads(map_tile, tiles, context.threads, "Mapping", None)


def _as_stored(values: Array, present: Array | None, name: str) -> Array:
    """A layer's values in its own type, with nodata off the floor. Integers' nodata is 0, or above all their values."""
    layer, values = LAYERS[name], values if present is None else np.where(present, values, np.float32(np.nan))
    if layer.dtype == "float32":
        return values
    return (np.fmin if layer.nodata else np.fmax)(values, np.float32(layer.nodata)).astype(layer.dtype)
