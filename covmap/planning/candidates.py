"""The things that are built or left out whole: masts with all their sectors, or single sectors."""

from collections import defaultdict
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from covmap._jit import Array
from covmap.engine.setup.job import Job
from covmap.engine.setup.stations import Station
from covmap.errors import Faults, InputError, unknown

MOST_CANDIDATES = 10_000


def masts_of(stations: Iterable[Station], each_sector: bool) -> list[list[Station]]:
    """Sectors at one place, on one floor, are one mast."""
    masts = defaultdict(list)
    for station in stations:
        masts[station.code if each_sector else (station.x_m, station.y_m, station.floor)].append(station)
    return list(masts.values())


def name_of(mast: list[Station]) -> str:
    return ", ".join(station.site.id for station in mast)


def mast_named(job: Job, name: str, key: str) -> list[Station]:
    for mast in masts_of(job.stations, False):
        if any(station.site.id == name for station in mast):
            return mast
    raise InputError(f"{key}: {unknown('site', name, (station.site.id for station in job.stations))}")


def split_fixed(job: Job, names: list[str], each_sector: bool) -> tuple[list[Station], list[list[Station]]]:
    """The sectors that stay, and the other masts. One sector that is fixed, or in ``names``, fixes its mast."""
    for name in set(names) - {station.site.id for station in job.stations}:
        mast_named(job, name, "fixed")
    fixed, free = [], []
    for mast in masts_of(job.stations, each_sector):
        if any(station.site.fixed or station.site.id in names for station in mast):
            fixed += mast
        else:
            free.append(mast)
    return fixed, free


class Candidates(NamedTuple):
    """``cost`` is None if the sites state none. ``clash`` is as in a `Problem`."""

    fixed: list[Station]
    masts: list[list[Station]]
    cost: Array | None
    clash: Array

    @classmethod
    def of(cls, job: Job, names: list[str], each_sector: bool, spacing_m: float) -> "Candidates":
        """Those too close to a fixed site are left out."""
        fixed, masts = split_fixed(job, names, each_sector)
        if len(masts) > MOST_CANDIDATES:
            raise InputError(
                f"there are {len(masts):,} candidates, and the limit is {MOST_CANDIDATES:,}. "
                "Choose some with sites.where, or plan the area in parts."
            )
        near_fixed = map(np.any, _too_close([mast[0] for mast in masts], fixed, spacing_m))
        masts = [mast for mast, barred in zip(masts, near_fixed, strict=True) if not barred]
        places = [mast[0] for mast in masts]
        return cls(fixed, masts, _costs(masts), _too_close(places, places, spacing_m))

    def stations(self, choice: Iterable[int]) -> list[Station]:
        return [*self.fixed, *(station for each in choice for station in self.masts[each])]


def _too_close(these: list[Station], those: list[Station], spacing_m: float) -> Array:
    """Measured on the level, between sites on the same floor. Sectors of one mast never clash."""
    clash = np.zeros((len(these), len(those)), bool)
    if spacing_m and clash.size:
        here, there = (
            np.array([(each.x_m, each.y_m, 2 * spacing_m * (each.floor or 0)) for each in stations])
            for stations in (these, those)
        )
        tree = KDTree(there)
        for row, place in zip(clash, here, strict=True):
            near = tree.query_ball_point(place, spacing_m * (1 - 1e-9))
            row[near] = (there[near] != place).any(axis=1)
    return clash


def _costs(masts: list[list[Station]]) -> Array | None:
    stated = [[station.site.cost for station in mast if station.site.cost is not None] for mast in masts]
    if not any(stated):
        return None
    faults = Faults()
    for mast, costs in zip(masts, stated, strict=True):
        if not costs:
            faults.add(f"{mast[0].place}: has no cost, though others have. Give it one, or set sites.defaults.cost.")
    faults.raise_any()
    return np.array([sum(costs) for costs in stated])
