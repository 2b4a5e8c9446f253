"""The buildings and the ground within a window, as the kernels want them."""

import threading

import numpy as np
import shapely

from covmap._jit import Array
from covmap.engine.frame import hull
from covmap.engine.job import Job
from covmap.geometry.footprints import Footprints, tidy
from covmap.geometry.grid import Bounds
from covmap.geometry.ground import ground_at
from covmap.geometry.streets import Facades, find_facades
from covmap.geometry.walls import OUTER, Town, build_town
from covmap.io.terrain import read_ground
from covmap.study.inputs import DEFAULT_BUILDING_HEIGHT_M


class Landscape:
    """``town`` is None with no buildings here, and ``ground`` with no terrain."""

    def __init__(self, job: Job, window: Bounds) -> None:
        self.job, self._lock = job, threading.Lock()
        self._facades: Facades | None = None
        self.default_height_m = DEFAULT_BUILDING_HEIGHT_M
        self.building_counts: dict[str, int] = {}
        self.source_rows: Array = np.zeros(0, int)  # the `BuildingFile` row of each building in `footprints`
        self.footprints, self.guessed = self._footprints(window)
        if self.footprints is not None:  # a building is kept whole, and so is the ground under it
            window = hull(window, tuple(shapely.total_bounds(self.footprints.shapes)))
        self.ground = read_ground(job.terrain, window, job.crs, job.grid.resolution_m) if job.terrain else None
        self.town = None if self.footprints is None else build_town(self.footprints, self.ground)
        if self.town is not None and self.ground is not None and self._ground_holds_buildings(self.town):
            job.warn(
                f"{job.terrain[0].path}: seems to be a surface model that already holds the buildings, "
                "so roofs and receivers stand too high. Use a bare-earth model."
            )

    def ground_m(self, x_m: Array, y_m: Array) -> Array:
        return np.zeros(x_m.size, np.float32) if self.ground is None else ground_at(self.ground, x_m, y_m)

    @property
    def facades(self) -> Facades:
        """Built by the first thread that asks."""
        assert self.town is not None
        with self._lock:
            self._facades = self._facades or find_facades(self.town)
        return self._facades

    def _footprints(self, window: Bounds) -> tuple[Footprints | None, Array]:
        """The buildings, if there are any here, and which of them have the default height."""
        job, file = self.job, self.job.buildings
        if file is None or job.study.buildings is None:
            return None, np.zeros(0, bool)
        self.default_height_m = job.study.buildings.default_height_m or self.default_height_m
        shapes, rows = file.within(window, job.crs)
        guessed = np.isnan(file.height_m[rows])
        footprints = tidy(shapes, np.where(guessed, self.default_height_m, file.height_m[rows]))
        self.building_counts = counts = {
            "used": len(rows),
            "defaulted_heights": int(guessed.sum()),
            "heights_from_storeys": int(file.from_storeys[rows].sum()),
            "repaired": footprints.repaired,
            "overlaps": footprints.overlaps,
            "skipped": file.skipped,
        }
        remarks = {
            "defaulted_heights": f"of {len(rows):,} footprints take the default height, {self.default_height_m:g} m",
            "heights_from_storeys": "heights come from the number of storeys, at 3 m each",
            "repaired": "invalid polygons were repaired",
            "skipped": "rows have no polygon and were skipped",
        }
        if said := [f"{counts[key]:,} {remark}" for key, remark in remarks.items() if counts[key]]:
            job.warn(f"{file.name}: {'; '.join(said)}.")
        if not len(footprints.shapes):
            job.warn(f"{file.name}: no building lies near the map.")
            return None, np.zeros(0, bool)
        self.source_rows = rows[footprints.row]
        return footprints, guessed[footprints.row]

    def _ground_holds_buildings(self, town: Town) -> bool:
        """Whether, across most outer walls, the terrain steps up by half the building's height or more."""
        assert self.ground is not None
        outer = np.flatnonzero(town.wall_kind == OUTER)
        outer = outer[:: len(outer) // 5000 + 1]
        starts, ends = town.walls[outer, :2], town.walls[outer, 2:]
        inwards = (ends - starts)[:, ::-1] * (-1, 1) / np.hypot(*(ends - starts).T)[:, None]
        across_m = inwards * max(self.ground.width_m, self.ground.height_m, 2.0)
        inside_m, outside_m = (self.ground_m(*((starts + ends) / 2 + side * across_m).T.copy()) for side in (1, -1))
        height_m = town.height_m[np.searchsorted(town.first_wall, outer, side="right") - 1]
        return bool(np.mean(inside_m - outside_m > 0.5 * height_m) > 0.4)
