"""Accumulators that reduce the sectors' signals: the best and second servers, counts of servers, and joint outage."""

from collections.abc import Callable, Collection

import numpy as np

from covmap._jit import Array, helper, kernel
from covmap.network.interference import ChannelSums, InterferenceByPlace
from covmap.network.signals import GAIN, Accumulator, RadioTable, SectorSignal, ThresholdTest

# What the accumulators give, besides the best server's own link quantities.
ACCUMULATED = {
    *("rx_power_dbm", "best_server", "server", "rank_dbm", "second_dbm", "second_code"),
    *("covering_sites", "uplink_sites", "best_uplink_snr_db", "all_sites_outage", *InterferenceByPlace.OUTPUTS),
}
_MAX_COUNT = 65_534  # that a layer can store
_MAX_CHANNELS = 12  # that get a sum of interference each; with more, a second pass saves the memory


class BestServer(Accumulator):
    """Finds the strongest of ``servers``, keeps its ``kept`` link quantities, and the rest that is ``needed``."""

    def __init__(
        self,
        radios: RadioTable,
        size: int,
        servers: Collection[int] | None,
        kept: list[str],
        needed: set[str],
        outage: ThresholdTest,
        covered: ThresholdTest,
    ) -> None:
        self._radios, self._servers, self._kept, self.codes = radios, servers, kept, servers
        names = ["rx_power_dbm", "best_server", *kept, *["rank_dbm"] * radios.is_biased]
        names += ["second_dbm", "second_code"] if needed & {"second_dbm", "second_code"} else []
        self._best = {name: np.full(size, np.nan, np.float32) for name in names}
        self._best.setdefault("rank_dbm", self._best["rx_power_dbm"])

        def covers(signal: SectorSignal) -> Array:
            return covered(signal.link, signal.level_dbm(), radios["threshold_dbm"][signal.code])

        def in_outage(signal: SectorSignal) -> Array:
            level_dbm = signal.level_dbm()
            return np.where(
                np.isnan(level_dbm), np.nan, outage(signal.link, level_dbm, radios["threshold_dbm"][signal.code])
            )

        min_dbm, noise_dbm = (
            radios[key] - radios["uplink_offset_db"] for key in ("uplink_threshold_dbm", "lora_noise_dbm")
        )
        reductions: dict[str, tuple[Callable[[SectorSignal], Array], np.ufunc, np.ufunc, float]] = {
            "covering_sites": (covers, np.add, np.add, 0),
            "uplink_sites": (lambda signal: signal.level_dbm() >= min_dbm[signal.code], np.add, np.add, 0),
            "best_uplink_snr_db": (
                lambda signal: signal.level_dbm() - noise_dbm[signal.code],
                np.fmax,
                np.fmax,
                np.nan,
            ),
            "all_sites_outage": (
                in_outage,
                np.fmin,
                np.multiply,
                1,
            ),  # places fade independently, their sectors together
        }
        self._others = {name: _Reduction(*each, size) for name, each in reductions.items() if name in needed}
        interference = needed.intersection(InterferenceByPlace.OUTPUTS)
        self.needs_second_pass = bool(interference) and (
            interference != {"interference_mw"} or radios.channels > _MAX_CHANNELS
        )
        self._channel_sums = ChannelSums(radios, size) if interference and not self.needs_second_pass else None
        self._needs_codes = "server" in needed or bool(interference)
        if self._channel_sums:
            self.codes = radios.sharing_with(servers)

    def add(self, signal: SectorSignal) -> None:
        won = None
        if self._servers is None or signal.code in self._servers:
            won = self._update(signal)
            for other in self._others.values():
                other.add(signal)
        if self._channel_sums:
            self._channel_sums.add(signal, won)

    def _update(self, signal: SectorSignal) -> Array | None:
        """Make a sector the best server where it is strongest. Returns where that is, or None if nowhere."""
        best, chunk, link, code = self._best, signal.chunk, signal.link, np.float32(signal.code)
        bias_db, won = float(self._radios["bias_db"][signal.code]), np.empty(chunk.stop - chunk.start, np.int32)
        held = best["rank_dbm"][chunk], best["best_server"][chunk]
        if "second_code" in best:
            _update_second(
                signal.level_dbm(bias_db), code, *held, best["second_dbm"][chunk], best["second_code"][chunk]
            )
        peak_dbm = np.float32(signal.peak_level_dbm + bias_db)
        if not _update_best_server(link["path_loss_db"], link[GAIN], peak_dbm, code, *held, won):
            return None
        for name in self._kept:
            _keep(won, link[name], best[name][chunk])
        if self._radios.is_biased:
            _keep(won, signal.level_dbm(), best["rx_power_dbm"][chunk])
        return won

    def end_place(self) -> None:
        for other in self._others.values():
            other.end_place()

    def results(self) -> dict[str, Array]:
        found = self._best | {name: np.minimum(other.total, _MAX_COUNT) for name, other in self._others.items()}
        if self._needs_codes:  # for indexing, with 0 for no server
            found["server"] = np.fmax(found["best_server"], 0).astype(np.int32)
        if self._channel_sums:
            found["interference_mw"] = self._channel_sums.interference_mw(found["server"])
        return found


