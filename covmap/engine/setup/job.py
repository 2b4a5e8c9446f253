"""A study with its inputs read and checked against each other. No long work has been done yet."""

import copy
import math
import warnings
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path

import numpy as np
import pyproj

from covmap.engine.setup import frame
from covmap.engine.setup.cache import Cache, Recall
from covmap.engine.setup.floor_plan import FloorWalls, open_plan
from covmap.engine.setup.layer_choice import choose_layers
from covmap.engine.setup.placing import FARTHEST_FROM_MAP_M, FARTHEST_FROM_TOWN_M, check_near, positions_m
from covmap.engine.setup.sources import open_buildings, open_openings, open_terrain
from covmap.engine.setup.stations import Transmitter, make_transmitters
from covmap.engine.setup.tuning import tune
from covmap.errors import CovmapWarning, ErrorCollector, InputError
from covmap.geometry.grid import Grid
from covmap.io.buildings import BuildingFile
from covmap.io.clutter import ClutterFile, open_clutter
from covmap.io.crs import LOCAL, move, short_name
from covmap.io.floor_plans import Drawing
from covmap.io.heights import STOREY_HEIGHT_M
from covmap.io.rasters import Raster, open_raster
from covmap.study.inputs import DEFAULT_BUILDING_HEIGHT_M
from covmap.study.receiver import DEFAULT_SIGMA_DB
from covmap.study.schema import Study
from covmap.study.sites import SiteList, read_sites


@dataclass
class Job:
    study: Study
    crs: pyproj.CRS
    grid: Grid
    transmitters: list[Transmitter]
    buildings: BuildingFile | None
    terrain: list[Raster]
    clutter: ClutterFile | None
    plan: FloorWalls | None
    openings: Drawing | None
    pinned_rasters: dict[str, Raster]
    layers: list[str]
    site_files: list[Path]  # read besides those that the study's main keys name
    sites: SiteList
    recall: Recall
    warnings: list[str] = field(default_factory=list)
    is_part: bool = False

    def part(self) -> "Job":
        """A copy for one part of the map. It keeps what it reads, and what it would warn of, to itself."""
        return replace(self, buildings=copy.copy(self.buildings), warnings=[], is_part=True)

    @property
    def default_height_m(self) -> float:
        return (self.study.buildings.default_height_m if self.study.buildings else None) or DEFAULT_BUILDING_HEIGHT_M

    @property
    def storey_height_m(self) -> float:
        return self.plan.keys.storey_height_m if self.plan else STOREY_HEIGHT_M

    @property
    def common_sigma_db(self) -> float | None:
        """The spread of the shadowing, if it is the same at every pixel."""
        models = (chosen.model for each in self.transmitters for chosen in (each.outdoor, each.indoor) if chosen)
        given_db, with_own = self.study.fading.sigma_db, {model.kind for model in models if model.sigma}
        if self.study.indoor.sigma_db or ("entry" in with_own and self.study.indoor.sigma_db is None):
            return None
        if self.study.calibration:
            return given_db
        return DEFAULT_SIGMA_DB if given_db is None and not with_own - {"entry"} else given_db

    def warn(self, message: str) -> None:
        if message in self.warnings:
            return
        self.warnings.append(message)
        if not self.is_part:
            warnings.warn(message, CovmapWarning, stacklevel=2)


