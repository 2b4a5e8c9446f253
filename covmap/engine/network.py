"""Finds each receiver's best server, and the quantities that follow from it.

Masts are taken one at a time and folded into the best so far, so memory does not grow with their number.
"""

from collections import ChainMap, defaultdict
from collections.abc import Collection, Iterable, Mapping
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, kernel
from covmap._jit.fuse import Constants, Loop, Packed
from covmap.engine.frame import gap_m
from covmap.engine.job import Station
from covmap.engine.links import Links, Paths
from covmap.engine.receivers import Receivers
from covmap.engine.recipe import Recipe
from covmap.engine.scene import Mast, Scene
from covmap.engine.wiring import LinkRecipe, station_constants

# Quantities of the place or of the best level. Any other belongs to a link, and is kept from the winner.
_OF_RECEIVER = (
    *("ground_m", "building_height_m", "indoor_depth_m", "wall_to_wall_m", "street_axis_deg"),
    *("coverage", "outage", "margin_db", "field_strength_dbuvm", "flags"),
)
_OF_FOLD = ("rx_power_dbm", "best_server", "antenna_gain_db")
# What those of the receiver may need from the winning link.
_FROM_WINNER = ("link_flags", "line_of_sight", "sigma_db", "frequency_mhz", "rx_gain_db", "threshold_dbm")


class _Bound(NamedTuple):
    """A loop with its constants."""

    loop: Loop
    packed: Packed

    def __call__(self, arrays: Mapping[str, Array], size: int, height_m: float) -> dict[str, Array]:
        constants = self.packed[0].copy()
        if "receiver_height_m" in self.loop.constants:
            constants[self.loop.constants.index("receiver_height_m")] = height_m
        return self.loop((constants, *self.packed[1:]), arrays, size)


class _Sector(NamedTuple):
    code: int
    lossless_dbm: float  # the level at the peak of the pattern, before any path loss
    gain: _Bound | None


class _Carrier(NamedTuple):
    """The sectors of a mast that share one path loss."""

    loss: _Bound
    reference_height_m: float | None  # where the outdoor model is asked about indoor receivers
    sectors: list[_Sector]


class Network:
    """A scene's masts, ready to give the named ``quantities``."""

    def __init__(self, scene: Scene, quantities: Iterable[str]) -> None:
        self._scene, self.quantities = scene, list(quantities)
        self._closing = self._bind_closing(sorted(name for name in self.quantities if name in _OF_RECEIVER))
        kept = [name for name in self.quantities if name not in (*_OF_RECEIVER, *_OF_FOLD)]
        self._kept = sorted({*kept, *(name for name in self._closing.loop.arrays if name in _FROM_WINNER)})
        self._losses: dict[str, tuple[LinkRecipe, Loop]] = {}
        self._gains: dict[type, Loop] = {}
        self._carriers = [self._carriers_of(mast) for mast in scene.masts]
        self._reach = np.array([(*mast.antenna[:2], mast.radius_m) for mast in scene.masts]).reshape(-1, 3).T

    def _bind_closing(self, outputs: list[str]) -> _Bound:
        """What is the same for every site need not be kept for each receiver."""
        recipe, job = Recipe(self._scene), self._scene.job
        thresholds_dbm = {job.study.receiver.least_level_dbm(each.site.bandwidth_mhz) for each in job.stations}
        shared = {
            "sigma_db": job.common_sigma_db,
            "threshold_dbm": None if len(thresholds_dbm) > 1 else thresholds_dbm.pop(),
        }
        recipe.constants |= {name: value for name, value in shared.items() if value is not None}
        del recipe.steps["line_of_sight"]
        return _bind(recipe.loop(outputs), recipe.constants)

    def _carriers_of(self, mast: Mast) -> list[_Carrier]:
        sharing = defaultdict(list)
        for station in mast.stations:
            models = repr(
                [chosen and chosen.as_keys() for chosen in (station.outdoor, station.indoor, station.clutter)]
            )
            sharing[models, *station_constants(self._scene, mast, station).values()].append(station)
        carriers = []
        for (models, *_), stations in sharing.items():
            if models not in self._losses:
                recipe = LinkRecipe(self._scene, mast, stations[0])
                self._losses[models] = recipe, recipe.loop(sorted({"path_loss_db", *self._kept}))
            recipe, loss = self._losses[models]
            constants = recipe.constants | station_constants(self._scene, mast, stations[0])
            sectors = [self._sector(station, recipe, constants) for station in stations]
            carriers.append(_Carrier(_bind(loss, constants), constants.get("reference_height_m"), sectors))
        return carriers

    def _sector(self, station: Station, recipe: Recipe, constants: Constants) -> _Sector:
        lossless_dbm, antenna = station.site.radiated_dbm + constants["rx_gain_db"], station.site.sector
        if antenna is None:
            return _Sector(station.code, lossless_dbm, None)
        constants = {**constants, **antenna.constants(station.true_north_deg)}
        if type(antenna) not in self._gains:
            self._gains[type(antenna)] = Loop({**recipe.steps, **antenna.steps}, ["antenna_gain_db"], constants)
        return _Sector(station.code, lossless_dbm, _bind(self._gains[type(antenna)], constants))

    def serve(self, receivers: Receivers, only: int | Collection[int] | None = None) -> dict[str, Array]:
        """The quantities, as float32 with NaN for no value. ``only`` has the codes of the sites that may serve."""
        size, only = receivers.x_m.size, {only} if isinstance(only, int) else only
        kept = self._kept + [name for name in self.quantities if name == "antenna_gain_db"]
        best = {name: np.full(size, np.nan, np.float32) for name in ("rx_power_dbm", "best_server", *kept)}
        box = (*receivers.block_boxes[:, :2].min(axis=0), *receivers.block_boxes[:, 2:].max(axis=0))
        for k in np.flatnonzero(gap_m(box, *self._reach[:2]) <= self._reach[2] + 0.01):
            carriers = [
                carrier._replace(sectors=sectors)
                for carrier in self._carriers[k]
                if (sectors := [sector for sector in carrier.sectors if only is None or sector.code in only])
            ]
            if carriers:
                _fold_mast(Paths(self._scene.masts[k], receivers), carriers, best, kept)
        found = best | self._closing(ChainMap(best, receivers), size, receivers.height_m)
        return {name: found[name] for name in self.quantities}


