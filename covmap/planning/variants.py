"""Copies of a study with other sites, and their coverage in a full run."""

import warnings
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from covmap.errors import CovmapWarning
from covmap.graph.cache import Cache
from covmap.job.job import Job
from covmap.job.transmitters import Transmitter
from covmap.planning.demand_grid import Demand
from covmap.runs.mapping import run
from covmap.study.inputs import Sites
from covmap.study.radios import carrier_names
from covmap.study.schema import GridKeys, Study


def rows_of(job: Job, transmitters: Iterable[Transmitter], in_grid_crs: bool = False) -> list[dict[str, Any]]:
    """The sites as table rows. An indoor site's model is stated if `auto` could choose another for it later."""
    floors = {transmitter.floor for transmitter in job.transmitters}
    may_change = len(floors) > 1 and (job.floor_plan is None or not floors <= job.floor_plan.walls.keys())
    rows = []
    for transmitter in sorted(transmitters, key=lambda transmitter: transmitter.code):
        row = transmitter.site.model_dump(mode="json", exclude_none=True)
        if may_change and transmitter.floor is not None:
            row["model"] = transmitter.outdoor.as_keys()
        rows.append(row | ({"x": transmitter.x_m, "y": transmitter.y_m} if in_grid_crs and "x" in row else {}))
    return rows


def with_sites(job: Job, transmitters: Iterable[Transmitter]) -> Study:
    """The same study on the same grid, with only these of its sites."""
    transmitters, study = list(transmitters), job.study
    changes: dict[str, Any] = {"sites": Sites(rows=rows_of(job, transmitters), crs=job.sites.crs)}
    if study.network and study.network.carriers:
        used = carrier_names([transmitter.site for transmitter in transmitters])
        carriers = {name: keys for name, keys in study.network.carriers.items() if name in used}
        changes["network"] = study.network.model_copy(update={"carriers": carriers})
    return on_same_grid(job).model_copy(update=changes)


def on_same_grid(job: Job) -> Study:
    grid = GridKeys(crs=job.crs, resolution_m=job.grid.resolution_m, bounds=job.grid.bounds)
    return job.study.model_copy(update={"grid": grid})


class Coverage(NamedTuple):
    """Covered and total weight, in pixels or demand, and the mean SINR in dB (NaN unless requested)."""

    covered: float
    total: float
    sinr_db: float
    warnings: list[str]

    @property
    def share(self) -> float:
        return self.covered / self.total if self.total else 0.0


class CoverageRunner(NamedTuple):
    """Runs studies as `covmap run` would."""

    job: Job
    demand: Demand
    servers: int
    threads: int
    cache: Cache

    def __call__(self, transmitters: list[Transmitter], with_sinr: bool = False) -> Coverage:
        study, grid = with_sites(self.job, transmitters), self.job.grid
        layers = ["coverage", *["server_count"] * (self.servers > 1), *["sinr"] * with_sinr]
        network = study.network and study.network.model_copy(update={"per_site": [], "per_carrier": []})
        study = study.model_copy(update={"layers": layers, "network": network, "zones": None, "demand": None})
        with warnings.catch_warnings(action="ignore", category=CovmapWarning):
            result = run(study, threads=self.threads, cache=self.cache)
        floors = slice(1 if self.demand else None)
        maps = {name: result[name].reshape(-1, grid.rows, grid.columns)[floors] for name in layers}
        weight = np.broadcast_to(self.demand.on(grid) if self.demand else 1.0, maps["coverage"].shape)
        computed = maps["coverage"] <= 1
        covered = maps["coverage"] == 1 if self.servers == 1 else computed & (maps["server_count"] >= self.servers)
        sinr_db = np.nan
        if with_sinr and weight.sum(where=(served := np.isfinite(maps["sinr"]))):
            sinr_db = np.average(maps["sinr"][served], weights=weight[served])
        amounts = weight.sum(where=covered), weight.sum(where=computed)
        return Coverage(float(amounts[0]), float(amounts[1]), float(sinr_db), result.summary["warnings"])
