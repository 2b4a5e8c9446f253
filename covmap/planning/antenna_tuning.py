"""Tunes azimuth and downtilt one sector at a time, until nothing improves. Each path loss is computed once."""

from collections import defaultdict
from collections.abc import Callable, Collection
from itertools import chain
from typing import NamedTuple

import numpy as np

from covmap._jit import Array
from covmap._jit.fuse import Loop
from covmap.job.calibration import antenna_formulas
from covmap.job.transmitters import Transmitter
from covmap.network.interference import milliwatts
from covmap.planning.demand_grid import DemandGrid, DemandTile
from covmap.study.sites import Site
from covmap.threads import Progress

DIRECTION = ("east_m", "north_m", "rise_m")  # the link quantities that the demand grid must keep
# The values that are tried for each key, given the present one.
SETTINGS: dict[str, Callable[[float], list[float]]] = {
    "azimuth": lambda now: [round((now + turn) % 360, 6) for step in range(5, 181, 5) for turn in (step, -step)],
    "tilt": lambda now: sorted(map(float, range(21)), key=lambda tilt: abs(tilt - now)),
}
_MAX_SAMPLES, _MAX_POWERS, _MAX_LINKS = 50_000, 30_000_000, 15_000_000
_MAX_ROUNDS, _APART_DEG = 6, 60.0
_MIN_GAIN = {"coverage": 1e-5, "sinr": 1e-3}  # as a share of the whole, and in dB


class _Reach(NamedTuple):
    """The samples that a sector reaches, and its link to each."""

    samples: Array
    link: dict[str, Array]
    peak_level_dbm: float


