"""A result made ready for drawing. Every output draws from one of these, so they all agree."""

import threading
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pyproj
from PIL import Image
from rasterio.transform import array_bounds

from covmap._jit import Array
from covmap.engine.runs.result import Result, reduced
from covmap.engine.runs.survey import Survey
from covmap.engine.world.scene import Scene
from covmap.io.crs import parse_crs
from covmap.layers import STORED_LAYERS
from covmap.report.legend import CLEAR, Legend
from covmap.report.marks import Mark, mark_sites
from covmap.report.styles import known, legend_of

_MOST_SIDE = 1400
_TITLES = {"los": "Line of sight", "uplink_limited": "Which direction limits"}


class Sheet(NamedTuple):
    """One layer, at no more pixels than a screen shows."""

    name: str
    values: Array
    legend: Legend

    @property
    def title(self) -> str:
        """The description of a layer of codes explains the codes, which the legend has already put into words."""
        if self.legend.ranged:
            return STORED_LAYERS[self.name].description
        return _TITLES.get(self.name) or self.name.replace("_", " ").capitalize()

    @property
    def known(self) -> Array:
        return known(self.name, self.values)

    def image(self, missing: str = CLEAR) -> Image.Image:
        return self.legend.paint(self.values, self.known, missing)


class Atlas:
    """``scene`` is there only while the run is being written."""

    def __init__(self, result: Result, scene: Scene | Survey | None = None) -> None:
        self.result, self.scene, self.summary = result, scene, result.summary
        grid = self.summary["grid"]
        self.crs: pyproj.CRS = parse_crs(grid["wkt"])
        self.bounds = array_bounds(grid["rows"], grid["columns"], result.transform)
        self.name = scene.job.study.name if scene else "study"
        self._sheets: dict[str, Sheet] = {}
        self._lock = threading.Lock()

    def sheet(self, name: str) -> Sheet:
        with self._lock:
            if name not in self._sheets:
                values = reduced(self.result, name, _MOST_SIDE)
                self._sheets[name] = Sheet(name, values, legend_of(self.result, name, values))
            return self._sheets[name]

    def resampled(self, name: str, most_side: int) -> Sheet:
        """The same sheet with more pixels, or fewer."""
        return self.sheet(name)._replace(values=reduced(self.result, name, most_side))

    @property
    def walls_m(self) -> Array:
        """The ends of the floor plan's walls on the floor that is drawn, as ``[wall, end, x or y]``."""
        plan, floors = self.scene.job.plan if self.scene else None, self.summary.get("floors")
        walls = plan.walls.get(floors[0]["floor"] if floors else 0) if plan else None
        return np.empty((0, 2, 2)) if walls is None else walls.ends

    @cached_property
    def marks(self) -> list[Mark]:
        stations = self.scene.job.stations if self.scene else []
        beamwidths_deg = {station.code: station.site.beamwidth_deg for station in stations}
        return mark_sites(self.summary["sites"], beamwidths_deg, self.crs, self.bounds)
