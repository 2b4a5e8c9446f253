"""A scene's sectors as compiled loops, and their levels at the receivers. Sectors that can share a path loss do."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap._jit.fuse import Constants, Loop
from covmap.engine.network.airwaves import Airwaves, level_dbm
from covmap.engine.paths.bound import Bound
from covmap.engine.paths.corrections import with_gain_corrected
from covmap.engine.paths.links import Links, Paths
from covmap.engine.paths.recipe import Recipe
from covmap.engine.paths.wiring import LinkRecipe, station_constants
from covmap.engine.setup.frame import gap_m
from covmap.engine.setup.stations import Station
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Mast, Scene


class _Sector(NamedTuple):
    code: int
    lossless_dbm: float  # the level at the peak of the pattern, before any path loss
    gain: Bound | None


class _Carrier(NamedTuple):
    """The sectors of a mast that share one path loss."""

    loss: Bound
    reference_height_m: float | None  # where the outdoor model is asked about indoor receivers
    sectors: list[_Sector]


class Link(NamedTuple):
    """One sector at a chunk of the receivers."""

    code: int
    lossless_dbm: float
    chunk: slice
    values: dict[str, Array]

    def level_dbm(self, bias_db: float = 0.0) -> Array:
        return level_dbm(self.lossless_dbm + bias_db, self.values)


class Sectors:
    """Each link has its path loss, its antenna's gain, and the ``kept`` quantities."""

    def __init__(self, scene: Scene, air: Airwaves, kept: list[str]) -> None:
        self._scene, self._air, self._kept = scene, air, kept
        self._losses: dict[str, tuple[LinkRecipe, Loop]] = {}
        self._gains: dict[tuple[type, bool], Loop] = {}
        # Sums over the masts must not depend on which others the scene holds.
        self._masts = sorted(scene.masts, key=lambda mast: (self._place(mast), mast.height_m))
        self._carriers = [self._carriers_of(mast) for mast in self._masts]
        self._reach = np.array([(*mast.antenna[:2], mast.radius_m) for mast in self._masts]).reshape(-1, 3).T

    def _place(self, mast: Mast) -> int:
        return self._air.place[mast.stations[0].code]

    def _carriers_of(self, mast: Mast) -> list[_Carrier]:
        sharing: dict[tuple[str, tuple[float, ...]], list[Station]] = defaultdict(list)
        for station in mast.stations:
            models = repr(
                [chosen and chosen.as_keys() for chosen in (station.outdoor, station.indoor, station.clutter)]
                + [station.tuning is None]
            )
            sharing[models, tuple(station_constants(self._scene, mast, station).values())].append(station)
        carriers = []
        for (models, _), stations in sharing.items():
            if models not in self._losses:
                recipe = LinkRecipe(self._scene, mast, stations[0])
                self._losses[models] = recipe, recipe.loop(sorted({"path_loss_db", *self._kept} - {"threshold_dbm"}))
            recipe, loss = self._losses[models]
            constants = recipe.constants | station_constants(self._scene, mast, stations[0])
            sectors = [self._sector(station, recipe, constants) for station in stations]
            carriers.append(_Carrier(Bound(loss, constants), constants.get("reference_height_m"), sectors))
        return carriers

    def _sector(self, station: Station, recipe: Recipe, constants: Constants) -> _Sector:
        lossless_dbm = station.site.radiated_dbm + station.offset_db + constants["rx_gain_db"]
        antenna = station.site.sector
        if antenna is None:
            return _Sector(station.code, lossless_dbm, None)
        steps, fitted = with_gain_corrected(antenna.steps, station)
        constants, kind = (
            {**constants, **antenna.constants(station.true_north_deg), **fitted},
            (type(antenna), not fitted),
        )
        if kind not in self._gains:
            self._gains[kind] = Loop({**recipe.steps, **steps}, ["antenna_gain_db"], constants)
        return _Sector(station.code, lossless_dbm, Bound(self._gains[kind], constants))

    def by_place(self, receivers: Receivers, only: Collection[int] | None) -> Iterator[Iterator[Link]]:
        """For each place in reach, the links of its sectors, or of those whose codes are in ``only``."""
        box = (*receivers.block_boxes[:, :2].min(axis=0), *receivers.block_boxes[:, 2:].max(axis=0))
        near = np.flatnonzero(gap_m(box, *self._reach[:2]) <= self._reach[2] + 0.01).tolist()
        for _, here in groupby(near, lambda k: self._place(self._masts[k])):
            yield (link for k in list(here) for link in self._links(k, receivers, only))

    def _links(self, k: int, receivers: Receivers, only: Collection[int] | None) -> Iterator[Link]:
        carriers = [
            carrier._replace(sectors=sectors)
            for carrier in self._carriers[k]
            if (sectors := [sector for sector in carrier.sectors if only is None or sector.code in only])
        ]
        if not carriers:
            return
        paths, height_m = Paths(self._masts[k], receivers), receivers.height_m
        for chunk in paths.chunks:
            size, links_at = chunk.stop - chunk.start, {}
            no_gain = {"antenna_gain_db": np.zeros(size, np.float32)}
            for loss, reference_height_m, sectors in carriers:
                if reference_height_m not in links_at:
                    links_at[reference_height_m] = Links(paths, chunk, reference_height_m or height_m)
                links = links_at[reference_height_m]
                values = links.serve(self._scene.job.stations[sectors[0].code - 1]).through(loss)
                for code, lossless_dbm, gain in sectors:
                    own = values | (links.through(gain) if gain else no_gain)
                    if "threshold_dbm" in self._kept:  # no part of the loss, which sectors and studies can then share
                        own["threshold_dbm"] = np.full(size, self._air["threshold_dbm"][code])
                    yield Link(code, lossless_dbm, chunk, own)