def open_job(study: Study, cache: Cache | None = None) -> Job:
    """Read the inputs, and raise every fault that can be seen in them."""
    errors, crs, sites, recall = ErrorCollector(), study.grid.crs, SiteList(), Recall(cache, study)
    like, buildings, drawn, clutter, terrain, pinned_rasters = None, None, None, None, [], {}
    with errors.gather():
        if study.grid.like:
            like = open_raster(study.grid.like, "grid", crs)
            crs = like.crs
    with errors.gather():
        sites = read_sites(study.sites, study.place)
    with errors.gather():
        buildings = copy.copy(recall.latest("buildings", (crs,), lambda: open_buildings(study, crs)))
        crs = crs or (LOCAL if buildings and buildings.crs is LOCAL else None)
    with errors.gather():
        if study.floor_plan:
            drawn = open_plan(study.floor_plan, crs or (buildings.crs if buildings else None))
            crs = crs or (LOCAL if drawn.crs is LOCAL else None)
    with errors.gather():
        terrain = recall.latest("terrain", (crs,), lambda: open_terrain(study, crs))
    with errors.gather():
        if keys := study.clutter:
            clutter = open_clutter(keys.path, keys.field, keys.layer, keys.meanings, keys.crs, crs)
    with errors.gather():
        pins = {key: pin for key, pin in study.geometry if isinstance(pin, Path)}
        pinned_rasters = {key: open_raster(path, "grid", None, crs) for key, path in pins.items()}
    with errors.gather(study.place):
        layers = choose_layers(study, sites)
    errors.raise_any()

    crs = crs or frame.choose_crs(buildings or drawn, sites, terrain)
    placed = [(str(raster.path), raster.crs) for raster in (*terrain, *pinned_rasters.values())]
    for name, own in placed + ([(buildings.name, buildings.crs)] if buildings else []):
        with errors.gather(name):
            move([], [], own, crs)
    with errors.gather(sites.source):
        x_m, y_m = positions_m(sites, crs)
    with errors.gather():
        plan, openings = drawn.walls_in(crs) if drawn else None, open_openings(study, buildings, crs)
    errors.raise_any()

    has_footprints = buildings is not None and len(buildings.shapes) > 0
    if buildings is not None and has_footprints:
        check_near(
            sites, x_m, y_m, crs, frame.building_bounds(buildings, crs), "all the buildings", FARTHEST_FROM_TOWN_M
        )
    elif terrain:
        tiles = frame.hull(*(tile.bounds(crs) for tile in terrain))
        check_near(sites, x_m, y_m, crs, tiles, "the terrain", 0.0, "Or use terrain that covers every site.")
    if plan:
        fix = f"If the plan is the one out of place, draw it in {short_name(crs)} or set floor_plan.crs."
        check_near(sites, x_m, y_m, crs, plan.bounds, "the floor plan", FARTHEST_FROM_TOWN_M, fix)
    with errors.gather(study.place):
        if not np.isfinite([x_m, y_m]).all():
            raise InputError(f"some sites lie outside {short_name(crs)}. Check grid.crs and their coordinates.")
        if like:
            grid = frame.grid_like(like, study.grid)
        elif plan and not (study.grid.bounds or study.grid.radius_m):
            grid = frame.grid_round_plan(plan.bounds, study.grid)
        else:
            radius_m = np.array([site.radius_m or math.inf for site in sites])
            grid = frame.choose_grid(study.grid, crs, x_m, y_m, radius_m, buildings, terrain, fine=plan is not None)
        frame.check_scale(crs, grid)
    errors.raise_any()
    check_near(sites, x_m, y_m, crs, grid.bounds, "grid.bounds", FARTHEST_FROM_MAP_M)
    if terrain and not any(frame.overlap(tile.bounds(crs), grid.bounds) for tile in terrain):
        raise InputError(
            f"{terrain[0].path}: the terrain does not cover the map. Check terrain.path, terrain.crs and grid.bounds."
        )

    transmitters = make_transmitters(study, sites, x_m, y_m, crs, has_footprints, clutter, plan)
    transmitters, mismatches = tune(study, transmitters, crs)
    files = [*sites.files, *(buildings.files if buildings else ()), *_other_files(study, transmitters)]
    job = Job(
        study,
        crs,
        grid,
        transmitters,
        buildings,
        terrain,
        clutter,
        plan,
        openings,
        pinned_rasters,
        layers,
        files,
        sites,
        recall,
    )
    for message in (*sites.warnings, *mismatches, *_misgivings(study, transmitters)):
        job.warn(message)
    return job


def _other_files(study: Study, transmitters: list[Transmitter]) -> list[Path]:
    sources = [
        *(study.floor_plan.path.values() if study.floor_plan else ()),
        study.openings.path if study.openings else None,
        study.calibration,
    ]
    return [source for source in sources if isinstance(source, Path)] + [
        path for each in transmitters for path in each.outdoor.files.values()
    ]


def _misgivings(study: Study, transmitters: list[Transmitter]) -> Iterator[str]:
    if study.fading.sigma_db is not None and not study.fading.has_shadowing:
        yield f"fading.sigma_db plays no part in {study.fading.name} fading. For shadowing as well, use suzuki."
    if study.network and study.network.technology in ("lte", "nr") and study.receiver.threshold_dbm is not None:
        yield "receiver.threshold_dbm is the whole carrier's level. For RSRP, use network.rsrp_threshold_dbm."
    if study.calibration and study.fading.sigma_db is not None:
        yield "fading.sigma_db is used in place of the calibration's σ. Drop it to use that."
    models = {each.outdoor.model.name for each in transmitters}
    if study.buildings is None and study.geometry.los is None and models & {"cost-wi", "p1411-rooftop"}:
        yield "With no buildings, the model takes every path to be in sight. For a town, pin geometry.los to false."
    if study.openings and not any(
        each.indoor and each.indoor.model.name in ("miura", "okamoto") for each in transmitters
    ):
        yield "openings are not used: of the indoor models, only miura and okamoto take them."
