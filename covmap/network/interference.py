"""Interference on the best server's channel. Interferers are summed in milliwatts, never including the server."""

from collections.abc import Collection

import numpy as np

from covmap._jit import Array, f32, helper, kernel
from covmap._jit.fastmath import exp
from covmap.network.signals import GAIN, Accumulator, RadioTable, SectorSignal

NEPERS_PER_DB = 0.23025850929940458
_NOWHERE = np.empty(0, np.int32)


def milliwatts(power_dbm: Array, share: float = 1.0) -> Array:
    """``share`` times the power in milliwatts; 0 for NaN."""
    power_mw = np.empty(power_dbm.size, np.float32)
    _to_milliwatts(power_dbm, f32(share), power_mw)
    return power_mw


@helper(fastmath=("contract",))
def _power_mw(power_dbm: float, share: float) -> float:
    power_mw = share * exp(power_dbm * f32(NEPERS_PER_DB))
    return power_mw if power_mw == power_mw else f32(0)


@kernel(fastmath=("contract",))
def _to_milliwatts(power_dbm: Array, share: float, power_mw: Array) -> None:
    for k in range(power_dbm.size):
        power_mw[k] = _power_mw(power_dbm[k], share)


class ChannelSums:
    """Sums interference in the pass that finds the best server. Each channel's latest best server is held apart."""

    def __init__(self, radios: RadioTable, size: int) -> None:
        self._radios = radios
        self._sums_mw, self._held_mw = np.zeros((2, radios.channels, size), np.float32)

    def add(self, signal: SectorSignal, won: Array | None) -> None:
        """``won`` is where the sector has just become the best server, if anywhere."""
        load, where = self._radios["load"][signal.code], (self._radios.channel[signal.code], signal.chunk)
        signal_terms = signal.link["path_loss_db"], signal.link[GAIN], f32(signal.peak_level_dbm), load
        _add_power(*signal_terms, _NOWHERE if won is None else won, self._held_mw[where], self._sums_mw[where])

    def interference_mw(self, server: Array) -> Array:
        radios, total_mw = self._radios, np.zeros(server.size, np.float32)
        for channel in range(radios.channels):
            shares, is_other = radios.overlap(channel)[radios.channel], (radios.channel != channel).astype(np.float32)
            _add_channel(server, shares, is_other, self._held_mw[channel], self._sums_mw[channel], total_mw)
        return total_mw


@kernel(fastmath=("contract",))
def _add_power(
    loss_db: Array, gain_db: Array, peak_level_dbm: float, load: float, won: Array, held_mw: Array, sum_mw: Array
) -> None:
    """Add a sector's power to the sum, or where it won, hold it and add the displaced one. ``won`` may be empty."""
    for k in range(sum_mw.size):
        power_mw, old_mw = _power_mw(peak_level_dbm + gain_db[k] - loss_db[k], load), held_mw[k]
        wins = won.size > 0 and won[k] != 0
        held_mw[k] = power_mw if wins else old_mw
        sum_mw[k] += old_mw if wins else power_mw


@kernel
def _add_channel(server: Array, shares: Array, is_other: Array, held_mw: Array, sum_mw: Array, total_mw: Array) -> None:
    """Add one channel's interference. ``shares`` and ``is_other`` are indexed by the server's code."""
    for k in range(server.size):
        code = np.uint32(server[k])
        total_mw[k] += shares[code] * (sum_mw[k] + is_other[code] * held_mw[k])


class InterferenceByPlace(Accumulator):
    """Second-pass interference, with the server known: the co-sited sum, and the moments of the other sites'."""

    OUTPUTS = ("interference_mw", "own_place_mw", "other_places_mw", "dominance")

    def __init__(self, radios: RadioTable, servers: Collection[int] | None, server: Array) -> None:
        self._radios, self._server, self.codes = radios, server, radios.sharing_with(servers)
        self._channel, self._place = radios.channel.take(server), radios.place.take(server)
        self._here_mw, self._own_mw, self._others_mw = np.zeros((3, server.size), np.float32)
        self._squares_mw2, self._last_code = np.zeros(server.size), 0

    def add(self, signal: SectorSignal) -> None:
        radios, chunk, code = self._radios, signal.chunk, signal.code
        share = radios.overlap(radios.channel[code]).take(self._channel[chunk]) * (self._server[chunk] != code)
        self._here_mw[chunk] += share * milliwatts(signal.power_dbm(), radios["load"][code])
        self._last_code = code

    def end_place(self) -> None:
        own = self._place == self._radios.place[self._last_code]
        self._own_mw += self._here_mw * own
        self._here_mw *= ~own
        self._others_mw += self._here_mw
        self._squares_mw2 += np.square(self._here_mw, dtype=float)
        self._here_mw[:] = 0

    def results(self) -> dict[str, Array]:
        total_mw2 = np.square(self._others_mw, dtype=float)
        dominance = np.divide(self._squares_mw2, total_mw2, out=np.ones(total_mw2.size), where=total_mw2 > 0)
        values = self._own_mw + self._others_mw, self._own_mw, self._others_mw, dominance.astype(np.float32)
        return dict(zip(self.OUTPUTS, values, strict=True))
