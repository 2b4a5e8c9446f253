"""Interference at the best server's channel. Interferers are summed in milliwatts, and the server never is."""

from collections.abc import Callable

import numpy as np

from covmap._jit import Array, f32, helper, kernel
from covmap._jit.fastmath import exp
from covmap.engine.network.airwaves import Heard, Listener, RadioTable

NEPERS_PER_DB = 0.23025850929940458
MAX_CHANNELS = 12  # that get a sum each; with more, a second pass saves the memory
_NOWHERE = np.empty(0, np.int32)
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)


def milliwatts(level_dbm: Array, share: float = 1.0) -> Array:
    """No level is no power."""
    power_mw = np.empty(level_dbm.size, np.float32)
    _to_milliwatts(level_dbm, f32(share), power_mw)
    return power_mw


@helper(fastmath=("contract",))
def _power_mw(level_dbm: float, share: float) -> float:
    power_mw = share * exp(level_dbm * f32(NEPERS_PER_DB))
    return power_mw if power_mw == power_mw else f32(0)


@kernel(fastmath=("contract",))
def _to_milliwatts(level_dbm: Array, share: float, power_mw: Array) -> None:
    for k in range(level_dbm.size):
        power_mw[k] = _power_mw(level_dbm[k], share)


class ByChannel(Listener):
    """In the pass that finds the server. Each channel has a sum, and holds its latest winner apart from that."""

    def __init__(self, air: RadioTable, size: int) -> None:
        self._air = air
        self._sums_mw, self._held_mw = np.zeros((2, air.channels, size), np.float32)

    def hear(self, heard: Heard) -> None:
        air, values, where = self._air, heard.link, (self._air.channel[heard.code], heard.chunk)
        level = values["path_loss_db"], values["antenna_gain_db"], f32(heard.peak_level_dbm), air["load"][heard.code]
        won = _NOWHERE if heard.won is None else heard.won
        _add_power(*level, won, self._held_mw[where], self._sums_mw[where])

    def results(self, server: Array) -> dict[str, Array]:
        air, total_mw = self._air, np.zeros(server.size, np.float32)
        for channel in range(air.channels):
            shares, is_other = air.overlap(channel)[air.channel], (air.channel != channel).astype(np.float32)
            _add_channel(server, shares, is_other, self._held_mw[channel], self._sums_mw[channel], total_mw)
        return {"interference_mw": total_mw}


@kernel(fastmath=("contract",))
def _add_power(
    loss_db: Array, gain_db: Array, peak_level_dbm: float, load: float, won: Array, held_mw: Array, sum_mw: Array
) -> None:
    """Where the sector won, it is held, and the one that it displaces is added instead. ``won`` may be empty."""
    for k in range(sum_mw.size):
        power_mw, old_mw = _power_mw(peak_level_dbm + gain_db[k] - loss_db[k], load), held_mw[k]
        wins = won.size > 0 and won[k] != 0
        held_mw[k] = power_mw if wins else old_mw
        sum_mw[k] += old_mw if wins else power_mw


@kernel
def _add_channel(server: Array, shares: Array, is_other: Array, held_mw: Array, sum_mw: Array, total_mw: Array) -> None:
    """``shares`` and ``is_other`` are by the server's code. On its own channel, the one held is the server."""
    for k in range(server.size):
        code = np.uint32(server[k])
        total_mw[k] += shares[code] * (sum_mw[k] + is_other[code] * held_mw[k])


class ByPlace(Listener):
    """In a second pass, with the server known: what comes from its own place, and the moments of the others."""

    def __init__(self, air: RadioTable, server: Array) -> None:
        self._air, self._server = air, server
        self._channel, self._place = air.channel.take(server), air.place.take(server)
        self._here_mw, self._own_mw, self._others_mw = np.zeros((3, server.size), np.float32)
        self._squares_mw2, self._heard = np.zeros(server.size), 0

    def hear(self, heard: Heard) -> None:
        air, chunk, self._heard = self._air, heard.chunk, heard.code
        share = air.overlap(air.channel[heard.code]).take(self._channel[chunk]) * (self._server[chunk] != heard.code)
        self._here_mw[chunk] += share * milliwatts(heard.level_dbm, air["load"][heard.code])

    def leave_place(self) -> None:
        own = self._place == self._air.place[self._heard]
        self._own_mw += self._here_mw * own
        self._here_mw *= ~own
        self._others_mw += self._here_mw
        self._squares_mw2 += np.square(self._here_mw, dtype=float)
        self._here_mw[:] = 0

    def results(self, server: Array) -> dict[str, Array]:
        total_mw2 = np.square(self._others_mw, dtype=float)
        dominance = np.divide(self._squares_mw2, total_mw2, out=np.ones(server.size), where=total_mw2 > 0)
        return {
            "interference_mw": self._own_mw + self._others_mw,
            "own_place_mw": self._own_mw,
            "other_places_mw": self._others_mw,
            "dominance": dominance.astype(np.float32),
        }


def sinr_outage(
    found: dict[str, Array], noise_mw: Array, min_db: Array, sigma_db: Array | float, outage: Callable[[Array], Array]
) -> Array:
    """The chance that SINR is under ``min_db``. ``outage`` gives the chance that the server is under a level.

    Sectors beside the server fade with it. The sum of the other places is taken as log-normal with the same
    mean and variance (Fenton, IRE Trans. Commun. Syst. 8(1), 1960), and is integrated over.
    """
    least, variance = milliwatts(min_db), np.square(np.float32(NEPERS_PER_DB) * sigma_db, dtype=np.float32)
    sum_variance = np.log1p(np.expm1(variance) * found["dominance"])
    median_mw, spread = found["other_places_mw"] * np.exp((variance - sum_variance) / 2), np.sqrt(sum_variance)
    chance = np.zeros(least.size, np.float32)
    with np.errstate(all="ignore"):
        headroom = 1 - least * found["own_place_mw"] / milliwatts(found["rx_power_dbm"])
        for node, weight in zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True):
            chance += weight * outage(10 * np.log10(least / headroom * (median_mw * np.exp(node * spread) + noise_mw)))
    return np.where(headroom > 0, chance.clip(0, 1), np.float32(1))
