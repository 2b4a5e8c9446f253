"""Counts area and demand by server and by zone. The counts of tiles add up to the map's."""

from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array
from covmap.analysis.tally import areas
from covmap.engine.setup.job import Job
from covmap.errors import ErrorCollector
from covmap.geometry.grid import Tile
from covmap.io.demand import DemandPoints, DemandRaster, open_demand
from covmap.io.zones import ZoneMap, open_zones

_STATES = 3  # of a pixel: not covered, covered, not computed


class ZonalCounts(NamedTuple):
    """Each is by a row's own number, and then by the state of the pixel."""

    demand_by_server: Array
    demand_by_zone: Array
    pixels_by_zone: Array

    def plus(self, other: "ZonalCounts") -> "ZonalCounts":
        return ZonalCounts(*map(np.add, self, other))


class ZonalStatistics(NamedTuple):
    sites: int
    demand: DemandPoints | DemandRaster | None
    zones: ZoneMap | None

    @classmethod
    def of(cls, job: Job) -> "ZonalStatistics | None":
        """Read the study's demand and zones, if it has either, and raise every fault in them."""
        study, errors, demand, zones = job.study, ErrorCollector(), None, None
        with errors.gather():
            demand = open_demand(study.demand, job.crs, job.grid) if study.demand else None
        with errors.gather():
            zones = open_zones(study.zones, job.crs, job.grid) if study.zones else None
        errors.raise_any()
        return cls(len(job.transmitters), demand, zones) if demand or zones else None

    def of_tile(self, tile: Tile, coverage: Array, best_server: Array) -> ZonalCounts:
        grid, state, zones = tile.as_grid, np.minimum(coverage, _STATES - 1), self.zones.names if self.zones else ()
        count = ZonalCounts(*(np.zeros((rows, _STATES)) for rows in (self.sites + 1, len(zones), len(zones))))
        amount = self.demand.on(grid) if self.demand else np.zeros(state.shape)
        by_server = count.demand_by_server.ravel()
        by_server += np.bincount((best_server * _STATES + state).ravel(), amount.ravel(), by_server.size)
        for k, window, inside in self.zones.on(grid) if self.zones else ():
            states = state[window][inside]
            count.pixels_by_zone[k] = np.bincount(states, minlength=_STATES)
            count.demand_by_zone[k] = np.bincount(states, amount[window][inside], _STATES)
        return count

    def add_to(self, summary: dict[str, Any], count: ZonalCounts, pixel_km2: float) -> None:
        if self.demand:
            summary["demand"] = _demand(count.demand_by_server.sum(axis=0))
            for site, amounts in zip(summary["sites"], count.demand_by_server[1:], strict=True):
                site |= {"served_demand": _tidy(amounts[:2].sum()), "covered_demand": _tidy(amounts[1])}
        if self.zones:
            summary["zones"] = [
                {"name": name, **areas(int(pixels[:2].sum()), int(pixels[1]), pixel_km2)}
                | ({"demand": _demand(amounts)} if self.demand else {})
                for name, pixels, amounts in zip(
                    self.zones.names, count.pixels_by_zone, count.demand_by_zone, strict=True
                )
            ]


def _demand(by_state: Array) -> dict[str, float]:
    uncovered, covered, not_computed = by_state
    return {
        "total": _tidy(by_state.sum()),
        "covered": _tidy(covered),
        "not_computed": _tidy(not_computed),
        "covered_share": _tidy(covered / (covered + uncovered) if covered else 0.0),
    }


def _tidy(value: float) -> float:
    """Without the last digits, which depend on the order of the tiles."""
    return float(f"{value:.9g}")
