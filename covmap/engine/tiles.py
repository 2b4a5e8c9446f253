"""Computes every band of a tile, stores it, and counts what the summary needs."""

from collections.abc import Mapping
from functools import cache
from itertools import groupby
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.analysis.buildings import EMPTY, BuildingLevels
from covmap.analysis.census import Census, Headcount
from covmap.analysis.tally import Tally
from covmap.engine.bands import Band
from covmap.engine.network import Network
from covmap.engine.receivers import Receivers
from covmap.engine.scene import Scene
from covmap.engine.storeys import Storey
from covmap.geometry.grid import PATCH_SIDE, Tile
from covmap.io.cog import LayerWriter
from covmap.layers import LAYERS

_TALLIED = ("coverage", "best_server", "flags")


class Counts(NamedTuple):
    """A tally for each band, and the census of the first."""

    tallies: list[Tally]
    heads: Headcount | None

    def plus(self, other: "Counts") -> "Counts":
        tallies = list(map(Tally.total, zip(self.tallies, other.tallies, strict=True)))
        return Counts(tallies, self.heads and other.heads and self.heads.plus(other.heads))


class Mapper:
    """Fills ``arrays``, which are ``[band, row, column]``, and ``writers``. Threads may share it."""

    def __init__(
        self,
        scene: Scene,
        bands: list[Band],
        arrays: Mapping[str, Array],
        writers: Mapping[str, LayerWriter],
        buildings: BuildingLevels | None,
        census: Census | None,
    ) -> None:
        self._scene, self._bands, self._buildings = scene, bands, buildings
        self._arrays, self._writers, self._census = arrays, writers, census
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
                tallies.append(Tally.of(len(job.stations), *(rasters[name] for name in _TALLIED)))
                if self._census and heads is None:
                    heads = self._census.of_tile(tile, rasters["coverage"], rasters["best_server"])
                if self._buildings and band.codes is None:
                    levels = tile.raster(storey.plan.building), rasters["rx_power"], rasters["coverage"]
                    histogram = histogram.plus(self._buildings.count(floor, *levels))
        if self._buildings:
            self._buildings.close(tile, histogram)
        return Counts(tallies, heads)

    def _rasters(self, tile: Tile, storey: Storey, band: Band) -> dict[str, Array]:
        values, rasters = storey.serve(self._networks[band.name], band.codes), {}
        for name in self._layers_of(band):
            layer = LAYERS[name]
            flat = values.pop(layer.quantity)
            rasters[name] = tile.raster(flat if layer.dtype == "float32" else _whole(flat, layer.nodata, layer.dtype))
        return rasters

    def _store(self, tile: Tile, name: str, band: int, raster: Array) -> None:
        if name in self._arrays:
            self._arrays[name][band, tile.row :, tile.column :][: tile.rows, : tile.columns] = raster
        if name in self._writers:
            self._writers[name].write(tile, band, raster)


def _whole(values: Array, nodata: float, dtype: str) -> Array:
    """Values are never negative, and nodata is either 0 or above them all."""
    return (np.fmin if nodata else np.fmax)(values, np.float32(nodata)).astype(dtype)
