"""Computes every band of a tile, stores it, and counts what the summary needs."""

from collections.abc import Callable, Sequence
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.analysis.buildings import EMPTY, BuildingCounts, BuildingLevels
from covmap.analysis.census import ZonalCounts, ZonalStatistics
from covmap.analysis.tally import PixelCounts
from covmap.engine.network.serving import Network
from covmap.engine.network.storeys import Storey
from covmap.engine.runs.bands import Band
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Scene
from covmap.geometry.grid import PATCH_SIDE, Tile
from covmap.layers import LAYERS

_TALLIED = ("coverage", "best_server", "flags")


# Takes a tile's pixels for one layer and one of its bands, from any thread.
Store = Callable[[Tile, str, int, Array], None]


class Brief(NamedTuple):
    """What is wanted of every tile."""

    bands: list[Band]
    census: ZonalStatistics | None
    by_building: bool


class Counts(NamedTuple):
    """A tally for each band, and the census of the first. One tile in each region brings its ``buildings``."""

    tallies: list[PixelCounts]
    heads: ZonalCounts | None
    buildings: BuildingCounts | None = None

    def plus(self, other: "Counts") -> "Counts":
        tallies = list(map(PixelCounts.total, zip(self.tallies, other.tallies, strict=True)))
        heads = self.heads.plus(other.heads) if self.heads and other.heads else None
        return Counts(tallies, heads, self.buildings or other.buildings)


class Mapper:
    """Maps the ``tiles`` of one region. Threads may share it."""

    def __init__(self, scene: Scene, brief: Brief, tiles: Sequence[Tile], store: Store) -> None:
        bands = brief.bands
        self._scene, self._bands, self._census, self._store = scene, bands, brief.census, store
        self._buildings = BuildingLevels(scene.footprints, tiles) if brief.by_building else None
        network_for = cache(lambda layers: Network(scene, [LAYERS[name].quantity for name in layers]))
        self._networks = {band.name: network_for(self._layers_of(band)) for band in bands}

    def _layers_of(self, band: Band) -> tuple[str, ...]:
        by_building = ["rx_power"] if self._buildings and band.codes is None else []
        return tuple(dict.fromkeys((*band.layers, *_TALLIED, *by_building)))

    def __call__(self, tile: Tile) -> Counts:
        job, tallies, histogram, heads = self._scene.job, [], EMPTY, None
        ground = Receivers(self._scene, *tile.centres(), job.study.receiver.height_m, PATCH_SIDE**2)
        written = dict.fromkeys(job.layers, 0)
        for floor, bands in groupby(self._bands, lambda band: band.floor):
            storey = Storey.over(ground, floor)
            for band in bands:
                rasters = self._rasters(tile, storey, band)
                for name in band.layers:
                    self._store(tile, name, written[name], rasters[name])
                    written[name] += 1
                tallies.append(PixelCounts.of(len(job.transmitters), *(rasters[name] for name in _TALLIED)))
                if self._census and heads is None:
                    heads = self._census.of_tile(tile, rasters["coverage"], rasters["best_server"])
                if self._buildings and band.codes is None:
                    levels = tile.raster(storey.plan.building), rasters["rx_power"], rasters["coverage"]
                    histogram = histogram.plus(self._buildings.count(floor, *levels))
        return Counts(tallies, heads, self._buildings.close(tile, histogram) if self._buildings else None)

    def _rasters(self, tile: Tile, storey: Storey, band: Band) -> dict[str, Array]:
        values, rasters = storey.serve(self._networks[band.name], band.codes), {}
        for name in self._layers_of(band):
            layer = LAYERS[name]
            flat = values.pop(layer.quantity)
            rasters[name] = tile.raster(flat if layer.dtype == "float32" else _whole(flat, layer.nodata, layer.dtype))
        return rasters


def _whole(values: Array, nodata: float, dtype: str) -> Array:
    """Values are never negative, and nodata is either 0 or above them all."""
    return (np.fmin if nodata else np.fmax)(values, np.float32(nodata)).astype(dtype)
