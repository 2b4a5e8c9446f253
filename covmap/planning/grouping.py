"""Maps every candidate once, and keeps only which groups of pixels it covers."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import psutil

from covmap._jit import Array
from covmap.errors import InputError
from covmap.planning.candidates import Candidates
from covmap.planning.demand_grid import DemandGrid, DemandTile, check_total
from covmap.planning.problem import WORD_BITS, Problem, packed, unpacked
from covmap.threads import Progress

_FIXED = -1


class _Part(NamedTuple):
    """A crowd's share of a `Problem`, with bits for just the candidates that it hears."""

    bits: dict[int, Array]
    weight: Array
    need: Array
    stamp: Array
    given: float
    total: float


def pose_problem(demand_grid: DemandGrid, candidates: Candidates, servers: int, progress: Progress | None) -> Problem:
    job, size = demand_grid.job, len(candidates.masts)
    owners = {transmitter.code: k for k, mast in enumerate(candidates.masts) for transmitter in mast}
    owners |= {transmitter.code: _FIXED for transmitter in candidates.fixed}
    levels = min(servers, max(map(len, candidates.masts), default=1))
    # A pixel's stamp is the sum of its servers' stamps, so pixels with the same servers have the same one.
    stamps = np.random.default_rng(0).integers(2**64, size=size + 1, dtype=np.uint64)

    def part_of(demand_tile: DemandTile) -> _Part:
        stamp, fixed = np.zeros(demand_tile.weight.size, np.uint64), np.zeros(demand_tile.weight.size, np.int32)
        bits: dict[int, Array] = {}
        for signals in demand_grid.by_place(demand_tile):
            counts: dict[int, Array] = defaultdict(lambda: np.zeros(stamp.size, np.uint16), {_FIXED: fixed})
            for signal in signals:
                if (owner := owners.get(signal.code)) is not None:
                    covered = demand_grid.covers(signal.code, signal.level_dbm(), signal.link)
                    counts[owner][signal.chunk] += covered
                    stamp[signal.chunk] += stamps[owner] * covered
            del counts[_FIXED]
            bits |= {
                owner: packed(count > np.arange(levels, dtype=np.uint16)[:, None]) for owner, count in counts.items()
            }
        return _grouped(bits, demand_tile.weight, servers - fixed, stamp)

    parts, words, max_bytes = [], 0, psutil.virtual_memory().available / 4
    for part in demand_grid.each(part_of, "Mapping the candidates", progress):
        parts.append(part)
        if (words := words + part.weight.size // WORD_BITS) * 8 * levels * size > max_bytes:
            raise InputError(
                f"{job.study.place}: the candidates and the grid are too many for memory. "
                "Use a coarser grid.resolution_m, fewer candidates, or a radius_m for each."
            )
    check_total(job, total := sum(part.total for part in parts))
    bits, start = np.zeros((size, levels, words), np.uint64), 0
    for part in parts:
        for owner, own in part.bits.items():
            bits[owner, :, start : start + own.shape[1]] = own
        start += part.weight.size // WORD_BITS
    columns = (np.concatenate([getattr(part, name) for part in parts]) for name in ("weight", "need", "stamp"))
    whole = _grouped(dict(enumerate(bits)), *columns)  # a group may lie in several tiles
    bits = np.stack(list(whole.bits.values()), axis=1) if size else np.zeros((levels, 0, 0), np.uint64)
    cost = np.ones(size) if candidates.cost is None else candidates.cost
    return Problem(bits, whole.weight, whole.need, sum(part.given for part in parts), total, cost, candidates.clash)


def _grouped(bits: dict[int, Array], weight: Array, need: Array, stamp: Array) -> _Part:
    """One pixel stands for each group. They stay in the map's order, which keeps a candidate's bits together."""
    open_ = np.flatnonzero((weight > 0) & (need > 0) & (stamp != 0))
    _, first, group = np.unique(stamp[open_], return_index=True, return_inverse=True)
    order, padding = np.argsort(first), (0, -first.size % WORD_BITS)
    pixels = open_[first[order]]
    return _Part(
        {owner: packed(np.pad(unpacked(own).take(pixels, axis=1), ((0, 0), padding))) for owner, own in bits.items()},
        np.pad(np.bincount(group, weight[open_])[order].astype(float), padding),
        np.pad(need[pixels], padding, constant_values=1),
        np.pad(stamp[pixels], padding),
        float(weight[need <= 0].sum()),
        float(weight.sum()),
    )
