"""The things that are built or left out whole: masts with all their sectors, or single sectors."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from covmap._jit import Array
from covmap.errors import ErrorCollector, InputError, unknown
from covmap.job.job import Job
from covmap.job.transmitters import Transmitter

MAX_CANDIDATES = 10_000


def masts_of(transmitters: Iterable[Transmitter], each_sector: bool) -> list[list[Transmitter]]:
    """Sectors at one place, on one floor, are one mast."""
    masts = defaultdict(list)
    for transmitter in transmitters:
        masts[transmitter.code if each_sector else (transmitter.x_m, transmitter.y_m, transmitter.floor)].append(
            transmitter
        )
    return list(masts.values())


def name_of(mast: list[Transmitter]) -> str:
    return ", ".join(transmitter.site.id for transmitter in mast)


def mast_named(job: Job, name: str, key: str) -> list[Transmitter]:
    for mast in masts_of(job.transmitters, False):
        if any(transmitter.site.id == name for transmitter in mast):
            return mast
    raise InputError(f"{key}: {unknown('site', name, (transmitter.site.id for transmitter in job.transmitters))}")


def split_fixed(job: Job, names: list[str], each_sector: bool) -> tuple[list[Transmitter], list[list[Transmitter]]]:
    """The sectors that stay, and the other masts. One sector that is fixed, or in ``names``, fixes its mast."""
    for name in set(names) - {transmitter.site.id for transmitter in job.transmitters}:
        mast_named(job, name, "fixed")
    fixed, free = [], []
    for mast in masts_of(job.transmitters, each_sector):
        if any(transmitter.site.fixed or transmitter.site.id in names for transmitter in mast):
            fixed += mast
        else:
            free.append(mast)
    return fixed, free


class Candidates(NamedTuple):
    """``cost`` is None if the sites state none. ``clash`` is as in a `Problem`."""

    fixed: list[Transmitter]
    masts: list[list[Transmitter]]
    cost: Array | None
    clash: Array

    @classmethod
    def of(cls, job: Job, names: list[str], each_sector: bool, spacing_m: float) -> "Candidates":
        """Those too close to a fixed site are left out."""
        fixed, masts = split_fixed(job, names, each_sector)
        if len(masts) > MAX_CANDIDATES:
            raise InputError(
                f"there are {len(masts):,} candidates, and the limit is {MAX_CANDIDATES:,}. "
                "Choose some with sites.where, or plan the area in parts."
            )
        near_fixed = map(np.any, _too_close([mast[0] for mast in masts], fixed, spacing_m))
        masts = [mast for mast, barred in zip(masts, near_fixed, strict=True) if not barred]
        places = [mast[0] for mast in masts]
        return cls(fixed, masts, _costs(masts), _too_close(places, places, spacing_m))

    def transmitters(self, choice: Iterable[int]) -> list[Transmitter]:
        return [*self.fixed, *(transmitter for each in choice for transmitter in self.masts[each])]


def _too_close(these: list[Transmitter], those: list[Transmitter], spacing_m: float) -> Array:
    """Measured on the level, between sites on the same floor. Sectors of one mast never clash."""
    clash = np.zeros((len(these), len(those)), bool)
    if spacing_m and clash.size:
        here, there = (
            np.array([(each.x_m, each.y_m, 2 * spacing_m * (each.floor or 0)) for each in transmitters])
            for transmitters in (these, those)
        )
        tree = KDTree(there)
        for row, place in zip(clash, here, strict=True):
            near = tree.query_ball_point(place, spacing_m * (1 - 1e-9))
            row[near] = (there[near] != place).any(axis=1)
    return clash


def _costs(masts: list[list[Transmitter]]) -> Array | None:
    stated = [[transmitter.site.cost for transmitter in mast if transmitter.site.cost is not None] for mast in masts]
    if not any(stated):
        return None
    errors = ErrorCollector()
    for mast, costs in zip(masts, stated, strict=True):
        if not costs:
            errors.add(f"{mast[0].place}: has no cost, though others have. Give it one, or set sites.defaults.cost.")
    errors.raise_any()
    return np.array([sum(costs) for costs in stated])
