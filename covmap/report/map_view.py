"""A result prepared for drawing. Every output draws from a `MapView`, so they all agree."""

import threading
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pyproj
import shapely
from PIL import Image
from rasterio.transform import array_bounds

from covmap._jit import Array
from covmap.geometry.grid import Bounds
from covmap.io.crs import parse_crs, true_north_deg
from covmap.io.layer_files import LayerSet, reduced
from covmap.job.job import Job
from covmap.layers import STORED_LAYERS
from covmap.report.outputs import Backdrop
from covmap.report.styles import CLEAR, Legend, known, legend_of

_MAX_SIDE = 1400
_TITLES = {"los": "Line of sight", "uplink_limited": "Which direction limits"}
SITE_FILL, SITE_EDGE, WALL_COLOUR = "#e4572e", "#ffffff", "#1b1b1b"
_DEFAULT_BEAMWIDTH_DEG = 65.0
_CORNERS = 24


class SiteSymbol(NamedTuple):
    site: dict[str, Any]  # as in the summary
    ring_m: Array  # the closed outline, as rows of x and y
    tip_m: Array  # where its label starts
    heading: Array  # the unit vector along which the label lies


def site_symbols(
    sites: list[dict[str, Any]], beamwidths_deg: dict[int, float | None], crs: pyproj.CRS, bounds: Bounds
) -> list[SiteSymbol]:
    xy_m = np.array([[site["x"], site["y"]] for site in sites])
    radius_m, symbols = _radius_m(xy_m, bounds), []
    for site, centre_m, north_deg in zip(sites, xy_m, true_north_deg(crs, *xy_m.T), strict=True):
        width_deg = beamwidths_deg.get(site["code"]) or _DEFAULT_BEAMWIDTH_DEG
        if site["azimuth_deg"] is None or width_deg >= 360:
            reach_m, heading = 0.3 * radius_m, _towards(0.0)
            ring_m = centre_m + reach_m * _towards(np.linspace(0, 360, _CORNERS + 1) % 360)
        else:
            bearing_deg = site["azimuth_deg"] + north_deg
            reach_m, heading = radius_m, _towards(bearing_deg)
            arc_m = centre_m + reach_m * _towards(bearing_deg + width_deg * np.linspace(-0.5, 0.5, _CORNERS - 1))
            ring_m = np.vstack([centre_m, arc_m, centre_m])
        symbols.append(SiteSymbol(site, ring_m, centre_m + reach_m * heading, heading))
    return symbols


def _towards(bearing_deg: Any) -> Array:
    return np.stack([np.sin(np.radians(bearing_deg)), np.cos(np.radians(bearing_deg))], axis=-1)


def _radius_m(xy_m: Array, bounds: Bounds) -> float:
    """The radius of a sector symbol in metres: visible on the whole map, but clear of a typical neighbour."""
    side_m = max(bounds[2] - bounds[0], bounds[3] - bounds[1])
    masts = shapely.points(np.unique(xy_m, axis=0))
    gaps_m = shapely.STRtree(masts).query_nearest(masts, exclusive=True, return_distance=True)[1]
    return float(np.clip(0.4 * np.median(gaps_m) if gaps_m.size else np.inf, 0.004 * side_m, 0.03 * side_m))


class LayerImage(NamedTuple):
    """One layer, downsampled to screen resolution, with its legend."""

    name: str
    values: Array
    legend: Legend

    @property
    def title(self) -> str:
        """The title to print. A categorical layer uses its name, since its legend already explains the codes."""
        if self.legend.ranged:
            return STORED_LAYERS[self.name].description
        return _TITLES.get(self.name) or self.name.replace("_", " ").capitalize()

    @property
    def known(self) -> Array:
        return known(self.name, self.values)

    def image(self, missing: str = CLEAR) -> Image.Image:
        return self.legend.paint(self.values, self.known, missing)


class MapView:
    """A run's layers, prepared for drawing. ``job`` and ``backdrop`` are set only while the run is being written."""

    def __init__(self, result: LayerSet, job: Job | None = None, backdrop: Backdrop | None = None) -> None:
        self.result, self.job, self.backdrop, self.summary = result, job, backdrop, result.summary
        grid = self.summary["grid"]
        self.crs: pyproj.CRS = parse_crs(grid["wkt"])
        self.bounds = array_bounds(grid["rows"], grid["columns"], result.transform)
        self.name = job.study.name if job else "study"
        self._layers: dict[str, LayerImage] = {}
        self._lock = threading.Lock()

    def layer(self, name: str) -> LayerImage:
        with self._lock:
            if name not in self._layers:
                values = reduced(self.result, name, _MAX_SIDE)
                self._layers[name] = LayerImage(name, values, legend_of(self.result, name, values))
            return self._layers[name]

    def resampled(self, name: str, max_side: int) -> LayerImage:
        """The layer's image with no side longer than ``max_side`` pixels."""
        return self.layer(name)._replace(values=reduced(self.result, name, max_side))

    @property
    def walls_m(self) -> Array:
        """The ends of the floor plan's walls on the floor that is drawn, as ``[wall, end, x or y]``."""
        plan, floors = self.job.floor_plan if self.job else None, self.summary.get("floors")
        walls = plan.walls.get(floors[0]["floor"] if floors else 0) if plan else None
        return np.empty((0, 2, 2)) if walls is None else walls.ends

    @cached_property
    def symbols(self) -> list[SiteSymbol]:
        transmitters = self.job.transmitters if self.job else []
        beamwidths_deg = {transmitter.code: transmitter.site.beamwidth_deg for transmitter in transmitters}
        return site_symbols(self.summary["sites"], beamwidths_deg, self.crs, self.bounds)
