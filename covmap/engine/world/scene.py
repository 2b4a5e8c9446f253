"""The masts that bear on some area, in their landscape."""

import copy
from collections import defaultdict
from itertools import compress
from typing import NamedTuple

import numpy as np
import shapely
from pydantic import ValidationError

from covmap._jit import Array
from covmap.engine.lazy import lazy
from covmap.engine.setup.job import Job
from covmap.engine.setup.stations import Transmitter
from covmap.engine.setup.tuning import position_of
from covmap.engine.shelf import Shelf
from covmap.engine.world.covers import read_cover
from covmap.engine.world.findings import InputStatistics
from covmap.engine.world.interiors import by_building, openings_of, plan_towns
from covmap.engine.world.landscape import EVERYWHERE, Landscape
from covmap.errors import ErrorCollector, InputError
from covmap.geometry.culling import Antenna
from covmap.geometry.grid import Bounds, gap_m, holds, widen
from covmap.geometry.index import boxes_meeting
from covmap.geometry.streets import WIDEST_STREET_M
from covmap.geometry.walls import IN_WALL_M, NO_BUILDING, PARTY_WALL_GAP_M, building_at, off_wall
from covmap.io.digest import digest
from covmap.models.corners import ROUTE_REACH_M
from covmap.study.fields import error_messages
from covmap.study.schema import GeometryOverrides

_MARGIN_M = WIDEST_STREET_M + 50.0  # buildings this far outside can still bound a street inside
_MAX_ROUTE_BYTES = 400_000_000


class Mast(NamedTuple):
    """One antenna position. Its stations share all their geometry."""

    antenna: Antenna
    height_m: float
    own_buildings: Array  # those that it stands on, in or against
    shelter: int  # the building that it is inside, below the roof
    transmitters: list[Transmitter]

    @property
    def radius_m(self) -> float:
        return max(transmitter.radius_m for transmitter in self.transmitters)


def window_round(area: Bounds) -> Bounds:
    """Where the buildings and the ground can matter, to sites and receivers that are all within ``area``."""
    return widen(area, _MARGIN_M)


class Reach:
    """Which sites reach an area."""

    def __init__(self, transmitters: list[Transmitter]) -> None:
        self._transmitters = transmitters
        self._x_m, self._y_m, self._radius_m = np.array(
            [(each.x_m, each.y_m, each.radius_m) for each in transmitters]
        ).T
        self._round_m = ROUTE_REACH_M * np.array([each.outdoor.follows_routes for each in transmitters])

    def _reaching(self, area: Bounds) -> Array:
        return gap_m(area, self._x_m, self._y_m) <= self._radius_m + 0.01

    def transmitters(self, area: Bounds, standing_in: Bounds = EVERYWHERE) -> list[Transmitter]:
        return list(compress(self._transmitters, self._reaching(area) & holds(standing_in, self._x_m, self._y_m)))

    def hull(self, area: Bounds) -> Bounds:
        """Of the area, those sites, and the ground that their routes round corners can cross."""
        near = self._reaching(area)
        x_m, y_m = (
            np.r_[(values - self._round_m)[near], (values + self._round_m)[near], area[k::2]]
            for k, values in enumerate((self._x_m, self._y_m))
        )
        return float(x_m.min()), float(y_m.min()), float(x_m.max()), float(y_m.max())