class AntennaTuner:
    """Tunes on every pixel of a small map, or on a sample of a large one drawn in proportion to weight."""

    def __init__(self, demand_grid: DemandGrid, servers: int, progress: Progress | None) -> None:
        self._demand_grid, self._radios = demand_grid, demand_grid.radios
        self._servers, self._progress = servers, progress
        self._transmitters = {transmitter.code: transmitter for transmitter in demand_grid.job.transmitters}
        self._loops: dict[tuple[type, bool], Loop] = {}
        self._weight, self._reach = self._draw()
        shape = self._weight.size, len(self._transmitters) + 1  # by code; the first column is for no server
        self._rank_dbm, self._covers = np.full(shape, -np.inf, np.float32), np.zeros(shape, bool)
        self._power_mw = np.zeros(shape, np.float32)
        for code in self._reach:
            self._enter(code)

    def _draw(self) -> tuple[Array, dict[int, _Reach]]:
        demand_grid, grid = self._demand_grid, self._demand_grid.job.grid
        counts = demand_grid.each(lambda part: (np.count_nonzero(part.weight), part.weight.sum()), "Counting", None)
        pixels, total = np.sum(list(counts), axis=0)
        radii = np.array([transmitter.radius_m for transmitter in self._transmitters.values()]) / grid.resolution_m
        mean_in_range = np.minimum(np.pi * radii**2 / grid.size, 1).sum()
        limit = min(_MAX_SAMPLES, _MAX_POWERS / radii.size, _MAX_LINKS / mean_in_range)

        def sample(demand_tile: DemandTile) -> tuple[Array, list[tuple[int, _Reach]]]:
            weight, tile = demand_tile.weight, demand_tile.tile
            chance = np.minimum(weight * limit / total, 1) if pixels > limit else np.sign(weight)
            uniform = np.random.default_rng([tile.row, tile.column]).random(chance.size)
            drawn, found = np.flatnonzero(uniform < chance), []
            for signal in chain.from_iterable(demand_grid.by_place(demand_tile)):
                samples = np.arange(*np.searchsorted(drawn, [signal.chunk.start, signal.chunk.stop]))
                samples = samples[~np.isnan(signal.link["path_loss_db"][drawn[samples] - signal.chunk.start])]
                names, places = ("path_loss_db", *DIRECTION, *demand_grid.of_link), drawn[samples] - signal.chunk.start
                values = {name: signal.link[name][places] for name in names}
                found.append((signal.code, _Reach(samples, values, signal.peak_level_dbm)))
            return weight[drawn] / chance[drawn], found

        weights, pieces, start = [], defaultdict(list), 0
        for weight, found in demand_grid.each(sample, "Mapping the sites", self._progress):
            for code, piece in found:
                pieces[code].append(piece._replace(samples=piece.samples + start))
            weights.append(weight)
            start += weight.size
        weight = np.concatenate(weights)
        return weight / weight.sum(), {code: _joined(pieces.pop(code)) for code in sorted(pieces)}

    def _received_dbm(self, code: int, site: Site) -> Array:
        (samples, link, peak_level_dbm), gain_db = self._reach[code], np.float32(0)
        if antenna := site.sector:
            formulas, constants = antenna_formulas(self._transmitters[code], antenna)
            if (kind := (type(antenna), "gain_weight" in constants)) not in self._loops:
                self._loops[kind] = Loop(formulas, ["antenna_gain_db"], constants)
            loop = self._loops[kind]
            gain_db = loop(loop.pack(constants), link, samples.size)["antenna_gain_db"]  # type: ignore[assignment]
        return np.float32(peak_level_dbm) + gain_db - link["path_loss_db"]

    def _enter(self, code: int) -> None:
        (samples, link, _), power_dbm = self._reach[code], self._received_dbm(code, self._transmitters[code].site)
        self._rank_dbm[samples, code] = power_dbm + self._radios["bias_db"][code]
        self._covers[samples, code] = self._demand_grid.covers(code, power_dbm, link)
        self._power_mw[samples, code] = milliwatts(power_dbm, self._radios["load"][code])

    def tune(self, codes: Collection[int], keys: list[str], goal: str, spare: float) -> list[Transmitter]:
        """All transmitters, with those in ``codes`` tuned. For SINR, up to the share ``spare`` may lose coverage."""
        report = self._progress or (lambda *_: None)
        codes = [code for code in codes if code in self._reach]
        for _ in range(_MAX_ROUNDS):
            before = dict(self._transmitters)
            for done, code in enumerate(codes):
                report("Tuning", done, len(codes))
                spare = self._improve(code, keys, goal, spare)
            report("Tuning", len(codes), len(codes))
            if all(before[code] is self._transmitters[code] for code in codes):
                break
        return list(self._transmitters.values())

    def _improve(self, code: int, keys: list[str], goal: str, spare: float) -> float:
        """Tune one sector, and return what remains of ``spare``. Ties go to the setting nearest the present one."""
        site, evaluate = self._transmitters[code].site, self._evaluator(code, goal)
        covered, best = evaluate(self._received_dbm(code, site))
        for key in keys:
            for value in SETTINGS[key](getattr(site, f"{key}_deg") or 0.0):
                if key == "azimuth" and self._crowds_its_mast(code, value):
                    continue
                tried = site.model_copy(update={f"{key}_deg": value})
                now_covered, score = evaluate(self._received_dbm(code, tried))
                if score > best + _MIN_GAIN[goal] and covered - now_covered <= spare:
                    site, best, spare, covered = tried, score, spare + now_covered - covered, now_covered
                    self._transmitters[code] = self._transmitters[code]._replace(site=site)
        self._enter(code)
        return spare

    def _crowds_its_mast(self, code: int, azimuth_deg: float) -> bool:
        """Whether this azimuth is too close to a co-channel sector on the same mast, and closer than it is now."""
        radios, now_deg = self._radios, self._transmitters[code].site.azimuth_deg or 0.0
        beside = np.flatnonzero((radios.place == radios.place[code]) & (radios.channel == radios.channel[code]))
        others_deg = [self._transmitters[each].site.azimuth_deg for each in beside.tolist() if each != code]
        turns_deg = np.subtract.outer([now_deg, azimuth_deg], [each for each in others_deg if each is not None])
        now_apart_deg, apart_deg = abs((turns_deg + 180) % 360 - 180).min(axis=1, initial=_APART_DEG)
        return bool(apart_deg < now_apart_deg - 1e-6)

    def _evaluator(self, code: int, goal: str) -> Callable[[Array], tuple[float, float]]:
        """A function from a sector's received power in dBm to the covered weight and the score, within its range."""
        radios, (samples, link, _) = self._radios, self._reach[code]
        weight, rank_dbm, rows = self._weight[samples], self._rank_dbm[samples], np.arange(samples.size)
        rank_dbm[:, code] = -np.inf
        rival = rank_dbm.argmax(axis=1)
        rival_dbm, rival_covers = rank_dbm[rows, rival], self._covers[samples, rival]
        others = self._covers[samples].sum(axis=1) - self._covers[samples, code] if self._servers > 1 else 0
        sinr_db = self._sinr(code, rival, rival_dbm - radios["bias_db"][rival]) if goal == "sinr" else None

        def evaluate(power_dbm: Array) -> tuple[float, float]:
            wins = power_dbm + radios["bias_db"][code] > rival_dbm
            covers = self._demand_grid.covers(code, power_dbm, link)
            enough = np.where(wins, covers, rival_covers) if self._servers == 1 else others + covers >= self._servers
            covered = float((weight * enough).sum())
            return covered, covered if sinr_db is None else float((weight * sinr_db(power_dbm, wins)).sum())

        return evaluate

    def _sinr(self, code: int, rival: Array, rival_dbm: Array) -> Callable[[Array, Array], Array]:
        """A function from a sector's received power in dBm, and where it is the best server, to the SINR in dB."""
        radios, power_mw = self._radios, self._power_mw[self._reach[code].samples]
        overlap = np.array([radios.overlap(k) for k in range(radios.channels)])[radios.channel]  # [code, channel]
        rows, channel, noise_mw = np.arange(rival.size), radios.channel[rival], milliwatts(radios["noise_dbm"])
        power_mw[:, code] = 0
        own_floor_db = 10 * np.log10(power_mw @ overlap[:, radios.channel[code]] + noise_mw[code])
        power_mw[rows, rival] = 0
        rival_floor_mw = (power_mw @ overlap)[rows, channel] + noise_mw[np.where(rival, rival, code)]
        leak = overlap[code, channel] * radios["load"][code]
        return lambda power_dbm, wins: np.where(
            wins, power_dbm - own_floor_db, rival_dbm - 10 * np.log10(rival_floor_mw + leak * milliwatts(power_dbm))
        )


def _joined(pieces: list[_Reach]) -> _Reach:
    link = {name: np.concatenate([piece.link[name] for piece in pieces]) for name in pieces[0].link}
    return _Reach(np.concatenate([piece.samples for piece in pieces]), link, pieces[0].peak_level_dbm)