def _bind(loop: Loop, constants: Constants) -> _Bound:
    return _Bound(loop, loop.pack(constants))


def _fold_mast(paths: Paths, carriers: list[_Carrier], best: dict[str, Array], kept: list[str]) -> None:
    height_m = paths.receivers.height_m
    for chunk in paths.chunks:
        size, links_at = chunk.stop - chunk.start, {}
        won, no_gain_db = np.empty(size, np.int32), np.zeros(size, np.float32)
        for loss, reference_height_m, sectors in carriers:
            if reference_height_m not in links_at:
                links_at[reference_height_m] = Links(paths, chunk, reference_height_m or height_m)
            links = links_at[reference_height_m]
            values = loss(links, size, height_m)
            for code, lossless_dbm, gain in sectors:
                values |= gain(links, size, height_m) if gain else {"antenna_gain_db": no_gain_db}
                level = (values["path_loss_db"], values["antenna_gain_db"], np.float32(lossless_dbm))
                if _contest(*level, np.float32(code), best["rx_power_dbm"][chunk], best["best_server"][chunk], won):
                    for name in kept:
                        _keep(won, values[name], best[name][chunk])


@kernel
def _contest(
    loss_db: Array, gain_db: Array, lossless_dbm: float, code: float, best_dbm: Array, best_code: Array, won: Array
) -> bool:
    """Take over the receivers where this sector is strongest, ties going to the lower code. True if any."""
    any_won = np.int32(0)
    for k in range(won.size):
        level_dbm, held_dbm, holder = lossless_dbm + gain_db[k] - loss_db[k], best_dbm[k], best_code[k]
        wins = (level_dbm > held_dbm) | ((level_dbm == held_dbm) & (code < holder))
        wins |= (held_dbm != held_dbm) & (level_dbm == level_dbm)
        best_dbm[k], best_code[k], won[k] = level_dbm if wins else held_dbm, code if wins else holder, wins
        any_won = np.int32(any_won | wins)
    return any_won != 0


@kernel
def _keep(won: Array, values: Array, kept: Array) -> None:
    for k in range(won.size):
        new, old = values[k], kept[k]
        kept[k] = new if won[k] else old
