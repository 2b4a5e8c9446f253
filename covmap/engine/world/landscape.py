"""The buildings and the ground within a window, as the kernels want them."""

import math
import threading
from collections.abc import Callable, Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import shapely

from covmap._jit import Array
from covmap.engine.setup.job import Job
from covmap.geometry.dem import Dem, elevation_at
from covmap.geometry.footprints import Footprints, tidy
from covmap.geometry.grid import Bounds, Grid, holds, hull, overlap, widen
from covmap.geometry.streets import Facades, find_facades
from covmap.geometry.walls import OUTER, build_walls
from covmap.io.buildings import BuildingFile
from covmap.io.height_rasters import LOWEST_ROOF_M
from covmap.io.heights import plausible
from covmap.io.terrain import REACH_M, fill_voids, read_dem, without_buildings

_RELIEF_SIDE = 1024
EVERYWHERE = (-math.inf, -math.inf, math.inf, math.inf)


class Outlines(NamedTuple):
    """Footprints to be drawn."""

    wkb: Array
    height_m: Array
    defaulted: Array


class Landscape:
    """``town`` is None in a study with no buildings, and ``ground`` with no terrain.

    Where this is one part of a map, ``whole`` is the window of it all. Only what lies in ``own`` is counted or drawn.
    """

    def __init__(self, job: Job, window: Bounds, whole: Bounds | None = None, own: Bounds = EVERYWHERE) -> None:
        self.job, self._lock, self._own = job, threading.Lock(), own
        self._facades: list[Facades] = []  # none or one, shared with the scenes that are made from this
        self.default_height_m = job.default_height_m
        self.building_counts: dict[str, int] = {}
        self.source_rows: Array = np.zeros(0, int)  # the `BuildingFile` row of each building in `footprints`
        self.footprints: Footprints | None = None
        self.has_default_height: Array = np.zeros(0, bool)  # which of the footprints have the default height
        self._owned: Array = np.zeros(0, bool)
        self.ground: Dem | None = None
        file, kind = job.buildings, job.study.terrain.kind if job.study.terrain else None
        if file is None:
            self.ground = self._read_ground(window)
        else:
            more_m = 2 * REACH_M if kind == "surface" else 0.0
            self._raise_town(file, widen(window, more_m), whole and widen(whole, more_m), kind == "surface")
        self.town = None if self.footprints is None else build_walls(self.footprints, self.ground)
        unsure = self.town is not None and self.ground is not None and not kind
        self.steps_at_walls = self._find_steps() if unsure else np.zeros(0, bool)

    def outlines(self) -> Iterator[Outlines]:
        if self.footprints is not None and (own := self._owned).any():
            wkb = shapely.to_wkb(self.footprints.shapes[own], output_dimension=2)
            yield Outlines(wkb, self.footprints.height_m[own], self.has_default_height[own])

    def relief_m(self) -> Array:
        """The ground at the `relief_places`."""
        _, x_m, y_m = relief_places(self.job.grid)
        return self.ground_m(x_m.ravel(), y_m.ravel()).reshape(x_m.shape)

    def ground_m(self, x_m: Array, y_m: Array) -> Array:
        return np.zeros(x_m.size, np.float32) if self.ground is None else elevation_at(self.ground, x_m, y_m)

    @property
    def facades(self) -> Facades:
        """Built by the first thread that asks."""
        assert self.town is not None
        with self._lock:
            self._facades[:] = self._facades or [find_facades(self.town)]
            return self._facades[0]

    def _read_ground(self, window: Bounds) -> Dem | None:
        job, keys = self.job, self.job.study.terrain
        if keys is None:
            return None
        ground = read_dem(job.terrain, widen(window, keys.fill_voids_m or 0.0), job.crs, job.grid.resolution_m)
        return fill_voids(ground, keys.fill_voids_m) if keys.fill_voids_m else ground

    def _raise_town(self, file: BuildingFile, window: Bounds, whole: Bounds | None, on_surface: bool) -> None:
        """Set the ground and the footprints. Each may need the other: a roof's altitude, or the ground under it."""
        job = self.job
        shapes, rows = file.within(window, job.crs)
        if whole and len(rows):  # neighbours shape a building, so it must have the same ones in every part
            window = overlap(hull(window, widen(tuple(shapely.total_bounds(shapes)), 1.0)), whole) or window
            shapes, rows = file.within(window, job.crs)
        if len(rows) and job.terrain:  # a building is kept whole, and so is the ground under it
            window = hull(window, tuple(shapely.total_bounds(shapes)))
        self.ground = surface = self._read_ground(window)
        height_m, from_storeys = file.height_m[rows], file.from_storeys[rows]
        measure_m: Callable[..., Array] | None = partial(file.measure_m, job.crs) if file.measure_m else None
        if on_surface and surface is not None and len(rows):
            cell_m = job.terrain[0].cell_m
            blur_m = 0.0 if math.isclose(min(surface.width_m, surface.height_m), cell_m, rel_tol=0.01) else cell_m
            known_m = np.nan_to_num(height_m * (np.nan if file.above_sea else 1), nan=self.default_height_m)
            self.ground = without_buildings(surface, shapes, known_m, blur_m)
            measure_m = measure_m or (lambda x_m, y_m: elevation_at(surface, x_m, y_m) - self.ground_m(x_m, y_m))
        if file.above_sea:
            height_m = plausible(height_m - _median_within(shapes, self.ground_m))
        measured = np.zeros(len(rows), bool)
        if measure_m and (lacking := np.flatnonzero(np.isnan(height_m) | from_storeys)).size:
            found_m = plausible(_median_within(shapes[lacking], measure_m))
            measured[lacking] = found_m >= LOWEST_ROOF_M  # else it was built after the raster was made
            height_m[measured] = found_m[measured[lacking]]
        has_default_height = np.isnan(height_m)
        footprints = tidy(shapes, np.where(has_default_height, self.default_height_m, height_m))
        boxes = shapely.bounds(shapes)
        own = holds(self._own, *((boxes[:, :2] + boxes[:, 2:]) / 2).T)
        counted = {
            "used": own,
            "defaulted_heights": own & has_default_height,
            "heights_from_storeys": own & from_storeys & ~measured,
            "heights_from_rasters": own & measured,
            "repaired": own[footprints.repaired],
            "overlaps": own[footprints.overlaps],
        }
        self.building_counts = {key: int(mask.sum()) for key, mask in counted.items()} | {"skipped": file.skipped}
        if len(file.shapes):  # open country is a town with no buildings, so that no pixel depends on the window
            self.footprints, self.has_default_height, self.source_rows = (
                footprints,
                has_default_height[footprints.row],
                rows[footprints.row],
            )
            self._owned = own[footprints.row]

    def _find_steps(self) -> Array:
        """For a sample of the outer walls, whether the terrain steps up by half the building's height or more."""
        town = self.town
        assert town is not None and self.ground is not None
        outer = np.flatnonzero(town.wall_kind == OUTER)
        outer = outer[:: len(outer) // 5000 + 1]
        starts, ends = town.walls[outer, :2], town.walls[outer, 2:]
        inwards = (ends - starts)[:, ::-1] * (-1, 1) / np.hypot(*(ends - starts).T)[:, None]
        across_m = inwards * max(self.ground.width_m, self.ground.height_m, 2.0)
        inside_m, outside_m = (self.ground_m(*((starts + ends) / 2 + side * across_m).T.copy()) for side in (1, -1))
        height_m = town.height_m[np.searchsorted(town.first_wall, outer, side="right") - 1]
        return inside_m - outside_m > 0.5 * height_m


def relief_places(grid: Grid) -> tuple[Grid, Array, Array]:
    """A grid coarse enough to draw the ground on, and the x and y of its centres with one pixel's margin."""
    side_m = max(grid.rows, grid.columns) * grid.resolution_m
    coarse = Grid.within(grid.bounds, max(grid.resolution_m, side_m / _RELIEF_SIDE))
    across_m, down_m = (np.arange(-0.5, count + 1) * coarse.resolution_m for count in (coarse.columns, coarse.rows))
    x_m, y_m = np.meshgrid(coarse.west_m + across_m, coarse.north_m - down_m)
    return coarse, x_m, y_m


def _median_within(shapes: Array, value_at: Callable[[Array, Array], Array]) -> Array:
    """Over a point inside each shape, and those of a 7 x 7 lattice on its box that fall inside it too."""
    west, south, east, north = shapely.bounds(shapes).T[:, :, None]
    across, up = (np.indices((7, 7)).reshape(2, -1) + 0.5) / 7
    inner = shapely.point_on_surface(shapes)
    x_m = np.column_stack([west + across * (east - west), shapely.get_x(inner)])
    y_m = np.column_stack([south + up * (north - south), shapely.get_y(inner)])
    inside = shapely.contains_xy(shapes[:, None], x_m, y_m)
    values = np.full(x_m.shape, np.nan)
    values[inside] = value_at(x_m[inside], y_m[inside])
    return np.ma.median(np.ma.masked_invalid(values), axis=1).filled(np.nan)
