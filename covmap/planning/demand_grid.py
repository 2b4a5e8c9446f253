"""The receivers of a map with the demand at each, and the sectors that they hear."""

import os
from collections.abc import Callable, Iterator, Mapping
from typing import NamedTuple, TypeVar

import numpy as np

from covmap._jit import Array
from covmap.engine.network.airwaves import RadioTable
from covmap.engine.network.sectors import Link, Sectors
from covmap.engine.network.storeys import Storey
from covmap.engine.paths.bound import Bound
from covmap.engine.paths.recipe import Recipe
from covmap.engine.runs.bands import floors_of
from covmap.engine.runs.mapping import tile_side
from covmap.engine.setup.cache import Cache
from covmap.engine.setup.frame import check_size
from covmap.engine.setup.job import Job, open_job
from covmap.engine.threads import Progress, in_threads
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Scene
from covmap.errors import InputError
from covmap.geometry.grid import PATCH_SIDE, Tile
from covmap.io.demand import DemandPoints, DemandRaster, open_demand
from covmap.study.schema import Study, as_study

Outcome = TypeVar("Outcome")
Demand = DemandPoints | DemandRaster | None


def open_one(study: Study | str | os.PathLike[str], cache: Cache | None) -> Job:
    study = as_study(study)
    if study.sweep is not None:
        raise InputError(f"{study.place}: has a sweep, and so is many studies. Remove it, or use --set sweep=null.")
    job = open_job(study, cache)
    check_size(job.grid)
    return job


def demand_of(job: Job) -> Demand:
    return open_demand(job.study.demand, job.crs, job.grid) if job.study.demand else None


def unit_of(job: Job) -> tuple[str, float]:
    """The name of what is covered, and how much of it a weight of 1 is."""
    return ("demand", 1.0) if job.study.demand else ("area_km2", job.grid.resolution_m**2 / 1e6)


def check_total(job: Job, total: float) -> None:
    if not total:
        what = "demand" if job.study.demand else "pixel"
        raise InputError(
            f"{job.study.place}: there is no {what} where the map has a value. Check grid.bounds and receiver.floors."
        )


class DemandTile(NamedTuple):
    """One floor of one tile. ``weight`` is each receiver's demand, or 1 for area; and 0 where the map has no value."""

    tile: Tile
    receivers: Receivers
    weight: Array


class DemandGrid:
    """Area counts on every floor that is mapped, and demand on the first, as in a run. Links have ``kept`` too."""

    def __init__(self, scene: Scene, demand: Demand, threads: int, kept: tuple[str, ...] = ()) -> None:
        job, recipe = scene.job, Recipe(scene)
        self.scene, self.radios, self._demand, self._threads = scene, RadioTable(job), demand, threads
        self._floors = floors_of(job, scene.findings.tallest_m)[: 1 if demand else None]
        del recipe.steps["line_of_sight"]
        recipe.constants |= {} if job.common_sigma_db is None else {"sigma_db": job.common_sigma_db}
        self._computed = Bound(recipe.loop(["computed"]), recipe.constants)
        recipe.constants["computed"] = True  # elsewhere the weight is 0
        self._covered = Bound(recipe.loop(["covered"]), recipe.constants)
        self.of_link = sorted({"sigma_db", "line_of_sight"}.intersection(self._covered.loop.arrays))
        self._sectors = Sectors(scene, self.radios, sorted({*self.of_link, *kept}))

    @property
    def any_server_will_do(self) -> bool:
        """Whether the best server covers a pixel whenever another site does."""
        return not (self.radios.is_biased or self.of_link or np.ptp(self.radios["threshold_dbm"][1:]))

    def each(self, work: Callable[[DemandTile], Outcome], stage: str, progress: Progress | None) -> Iterator[Outcome]:
        """The outcome of ``work`` for every crowd with any weight, in an order that the threads do not affect."""
        grid = self.scene.job.grid
        tiles = grid.tiles(tile_side(grid, 2))
        for outcomes in in_threads(
            lambda tile: [*map(work, self._demand_tiles(tile))], tiles, self._threads, stage, progress
        ):
            yield from outcomes

    def _demand_tiles(self, tile: Tile) -> Iterator[DemandTile]:
        ground = Receivers(self.scene, *tile.centres(), self.scene.job.study.receiver.height_m, PATCH_SIDE**2)
        amount = np.zeros(ground.x_m.size)
        amount[tile.raster(np.arange(amount.size))] = self._demand.on(tile.as_grid) if self._demand else 1.0
        for floor in self._floors if amount.any() else ():
            _, receivers, chosen, _ = Storey.over(ground, floor)
            if receivers is not None:
                computed = self._computed(receivers, receivers.x_m.size, receivers.height_m)["computed"]
                if (weight := (amount if chosen is None else amount[chosen]) * computed).any():
                    yield DemandTile(tile, receivers, weight)

    def by_place(self, demand_tile: DemandTile) -> Iterator[Iterator[Link]]:
        return self._sectors.by_place(demand_tile.receivers, None)

    def covers(self, code: int, level_dbm: Array, link: Mapping[str, Array]) -> Array:
        """Where a sector would give coverage if it were the best server."""
        threshold_dbm = np.full_like(level_dbm, self.radios["threshold_dbm"][code])
        arrays = {**link, "rx_power_dbm": level_dbm, "threshold_dbm": threshold_dbm}
        return self._covered(arrays, level_dbm.size, 0.0)["covered"] != 0