class _Reduction(Accumulator):
    """Reduces a term of each sector: by the ufunc ``within`` at one place, and then by ``across`` over the places."""

    def __init__(
        self, term: Callable[[SectorSignal], Array], within: np.ufunc, across: np.ufunc, start: float, size: int
    ) -> None:
        self._term, self._within, self._across, self._start = term, within, across, start
        self.total = np.full(size, start, np.float32)
        self._here = self.total if within is across else self.total.copy()

    def add(self, signal: SectorSignal) -> None:
        self._within(self._here[signal.chunk], self._term(signal), out=self._here[signal.chunk])

    def end_place(self) -> None:
        if self._here is not self.total:
            self._across(self.total, self._here, out=self.total)
            self._here[:] = self._start


@helper
def _beats(level_dbm: float, code: float, held_dbm: float, holder: float) -> bool:
    """Ties go to the lower code, and any level beats none."""
    wins = (level_dbm > held_dbm) | ((level_dbm == held_dbm) & (code < holder))
    return wins | ((held_dbm != held_dbm) & (level_dbm == level_dbm))


@kernel
def _update_best_server(
    loss_db: Array, gain_db: Array, peak_level_dbm: float, code: float, best_dbm: Array, best_code: Array, won: Array
) -> bool:
    """Make this sector the best server wherever it is strongest. True if there is any such receiver."""
    any_won = np.int32(0)
    for k in range(won.size):
        level_dbm, held_dbm, holder = peak_level_dbm + gain_db[k] - loss_db[k], best_dbm[k], best_code[k]
        wins = _beats(level_dbm, code, held_dbm, holder)
        best_dbm[k], best_code[k], won[k] = level_dbm if wins else held_dbm, code if wins else holder, wins
        any_won = np.int32(any_won | wins)
    return any_won != 0


@kernel
def _keep(won: Array, values: Array, kept: Array) -> None:
    for k in range(won.size):
        new, old = values[k], kept[k]
        kept[k] = new if won[k] else old


@kernel
def _update_second(
    level_dbm: Array, code: float, best_dbm: Array, best_code: Array, second_dbm: Array, second_code: Array
) -> None:
    """Update the second server with the weaker of this sector and the best so far. Call it before the best's update."""
    for k in range(level_dbm.size):
        new_dbm, held_dbm, holder, next_dbm, next_code = (
            level_dbm[k],
            best_dbm[k],
            best_code[k],
            second_dbm[k],
            second_code[k],
        )
        wins = _beats(new_dbm, code, held_dbm, holder)
        loser_dbm, loser = held_dbm if wins else new_dbm, holder if wins else code
        rises = _beats(loser_dbm, loser, next_dbm, next_code)
        second_dbm[k], second_code[k] = loser_dbm if rises else next_dbm, loser if rises else next_code
