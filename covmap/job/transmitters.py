"""Sites in their places, with their models."""

import math
from typing import TYPE_CHECKING, NamedTuple

from covmap._jit import Array
from covmap.errors import ErrorCollector, InputError
from covmap.geometry.grid import gap_m
from covmap.io.crs import true_north_deg
from covmap.job.model_selection import (
    ConfiguredModel,
    choose_clutter,
    choose_for_indoor_site,
    choose_indoor,
    choose_outdoor,
)
from covmap.scene.floor_plan import FloorWalls
from covmap.scene.scene import Sources
from covmap.study.calibration import Calibration
from covmap.study.schema import Study
from covmap.study.sites import Site, SiteList

if TYPE_CHECKING:
    from covmap.geometry.kriging import KrigedField


class SiteCalibration(NamedTuple):
    """What a calibration holds for one site."""

    calibration: Calibration
    offset_db: float
    offset_sigma_db: float  # 0 if the offset was measured
    field: "KrigedField | None"


class Transmitter(NamedTuple):
    """A site in its place on the grid, with its models."""

    site: Site
    code: int  # in the best_server layer
    place: str  # for messages
    x_m: float
    y_m: float
    true_north_deg: float
    radius_m: float
    outdoor: ConfiguredModel
    indoor: ConfiguredModel | None
    clutter: ConfiguredModel | None
    calibration: SiteCalibration | None = None

    @property
    def offset_db(self) -> float:
        """What a calibration adds to the site's power."""
        return self.calibration.offset_db if self.calibration else 0.0

    @property
    def floor(self) -> int | None:
        """None for a site outdoors."""
        return self.site.floor


def make_transmitters(
    study: Study, sites: SiteList, x_m: Array, y_m: Array, sources: Sources, floor_plan: FloorWalls | None
) -> list[Transmitter]:
    crs, clutter, has_footprints = sources.crs, sources.clutter, sources.has_footprints
    placed = [_with_floor(study, site, floor_plan, x, y) for site, x, y in zip(sites, x_m, y_m, strict=True)]
    floors = {*(floor_plan.walls if floor_plan else ()), *(site.floor for site in placed if site.floor is not None)}
    max_floors, all_indoors = (
        max(floors, default=0) - min(floors, default=0),
        all(site.floor is not None for site in placed),
    )
    kinds = [None, *(each.env for each in study.clutter.meanings.values())] if study.clutter else []
    errors, transmitters = ErrorCollector(), []
    for k, (site, north_deg) in enumerate(zip(placed, true_north_deg(crs, x_m, y_m), strict=True)):
        with errors.gather(sites.place(site)):
            _check(study, site)
        with errors.gather(sites.place(site) if site.model else study.place):
            if site.floor is None:
                cover = kinds[clutter.at(x_m[k], y_m[k], crs)] if clutter and site.frequency_mhz > 2000 else None
                outdoor = choose_outdoor(study, site, has_footprints, cover)
            else:
                outdoor = choose_for_indoor_site(study, site, all_indoors, max_floors)
            models = outdoor, choose_indoor(study, site, outdoor), choose_clutter(study, outdoor)
            position = float(x_m[k]), float(y_m[k]), float(north_deg), site.radius_m or math.inf
            transmitters.append(Transmitter(site, k + 1, sites.place(site), *position, *models))
    errors.raise_any()
    return transmitters


def _with_floor(study: Study, site: Site, floor_plan: FloorWalls | None, x_m: float, y_m: float) -> Site:
    """A site with no floor is on the ground floor if it is within the plan and below the ceiling."""
    if (
        site.floor is None
        and floor_plan
        and study.floor_plan
        and (site.height_m or math.inf) <= study.floor_plan.storey_height_m
        and gap_m(floor_plan.bounds, x_m, y_m) == 0
    ):
        return site.model_copy(update={"floor": 0})
    return site


def _check(study: Study, site: Site) -> None:
    if site.floor is not None and site.height_m is None:
        raise InputError("a site with a floor needs height_m, its height above that floor.")
    if site.floor is not None and study.floor_plan and (site.height_m or 0) > study.floor_plan.storey_height_m:
        raise InputError(
            f"height_m is measured from its floor, and {site.height_m:g} m is above the ceiling. "
            "Check floor_plan.storey_height_m."
        )
