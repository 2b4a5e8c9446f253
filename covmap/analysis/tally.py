"""Counts pixels by coverage, server and flag. Tallies of tiles add up to the map's."""

from collections.abc import Iterable
from functools import reduce
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, kernel
from covmap.layers import Flag


class PixelCounts(NamedTuple):
    by_server: Array  # [code, coverage]; pixels with no coverage value are left out
    by_flags: Array  # by the whole value of the flags

    @classmethod
    def of(cls, sites: int, coverage: Array, best_server: Array, flags: Array) -> "PixelCounts":
        tally = cls(np.zeros((sites + 1, 2), np.int64), np.zeros(2 * max(Flag), np.int64))
        _count(coverage.ravel(), best_server.ravel(), flags.ravel(), *tally)
        return tally

    @classmethod
    def total(cls, tallies: Iterable["PixelCounts"]) -> "PixelCounts":
        return reduce(lambda first, second: cls(*map(np.add, first, second)), tallies)

    def areas(self, pixel_km2: float) -> dict[str, float]:
        return areas(int(self.by_server.sum()), int(self.by_server[:, 1].sum()), pixel_km2)

    def flag_shares(self) -> dict[Flag, float]:
        values, pixels = np.arange(self.by_flags.size), max(self.by_flags.sum(), 1)
        return {flag: float(self.by_flags[values & flag != 0].sum() / pixels) for flag in Flag}


def areas(computed: int, covered: int, pixel_km2: float) -> dict[str, float]:
    return {
        "computed_area_km2": computed * pixel_km2,
        "covered_area_km2": covered * pixel_km2,
        "covered_share": covered / computed if computed else 0.0,
    }


@kernel
def _count(coverage: Array, best_server: Array, flags: Array, by_server: Array, by_flags: Array) -> None:
    for k in range(flags.size):
        if flags[k] < by_flags.size:  # else nodata: there is no such storey here
            by_flags[flags[k]] += 1
        if coverage[k] <= 1:
            by_server[best_server[k], coverage[k]] += 1
