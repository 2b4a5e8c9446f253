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
_MAX_COUNT = 65_534  # the most that a layer can store
_MAX_CHANNELS = 12  # up to this many get an interference sum each; with more, a second pass saves memory


class BestServer(Accumulator):
    """Finds the strongest of ``servers``, with its ``kept`` link quantities and the other ``needed`` results."""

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
            return covered(signal.link, signal.power_dbm(), radios["threshold_dbm"][signal.code])

        def in_outage(signal: SectorSignal) -> Array:
            power_dbm = signal.power_dbm()
            probability = outage(signal.link, power_dbm, radios["threshold_dbm"][signal.code])
            return np.where(np.isnan(power_dbm), np.nan, probability)

        min_dbm = radios["uplink_threshold_dbm"] - radios["uplink_offset_db"]
        noise_dbm = radios["lora_noise_dbm"] - radios["uplink_offset_db"]
        reductions: dict[str, tuple[Callable[[SectorSignal], Array], np.ufunc, np.ufunc, float]] = {
            "covering_sites": (covers, np.add, np.add, 0),
            "uplink_sites": (lambda each: each.power_dbm() >= min_dbm[each.code], np.add, np.add, 0),
            "best_uplink_snr_db": (lambda each: each.power_dbm() - noise_dbm[each.code], np.fmax, np.fmax, np.nan),
            "all_sites_outage": (in_outage, np.fmin, np.multiply, 1),  # only co-sited sectors fade together
        }
        self._others = {name: _Reduction(*each, size) for name, each in reductions.items() if name in needed}
        interference = needed.intersection(InterferenceByPlace.OUTPUTS)
        fits_one_pass = interference == {"interference_mw"} and radios.channels <= _MAX_CHANNELS
        self.needs_second_pass = bool(interference) and not fits_one_pass
        self._channel_sums = ChannelSums(radios, size) if fits_one_pass else None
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
            second = best["second_dbm"][chunk], best["second_code"][chunk]
            _update_second(signal.power_dbm(bias_db), code, *held, *second)
        peak_dbm = np.float32(signal.peak_level_dbm + bias_db)
        if not _update_best_server(link["path_loss_db"], link[GAIN], peak_dbm, code, *held, won):
            return None
        for name in self._kept:
            _keep(won, link[name], best[name][chunk])
        if self._radios.is_biased:
            _keep(won, signal.power_dbm(), best["rx_power_dbm"][chunk])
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
    """Reduces a term of each sector: by the ufunc ``within`` at one location, then by ``across`` over locations."""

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
def _beats(power_dbm: float, code: float, held_dbm: float, holder: float) -> bool:
    """Whether a signal beats the one held. Ties go to the lower code, and any power beats NaN."""
    wins = (power_dbm > held_dbm) | ((power_dbm == held_dbm) & (code < holder))
    return wins | ((held_dbm != held_dbm) & (power_dbm == power_dbm))


@kernel
def _update_best_server(
    loss_db: Array, gain_db: Array, peak_level_dbm: float, code: float, best_dbm: Array, best_code: Array, won: Array
) -> bool:
    """Make this sector the best server wherever it is strongest. True if there is any such receiver."""
    any_won = np.int32(0)
    for k in range(won.size):
        power_dbm, held_dbm, holder = peak_level_dbm + gain_db[k] - loss_db[k], best_dbm[k], best_code[k]
        wins = _beats(power_dbm, code, held_dbm, holder)
        best_dbm[k], best_code[k], won[k] = power_dbm if wins else held_dbm, code if wins else holder, wins
        any_won = np.int32(any_won | wins)
    return any_won != 0


@kernel
def _keep(won: Array, values: Array, kept: Array) -> None:
    for k in range(won.size):
        new, old = values[k], kept[k]
        kept[k] = new if won[k] else old


@kernel
def _update_second(
    power_dbm: Array, code: float, best_dbm: Array, best_code: Array, second_dbm: Array, second_code: Array
) -> None:
    """Update the second server with the weaker of this sector and the best so far. Call it before the best's update."""
    for k in range(power_dbm.size):
        new_dbm, held_dbm, holder = power_dbm[k], best_dbm[k], best_code[k]
        next_dbm, next_code = second_dbm[k], second_code[k]
        wins = _beats(new_dbm, code, held_dbm, holder)
        loser_dbm, loser = held_dbm if wins else new_dbm, holder if wins else code
        rises = _beats(loser_dbm, loser, next_dbm, next_code)
        second_dbm[k], second_code[k] = loser_dbm if rises else next_dbm, loser if rises else next_code
