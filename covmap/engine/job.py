"""A study with its inputs read and checked against each other. No long work has been done yet."""

import math
import warnings
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pyproj

from covmap._jit import Array
from covmap.engine import frame
from covmap.engine.choice import Chosen, choose_clutter, choose_indoor, choose_outdoor
from covmap.engine.layer_choice import choose_layers
from covmap.engine.sources import open_buildings, open_terrain
from covmap.errors import CovmapWarning, Faults, InputError
from covmap.geometry.grid import Bounds, Grid, settle
from covmap.io.buildings import BuildingFile
from covmap.io.clutter import ClutterFile, open_clutter
from covmap.io.crs import LOCAL, move, short_name, true_north_deg
from covmap.io.rasters import Raster, open_raster
from covmap.study.receiver import DEFAULT_SIGMA_DB
from covmap.study.schema import Study
from covmap.study.sites import Site, SiteList, read_sites

# Farther than this, a site is likelier to be misplaced than meant, unless its radius_m reaches.
_FARTHEST_FROM_TOWN_M = 50_000.0
FARTHEST_FROM_MAP_M = 1_000_000.0


class Station(NamedTuple):
    """A site in its place on the grid, with its models."""

    site: Site
    code: int  # in the best_server layer
    place: str  # for messages
    x_m: float
    y_m: float
    true_north_deg: float
    radius_m: float
    outdoor: Chosen
    indoor: Chosen | None
    clutter: Chosen | None


@dataclass
class Job:
    study: Study
    crs: pyproj.CRS
    grid: Grid
    stations: list[Station]
    buildings: BuildingFile | None
    terrain: list[Raster]
    clutter: ClutterFile | None
    pinned_rasters: dict[str, Raster]
    layers: list[str]
    site_files: list[Path] = field(default_factory=list)
    warnings: list[str] = field(default_factory=list)

    @property
    def common_sigma_db(self) -> float | None:
        """The spread of the shadowing, if it is the same at every pixel."""
        models = (chosen.model for each in self.stations for chosen in (each.outdoor, each.indoor) if chosen)
        if self.study.fading.sigma_db is None and not any(model.sigma for model in models):
            return DEFAULT_SIGMA_DB
        return self.study.fading.sigma_db

    def warn(self, message: str) -> None:
        self.warnings.append(message)
        warnings.warn(message, CovmapWarning, stacklevel=2)


