"""Finds each receiver's best server, and the quantities that follow from it.

Masts are taken one at a time and folded into the best so far, so memory does not grow with their number.
"""

from collections import ChainMap
from collections.abc import Collection, Iterable, Mapping

import numpy as np

from covmap._jit import Array
from covmap.engine.network import service
from covmap.engine.network.airwaves import Heard, Listener, RadioTable
from covmap.engine.network.contest import contest, keep, place_second
from covmap.engine.network.interference import MAX_CHANNELS, ByChannel, ByPlace
from covmap.engine.network.sectors import Link, Sectors
from covmap.engine.paths.bound import Bound
from covmap.engine.paths.recipe import Recipe
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Scene

# Quantities of the place or of the best level. Any other belongs to a link, and is kept from the winner.
_OF_RECEIVER = (
    *("ground_m", "building_height_m", "indoor_depth_m", "wall_to_wall_m", "street_axis_deg"),
    *("coverage", "outage", "margin_db", "field_strength_dbuvm", "flags"),
)
_OF_FOLD = ("rx_power_dbm", "best_server", "antenna_gain_db")
# What those of the receiver may need from the winning link.
_FROM_WINNER = ("link_flags", "line_of_sight", "sigma_db", "frequency_mhz", "rx_gain_db", "threshold_dbm")


class Network:
    """A scene's masts, ready to give the named ``quantities``."""

    def __init__(self, scene: Scene, quantities: Iterable[str]) -> None:
        self._scene, self.quantities, self._air = scene, list(quantities), RadioTable(scene.job)
        self._services = [name for name in self.quantities if name in service.QUANTITIES]
        closing = {name for name in self.quantities if name in _OF_RECEIVER} | (
            {"coverage"} if self._services else set()
        )
        thresholds_dbm = {radio.threshold_dbm for radio in self._air.radios}
        self._closing = self._bind(sorted(closing), thresholds_dbm.pop() if len(thresholds_dbm) == 1 else None)
        kept = {name for name in self.quantities if name not in (*_OF_RECEIVER, *_OF_FOLD, *self._services)}
        kept |= {name for name in self._closing.loop.arrays if name in _FROM_WINNER}
        self._reliability = scene.job.study.receiver.reliability
        if {"joint_outage", "sinr_outage", self._reliability and "server_count"} & set(self._services):
            self._faded = self._bind(["faded_outage"], None)
            kept |= {name for name in self._faded.loop.arrays if name in _FROM_WINNER and name != "threshold_dbm"}
        self._sectors = Sectors(scene, self._air, sorted(kept))
        self._kept = sorted(kept | {"antenna_gain_db"}.intersection(self.quantities))
        self._interfered = any(name in service.INTERFERED for name in self._services)
        self._twice = self._interfered and ("sinr_outage" in self._services or self._air.channels > MAX_CHANNELS)

    def _bind(self, outputs: list[str], threshold_dbm: float | None) -> Bound:
        """What is the same for every site need not be kept for each receiver."""
        recipe = Recipe(self._scene)
        shared = {"sigma_db": self._scene.job.common_sigma_db, "threshold_dbm": threshold_dbm}
        recipe.constants |= {name: value for name, value in shared.items() if value is not None}
        del recipe.steps["line_of_sight"]
        return Bound(recipe.loop(outputs), recipe.constants)

    def _outage(self, link: Mapping[str, Array], threshold_dbm: Array) -> Array:
        return self._faded({**link, "threshold_dbm": threshold_dbm}, threshold_dbm.size, 0.0)["faded_outage"]

    def serve(self, receivers: Receivers, only: int | Collection[int] | None = None) -> dict[str, Array]:
        """The quantities, as float32 with NaN for no value.

        ``only`` has the codes of the sites that may serve. The others still interfere.
        """
        size, only = receivers.x_m.size, {only} if isinstance(only, int) else only
        listeners = service.listeners_for(self._services, self._air, self._outage, self._reliability, size)
        if self._interfered and not self._twice:
            listeners.append(ByChannel(self._air, size))
        best = self._find_best(receivers, only, listeners)
        found = best | self._closing(ChainMap(best, receivers), size, receivers.height_m)
        if self._services:
            server = np.fmax(best["best_server"], 0).astype(np.int32)
            if self._twice:
                listeners.append(self._listen_again(receivers, only, ByPlace(self._air, server)))
            for listener in listeners:
                found |= listener.results(server)
            job = self._scene.job
            sigma_db = job.common_sigma_db if job.study.fading.has_shadowing else 0.0
            offered = service.Service(found, self._air, server, self._outage, sigma_db)
            found |= {name: offered.finished(name) for name in self._services}
        return {name: found[name] for name in self.quantities}

    def _find_best(
        self, receivers: Receivers, only: Collection[int] | None, listeners: list[Listener]
    ) -> dict[str, Array]:
        names = ["rx_power_dbm", "best_server", *self._kept, *["rank_dbm"] * self._air.is_biased]
        if any(name in service.RANKED for name in self._services):
            names += ["second_dbm", "second_server"]
        best = {name: np.full(receivers.x_m.size, np.nan, np.float32) for name in names}
        best.setdefault("rank_dbm", best["rx_power_dbm"])
        audible = self._air.sharing_with(only) if self._interfered and not self._twice else only
        for links in self._sectors.by_place(receivers, audible):
            for link in links:
                may_serve = only is None or link.code in only
                won = self._fold(link, best) if may_serve else None
                if listeners:
                    heard = Heard(link.code, link.chunk, link.peak_level_dbm, link.values, may_serve, won)
                    for listener in listeners:
                        listener.hear(heard)
            for listener in listeners:
                listener.leave_place()
        return best

    def _fold(self, link: Link, best: dict[str, Array]) -> Array | None:
        """Enter a sector in the contest for best server. Returns where it won, if anywhere."""
        chunk, values, code = link.chunk, link.values, np.float32(link.code)
        bias_db, won = float(self._air["bias_db"][link.code]), np.empty(chunk.stop - chunk.start, np.int32)
        held = best["rank_dbm"][chunk], best["best_server"][chunk]
        if "second_server" in best:
            place_second(link.level_dbm(bias_db), code, *held, best["second_dbm"][chunk], best["second_server"][chunk])
        peak_level_dbm = np.float32(link.peak_level_dbm + bias_db)
        if not contest(values["path_loss_db"], values["antenna_gain_db"], peak_level_dbm, code, *held, won):
            return None
        for name in self._kept:
            keep(won, values[name], best[name][chunk])
        if self._air.is_biased:
            keep(won, link.level_dbm(), best["rx_power_dbm"][chunk])
        return won

    def _listen_again(self, receivers: Receivers, only: Collection[int] | None, listener: Listener) -> Listener:
        for links in self._sectors.by_place(receivers, self._air.sharing_with(only)):
            for link in links:
                listener.hear(Heard(link.code, link.chunk, link.peak_level_dbm, link.values, False, None))
            listener.leave_place()
        return listener
