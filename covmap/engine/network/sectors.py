"""A scene's sectors as compiled loops, and their levels at the receivers. Sectors that can share a path loss do."""

from collections import defaultdict
from collections.abc import Collection, Iterator
from itertools import groupby
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap._jit.fuse import Constants, Loop
from covmap.engine.network.airwaves import RadioTable, level_dbm
from covmap.engine.paths.bound import Bound
from covmap.engine.paths.corrections import with_gain_corrected
from covmap.engine.paths.links import Links, Paths
from covmap.engine.paths.recipe import Recipe
from covmap.engine.paths.wiring import LinkRecipe, station_constants
from covmap.engine.setup.stations import Transmitter
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Mast, Scene
from covmap.geometry.grid import gap_m


class _Sector(NamedTuple):
    code: int
    peak_level_dbm: float  # the level at the peak of the pattern, before any path loss
    gain: Bound | None


class _Carrier(NamedTuple):
    """The sectors of a mast that share one path loss."""

    loss: Bound
    reference_height_m: float | None  # where the outdoor model is asked about indoor receivers
    sectors: list[_Sector]


class Link(NamedTuple):
    """One sector at a chunk of the receivers."""

    code: int
    peak_level_dbm: float
    chunk: slice
    values: dict[str, Array]

    def level_dbm(self, bias_db: float = 0.0) -> Array:
        return level_dbm(self.peak_level_dbm + bias_db, self.values)


class Sectors:
    """Each link has its path loss, its antenna's gain, and the ``kept`` quantities."""

    def __init__(self, scene: Scene, air: RadioTable, kept: list[str]) -> None:
        self._scene, self._air, self._kept = scene, air, kept
        self._losses: dict[str, tuple[LinkRecipe, Loop]] = {}
        self._gains: dict[tuple[type, bool], Loop] = {}
        # Sums over the masts must not depend on which others the scene holds.
        self._masts = sorted(scene.masts, key=lambda mast: (self._place(mast), mast.height_m))
        self._carriers = [self._carriers_of(mast) for mast in self._masts]
        self._reach = np.array([(*mast.antenna[:2], mast.radius_m) for mast in self._masts]).reshape(-1, 3).T

    def _place(self, mast: Mast) -> int:
        return self._air.place[mast.transmitters[0].code]

    def _carriers_of(self, mast: Mast) -> list[_Carrier]:
        sharing: dict[tuple[str, tuple[float, ...]], list[Transmitter]] = defaultdict(list)
        for transmitter in mast.transmitters:
            models = repr(
                [
                    chosen and chosen.as_keys()
                    for chosen in (transmitter.outdoor, transmitter.indoor, transmitter.clutter)
                ]
                + [transmitter.tuning is None]
            )
            sharing[models, tuple(station_constants(self._scene, mast, transmitter).values())].append(transmitter)
        carriers = []
        for (models, _), transmitters in sharing.items():
            if models not in self._losses:
                recipe = LinkRecipe(self._scene, mast, transmitters[0])
                self._losses[models] = recipe, recipe.loop(sorted({"path_loss_db", *self._kept} - {"threshold_dbm"}))
            recipe, loss = self._losses[models]
            constants = recipe.constants | station_constants(self._scene, mast, transmitters[0])
            sectors = [self._sector(transmitter, recipe, constants) for transmitter in transmitters]
            carriers.append(_Carrier(Bound(loss, constants), constants.get("reference_height_m"), sectors))
        return carriers

    def _sector(self, transmitter: Transmitter, recipe: Recipe, constants: Constants) -> _Sector:
        peak_level_dbm = transmitter.site.radiated_dbm + transmitter.offset_db + constants["rx_gain_db"]
        antenna = transmitter.site.sector
        if antenna is None:
            return _Sector(transmitter.code, peak_level_dbm, None)
        steps, fitted = with_gain_corrected(antenna.steps, transmitter)
        constants, kind = (
            {**constants, **antenna.constants(transmitter.true_north_deg), **fitted},
            (type(antenna), not fitted),
        )
        if kind not in self._gains:
            self._gains[kind] = Loop({**recipe.steps, **steps}, ["antenna_gain_db"], constants)
        return _Sector(transmitter.code, peak_level_dbm, Bound(self._gains[kind], constants))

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
                values = links.serve(self._scene.job.transmitters[sectors[0].code - 1]).through(loss)
                for code, peak_level_dbm, gain in sectors:
                    own = values | (links.through(gain) if gain else no_gain)
                    if "threshold_dbm" in self._kept:  # no part of the loss, which sectors and studies can then share
                        own["threshold_dbm"] = np.full(size, self._air["threshold_dbm"][code])
                    yield Link(code, peak_level_dbm, chunk, own)