def open_job(study: Study) -> Job:
    """Read the inputs, and raise every fault that can be seen in them."""
    faults, crs, sites = Faults(), study.grid.crs, SiteList()
    like, buildings, clutter, terrain, pinned_rasters = None, None, None, [], {}
    with faults.gather():
        if study.grid.like:
            like = open_raster(study.grid.like, "grid", crs)
            crs = like.crs
    with faults.gather():
        sites = read_sites(study.sites, study.place)
    with faults.gather():
        buildings = open_buildings(study, crs)
        crs = crs or (LOCAL if buildings and buildings.crs is LOCAL else None)
    with faults.gather():
        terrain = open_terrain(study, crs)
    with faults.gather():
        if keys := study.clutter:
            clutter = open_clutter(keys.path, keys.field, keys.layer, keys.meanings, keys.crs, crs)
    with faults.gather():
        pins = {key: pin for key, pin in study.geometry if isinstance(pin, Path)}
        pinned_rasters = {key: open_raster(path, "grid", None, crs) for key, path in pins.items()}
    with faults.gather(study.place):
        layers = choose_layers(study, sites)
    faults.raise_any()

    crs = crs or frame.choose_crs(buildings, sites, terrain)
    files = [(str(raster.path), raster.crs) for raster in (*terrain, *pinned_rasters.values())]
    for name, own in files + ([(buildings.name, buildings.crs)] if buildings else []):
        with faults.gather(name):
            move([], [], own, crs)
    with faults.gather(sites.source):
        x_m, y_m = _positions_m(sites, crs)
    faults.raise_any()

    radius_m = np.array([site.radius_m or math.inf for site in sites])
    has_footprints = buildings is not None and len(buildings.shapes) > 0
    if buildings is not None and has_footprints:
        _check_near(sites, x_m, y_m, crs, frame.town_bounds(buildings, crs), "all the buildings", _FARTHEST_FROM_TOWN_M)
    elif terrain:
        _check_near(sites, x_m, y_m, crs, frame.hull(*(tile.bounds(crs) for tile in terrain)), "the terrain", 0.0)
    with faults.gather(study.place):
        if not np.isfinite([x_m, y_m]).all():
            raise InputError(f"some sites lie outside {short_name(crs)}. Check grid.crs and their coordinates.")
        grid = (
            frame.grid_like(like, study.grid)
            if like
            else frame.choose_grid(study.grid, crs, x_m, y_m, radius_m, buildings, terrain)
        )
        frame.check_scale(crs, grid)
    faults.raise_any()
    _check_near(sites, x_m, y_m, crs, grid.bounds, "grid.bounds", FARTHEST_FROM_MAP_M)
    if terrain and not any(frame.overlap(tile.bounds(crs), grid.bounds) for tile in terrain):
        raise InputError(
            f"{terrain[0].path}: the terrain does not cover the map. Check terrain.path, terrain.crs and grid.bounds."
        )

    stations, kinds = [], [None, *(each.env for each in study.clutter.meanings.values())] if study.clutter else []
    for k, (site, north_deg) in enumerate(zip(sites, true_north_deg(crs, x_m, y_m), strict=True)):
        with faults.gather(sites.place(site) if site.model else study.place):
            cover = kinds[clutter.at(x_m[k], y_m[k], crs)] if clutter and site.frequency_mhz > 2000 else None
            outdoor = choose_outdoor(study, site, has_footprints, cover)
            models = outdoor, choose_indoor(study, site, outdoor), choose_clutter(study, outdoor)
            position = float(x_m[k]), float(y_m[k]), float(north_deg), float(radius_m[k])
            stations.append(Station(site, k + 1, sites.place(site), *position, *models))
        if study.receiver.least_level_dbm(site.bandwidth_mhz) is None:
            faults.add(f"{sites.place(site)}: receiver.snr_db needs a bandwidth_mhz, at the site or under receiver.")
    faults.raise_any()
    job = Job(study, crs, grid, stations, buildings, terrain, clutter, pinned_rasters, layers)
    for message in sites.warnings:
        job.warn(message)
    if study.fading.sigma_db is not None and not study.fading.has_shadowing:
        job.warn(f"fading.sigma_db plays no part in {study.fading.name} fading. For shadowing as well, use suzuki.")
    if study.buildings is None and study.geometry.los is None and any(map(_takes_sight_for_granted, stations)):
        job.warn("With no buildings, the model takes every path to be in sight. For a town, pin geometry.los to false.")
    job.site_files = sites.files
    return job


def _takes_sight_for_granted(station: Station) -> bool:
    return {"los", "street_width_m"} <= station.outdoor.model.parameters.keys() and not station.outdoor.model.los_chance


def _positions_m(sites: SiteList, crs: pyproj.CRS) -> tuple[Array, Array]:
    x, y, own = zip(*map(sites.position, sites), strict=True)
    x_m, y_m = np.array(x, float), np.array(y, float)
    for source in {id(each): each for each in own if each is not None}.values():
        rows = np.array([each is source for each in own])
        x_m[rows], y_m[rows] = move(x_m[rows], y_m[rows], source, crs)
    return settle(x_m), settle(y_m)


def _check_near(
    sites: SiteList, x_m: Array, y_m: Array, crs: pyproj.CRS, bounds: Bounds, what: str, limit_m: float
) -> None:
    faults = Faults()
    for site, away_m in zip(sites, frame.gap_m(bounds, x_m, y_m), strict=True):
        if away_m <= max(limit_m, site.radius_m or 0.0):
            continue
        x, y, own = sites.position(site)
        if frame.gap_m(bounds, *move(y, x, own or crs, crs)) <= limit_m:
            cause = "Its x and y seem to be swapped." if site.lon is None else "Its lon and lat seem to be swapped."
        elif site.lon is None:
            cause = f"Its x and y were read in {short_name(own or crs)}; set sites.crs if they are in another CRS."
        else:
            cause = "Check the signs of lon and lat, and the CRS of the other inputs."
        distance = f"{away_m / 1000:,.1f} km" if math.isfinite(away_m) else "far"
        faults.add(f"{sites.place(site)}: lies {distance} from {what}. {cause}")
    faults.raise_any()