class Scene(Landscape):
    """All that a receiver within ``area`` can depend on.

    With ``own`` it is instead one cell of a survey: just what lies in ``area``, and the map's sites that stand there.
    """

    def __init__(self, job: Job, area: Bounds, own: Bounds | None = None) -> None:
        reach = Reach(job.transmitters)
        transmitters = reach.transmitters(job.grid.bounds, own) if own else reach.transmitters(area)
        window = area if own else reach.hull(area)
        whole = window_round(reach.hull(job.grid.bounds)) if job.is_part else None
        extent = window_round(window), None if whole == window_round(window) else whole, own or EVERYWHERE
        self._key = job.crs, job.grid.resolution_m, window, extent
        self._stand_in(job.recall.latest("landscape", self._key, lambda: Landscape(job, *extent)), job)
        self.cover, self.by_class = job.recall.latest("cover", self._key, lambda: read_cover(job, window))
        self.by_building, self.openings = by_building(self), openings_of(self, window)
        self.plan_towns = plan_towns(self, self.storey_height_m)
        self.masts, self.routes = self._masts(transmitters), Shelf(_MAX_ROUTE_BYTES)
        self._digests: dict[int, str] = {}
        if not job.is_part:
            self.findings.report(job)

    def _stand_in(self, landscape: Landscape, job: Job) -> None:
        """Share the arrays of a landscape, in place of building one. It may be that of an earlier job."""
        vars(self).update(vars(landscape), job=job)
        job.buildings = copy.copy(landscape.job.buildings)  # with the rows that it read, which `source_rows` numbers

    @lazy
    def digest(self) -> str:
        """Of all that the measurements of `Receivers` and `Links` depend on, besides the receivers and the mast."""
        job, study = self.job, self.job.study
        land = job.recall.latest(
            "digest", self._key, lambda: digest(self.town, self.has_default_height, self.ground, self.cover)
        )
        plan = job.plan and (job.plan.walls, job.plan.outlines, job.plan.materials, job.plan.keys.materials)
        indoors = self.by_building, self.openings, self.plan_towns, plan, self.storey_height_m
        files = job.crs, study.calibration, {key: getattr(study.geometry, key) for key in job.pinned_rasters}
        return digest(land, self.by_class, indoors, files, job.grid.resolution_m, study.diffraction.ae_km)

    def digest_of(self, mast: Mast, transmitter: Transmitter) -> str:
        """Of all that `Links` take from a mast, and from the station that they serve."""
        if transmitter.code not in self._digests:
            entry = dict.fromkeys(repr(each.indoor and each.indoor.as_keys()) for each in mast.transmitters)
            kriged = [position_of(each) for each in mast.transmitters if each.tuning and each.tuning.field][:1]
            own = transmitter.site.frequency_mhz, transmitter.floor, transmitter.outdoor.as_keys()
            words = repr((mast.antenna, mast.height_m, mast.shelter, mast.radius_m, entry, kriged, own))
            self._digests[transmitter.code] = digest(words, mast.own_buildings)
        return self._digests[transmitter.code]

    @property
    def storey_height_m(self) -> float:
        return self.job.storey_height_m

    @property
    def findings(self) -> InputStatistics:
        tallest_m = 0.0
        if self.town is not None:
            west, south, east, north = self.job.grid.bounds
            boxes = self.town.lookup.boxes
            on_map = (boxes[:, 0] < east) & (boxes[:, 2] > west) & (boxes[:, 1] < north) & (boxes[:, 3] > south)
            tallest_m = float(self.town.height_m[on_map].max(initial=0))
        placed = [(mast, transmitter) for mast in self.masts for transmitter in mast.transmitters]
        return InputStatistics(
            self.building_counts,
            self.steps_at_walls.size,
            int(self.steps_at_walls.sum()),
            tallest_m,
            self.cover is not None and bool(self.cover.lattice.elevation_m.any()),
            {transmitter.code: mast.height_m for mast, transmitter in placed},
            [
                transmitter.code
                for mast, transmitter in placed
                if mast.shelter != NO_BUILDING and transmitter.floor is None
            ],
        )

    def pin_at(self, key: str, x_m: Array, y_m: Array) -> Array:
        """The values of a raster under `geometry`; NaN where it has none."""
        values = self.job.pinned_rasters[key].at(x_m, y_m, self.job.crs)
        for extreme in (np.fmin, np.fmax):
            if not np.isnan(value := float(extreme.reduce(values))):
                try:
                    GeometryOverrides.model_validate({key: value})
                except ValidationError as error:
                    path = self.job.pinned_rasters[key].path
                    raise InputError(f"{path}: {next(error_messages(error))} Mark such cells as nodata.") from None
        return values

    def _masts(self, transmitters: list[Transmitter]) -> list[Mast]:
        x_m, y_m = np.array([[each.x_m for each in transmitters], [each.y_m for each in transmitters]])
        under = np.full(x_m.size, NO_BUILDING) if self.town is None else building_at(self.town, x_m, y_m)
        errors, sharing = ErrorCollector(), defaultdict(list)
        for transmitter, ground_m, building in zip(
            transmitters, self.ground_m(x_m, y_m).tolist(), under.tolist(), strict=True
        ):
            with errors.gather(transmitter.place):
                sharing[self._mount(transmitter, ground_m, building)].append(transmitter)
        errors.raise_any()
        return [
            Mast(antenna, height_m, self._within(antenna[:2], PARTY_WALL_GAP_M), shelter, members)
            for (antenna, height_m, shelter), members in sharing.items()
        ]

    def _mount(self, transmitter: Transmitter, ground_m: float, under: int) -> tuple[Antenna, float, int]:
        """The antenna, its height and its shelter. One that is drawn on an outer wall hangs outside it."""
        place = transmitter.x_m, transmitter.y_m
        touching = self._within(place, PARTY_WALL_GAP_M if under == NO_BUILDING else 2 * IN_WALL_M)
        if self.town is None or self.footprints is None or not touching.size:
            height_m = self._height_m(transmitter, ground_m, None)
            return Antenna(*place, ground_m, ground_m + height_m), height_m, NO_BUILDING
        roofs_m = self.town.height_m[touching]
        roof_m = float(roofs_m.max() if under == NO_BUILDING else self.town.height_m[under])
        height_m = self._height_m(transmitter, ground_m, roof_m)
        if transmitter.floor is None and (
            outside := off_wall(self.footprints.shapes[touching[roofs_m > height_m]], place)
        ):
            place, under = outside, NO_BUILDING
        return Antenna(*place, ground_m, ground_m + height_m), height_m, under if height_m < roof_m else NO_BUILDING

    def _height_m(self, transmitter: Transmitter, ground_m: float, roof_m: float | None) -> float:
        site = transmitter.site
        if np.isnan(ground_m):
            raise InputError(
                f"the terrain {self.job.terrain[0].path} has no elevation here. "
                "Use one that covers every site, or set terrain.fill_voids_m."
            )
        if site.height_above_roof_m is not None:
            if roof_m is None:
                raise InputError("has height_above_roof_m but stands on no footprint. Move it, or use height_m.")
            return roof_m + site.height_above_roof_m
        if site.height_amsl_m is not None:
            if self.ground is None:
                raise InputError("height_amsl_m needs terrain. Add terrain, or use height_m.")
            if site.height_amsl_m <= ground_m:
                raise InputError(
                    f"height_amsl_m {site.height_amsl_m:g} is underground: the ground here is at {ground_m:.1f} m. "
                    "For a height above the ground, use height_m."
                )
            return site.height_amsl_m - ground_m
        return float(site.height_m or 0.0) + (transmitter.floor or 0) * self.storey_height_m

    def _within(self, place: tuple[float, float], reach_m: float) -> Array:
        """The buildings this near a place."""
        if self.town is None or self.footprints is None:
            return np.zeros(0, int)
        near = boxes_meeting(self.town.lookup, widen((*place, *place), reach_m))
        return near[shapely.dwithin(self.footprints.shapes[near], shapely.Point(place), reach_m)]
