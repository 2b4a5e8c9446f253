"""What a run writes beside its GeoTIFFs, and the footprints and ground that are drawn under its layers."""

from collections.abc import Callable, Iterable
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np
import shapely

from covmap._jit import Array
from covmap.geometry.dem import elevation_at
from covmap.geometry.grid import Grid
from covmap.io.layer_files import LayerSet
from covmap.job.job import Job
from covmap.scene.scene import Scene
from covmap.study.schema import OUTPUTS
from covmap.threads import Progress, in_threads

_RELIEF_SIDE = 1024
Outlines = tuple[Array, Array, Array]  # of footprints: their WKB, their heights, and whether those are the default


class Backdrop(NamedTuple):
    """Gives the footprints in batches, and the elevations at the `relief_places`."""

    outlines: Callable[[], Iterable[Outlines]]
    relief_m: Callable[[], Array]

    @classmethod
    def of(cls, scene: Scene, grid: Grid) -> "Backdrop":
        def relief_m() -> Array:
            _, x_m, y_m = relief_places(grid)
            return elevation_at(scene.dem, x_m.ravel(), y_m.ravel()).reshape(x_m.shape)

        return cls(partial(outlines_of, scene), relief_m)


def outlines_of(scene: Scene) -> list[Outlines]:
    """The footprints that a scene owns, in one batch or none."""
    if scene.footprints is None or not (own := scene.is_owned).any():
        return []
    wkb = shapely.to_wkb(scene.footprints.shapes[own], output_dimension=2)
    return [(wkb, scene.footprints.height_m[own], scene.has_default_height[own])]


def relief_places(grid: Grid) -> tuple[Grid, Array, Array]:
    """A grid coarse enough to draw the ground on, and the x and y of its centres with one pixel's margin."""
    side_m = max(grid.rows, grid.columns) * grid.resolution_m
    coarse = Grid.within(grid.bounds, max(grid.resolution_m, side_m / _RELIEF_SIDE))
    across_m, down_m = (np.arange(-0.5, count + 1) * coarse.resolution_m for count in (coarse.columns, coarse.rows))
    x_m, y_m = np.meshgrid(coarse.west_m + across_m, coarse.north_m - down_m)
    return coarse, x_m, y_m


class OutputWriters:
    """The outputs that a study asks for. Making one raises any fault in them; ``files`` has their names."""

    def __init__(self, job: Job) -> None:
        self._job = job
        self._modules = [import_module(OUTPUTS[name].module) for name in job.study.outputs if OUTPUTS[name].module]
        self.files: list[str] = [name for module in self._modules for name in module.files(job)]

    def write(self, result: LayerSet, backdrop: Backdrop, threads: int, progress: Progress | None) -> None:
        """Write every file into the result's folder, where its layers already lie."""
        if self._modules:
            from covmap.report.map_view import MapView

            view = MapView(result, self._job, backdrop)
            list(in_threads(lambda each: each.write(view, result.folder), self._modules, threads, "Drawing", progress))
