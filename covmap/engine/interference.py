"""Interference at the best server's channel. Interferers are summed in milliwatts, and the server never is."""

from collections.abc import Callable

import numpy as np

from covmap._jit import Array, f32, kernel
from covmap._jit.fastmath import exp
from covmap.engine.airwaves import Airwaves, Heard, Listener

NEPERS_PER_DB = 0.23025850929940458
MOST_CHANNELS = 16  # that get a sum each; with more, a second pass saves the memory
_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(13)


def milliwatts(level_dbm: Array, share: float = 1.0) -> Array:
    """No level is no power."""
    power_mw = np.empty(level_dbm.size, np.float32)
    _to_milliwatts(level_dbm, f32(share), power_mw)
    return power_mw


@kernel(fastmath=("contract",))
def _to_milliwatts(level_dbm: Array, share: float, power_mw: Array) -> None:
    for k in range(level_dbm.size):
        power = share * exp(level_dbm[k] * f32(NEPERS_PER_DB))
        power_mw[k] = power if power == power else f32(0)


class ByChannel(Listener):
    """In the pass that finds the server: a sum for each channel, which the holder joins only when it is displaced."""

    def __init__(self, air: Airwaves, size: int) -> None:
        self._air, self._sums_mw = air, np.zeros((air.channels, size), np.float32)
        self._held_mw, self._held_channel = np.zeros(size, np.float32), np.zeros(size, np.uint8)

    def hear(self, heard: Heard) -> None:
        chunk, channel = heard.chunk, self._air.channel[heard.code]
        power_mw = milliwatts(heard.level_dbm, self._air["load"][heard.code])
        if heard.won is not None:
            held = self._held_mw[chunk], self._held_channel[chunk]
            _displace(heard.won, power_mw, channel, *held, self._sums_mw, chunk.start)
        self._sums_mw[channel, chunk] += power_mw

    def results(self, server: Array) -> dict[str, Array]:
        wanted, total_mw = self._air.channel.take(server), np.zeros(server.size, np.float32)
        for channel, sum_mw in enumerate(self._sums_mw):
            total_mw += self._air.overlap(channel).take(wanted) * sum_mw
        return {"interference_mw": total_mw}


@kernel
def _displace(
    won: Array, power_mw: Array, channel: int, held_mw: Array, held_channel: Array, sums_mw: Array, start: int
) -> None:
    for k in range(won.size):
        if won[k]:
            sums_mw[held_channel[k], start + k] += held_mw[k]
            held_mw[k], held_channel[k], power_mw[k] = power_mw[k], channel, 0


class ByPlace(Listener):
    """In a second pass, with the server known: what comes from its own place, and the moments of the others."""

    def __init__(self, air: Airwaves, server: Array) -> None:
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
    found: dict[str, Array], noise_mw: Array, least_db: Array, sigma_db: Array | float, outage: Callable[[Array], Array]
) -> Array:
    """The chance that SINR is under ``least_db``. ``outage`` gives the chance that the server is under a level.

    Sectors beside the server fade with it. The sum of the other places is taken as log-normal with the same
    mean and variance (Fenton, IRE Trans. Commun. Syst. 8(1), 1960), and is integrated over.
    """
    least, variance = milliwatts(least_db), np.square(np.float32(NEPERS_PER_DB) * sigma_db, dtype=np.float32)
    sum_variance = np.log1p(np.expm1(variance) * found["dominance"])
    median_mw, spread = found["other_places_mw"] * np.exp((variance - sum_variance) / 2), np.sqrt(sum_variance)
    chance = np.zeros(least.size, np.float32)
    with np.errstate(all="ignore"):
        headroom = 1 - least * found["own_place_mw"] / milliwatts(found["rx_power_dbm"])
        for node, weight in zip(_NODES.tolist(), (_WEIGHTS / _WEIGHTS.sum()).tolist(), strict=True):
            chance += weight * outage(10 * np.log10(least / headroom * (median_mw * np.exp(node * spread) + noise_mw)))
    return np.where(headroom > 0, chance.clip(0, 1), np.float32(1))
