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
from covmap.engine.setup.frame import gap_m, holds, widen
from covmap.engine.setup.job import Job
from covmap.engine.setup.stations import Station
from covmap.engine.setup.tuning import position_of
from covmap.engine.shelf import Shelf
from covmap.engine.world.covers import read_cover
from covmap.engine.world.findings import Findings
from covmap.engine.world.interiors import by_building, openings_of, plan_towns
from covmap.engine.world.landscape import EVERYWHERE, Landscape
from covmap.errors import Faults, InputError
from covmap.geometry.grid import Bounds
from covmap.geometry.index import boxes_meeting
from covmap.geometry.inside import IN_WALL_M, NO_BUILDING, building_at, off_wall
from covmap.geometry.streets import WIDEST_STREET_M
from covmap.geometry.view import Antenna
from covmap.geometry.walls import PARTY_WALL_GAP_M
from covmap.io.digest import digest
from covmap.models.corners import ROUTE_REACH_M
from covmap.study.fields import worded
from covmap.study.schema import Pins

_MARGIN_M = WIDEST_STREET_M + 50.0  # buildings this far outside can still bound a street inside
_MOST_ROUTE_BYTES = 400_000_000


class Mast(NamedTuple):
    """One antenna position. Its stations share all their geometry."""

    antenna: Antenna
    height_m: float
    own_buildings: Array  # those that it stands on, in or against
    shelter: int  # the building that it is inside, below the roof
    stations: list[Station]

    @property
    def radius_m(self) -> float:
        return max(station.radius_m for station in self.stations)


def window_round(area: Bounds) -> Bounds:
    """Where the buildings and the ground can matter, to sites and receivers that are all within ``area``."""
    return widen(area, _MARGIN_M)


class Reach:
    """Which sites reach an area."""

    def __init__(self, stations: list[Station]) -> None:
        self._stations = stations
        self._x_m, self._y_m, self._radius_m = np.array([(each.x_m, each.y_m, each.radius_m) for each in stations]).T
        self._round_m = ROUTE_REACH_M * np.array([each.outdoor.follows_routes for each in stations])

    def _reaching(self, area: Bounds) -> Array:
        return gap_m(area, self._x_m, self._y_m) <= self._radius_m + 0.01

    def stations(self, area: Bounds, standing_in: Bounds = EVERYWHERE) -> list[Station]:
        return list(compress(self._stations, self._reaching(area) & holds(standing_in, self._x_m, self._y_m)))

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
        reach = Reach(job.stations)
        stations = reach.stations(job.grid.bounds, own) if own else reach.stations(area)
        window = area if own else reach.hull(area)
        whole = window_round(reach.hull(job.grid.bounds)) if job.is_part else None
        extent = window_round(window), None if whole == window_round(window) else whole, own or EVERYWHERE
        self._key = job.crs, job.grid.resolution_m, window, extent
        self._stand_in(job.recall.latest("landscape", self._key, lambda: Landscape(job, *extent)), job)
        self.cover, self.by_class = job.recall.latest("cover", self._key, lambda: read_cover(job, window))
        self.by_building, self.openings = by_building(self), openings_of(self, window)
        self.plan_towns = plan_towns(self, self.storey_height_m)
        self.masts, self.routes = self._masts(stations), Shelf(_MOST_ROUTE_BYTES)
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
        land = job.recall.latest("digest", self._key, lambda: digest(self.town, self.guessed, self.ground, self.cover))
        plan = job.plan and (job.plan.walls, job.plan.outlines, job.plan.materials, job.plan.keys.materials)
        indoors = self.by_building, self.openings, self.plan_towns, plan, self.storey_height_m
        files = job.crs, study.calibration, {key: getattr(study.geometry, key) for key in job.pinned_rasters}
        return digest(land, self.by_class, indoors, files, job.grid.resolution_m, study.diffraction.ae_km)

    def digest_of(self, mast: Mast, station: Station) -> str:
        """Of all that `Links` take from a mast, and from the station that they serve."""
        if station.code not in self._digests:
            entry = dict.fromkeys(repr(each.indoor and each.indoor.as_keys()) for each in mast.stations)
            kriged = [position_of(each) for each in mast.stations if each.tuning and each.tuning.field][:1]
            own = station.site.frequency_mhz, station.floor, station.outdoor.as_keys()
            words = repr((mast.antenna, mast.height_m, mast.shelter, mast.radius_m, entry, kriged, own))
            self._digests[station.code] = digest(words, mast.own_buildings)
        return self._digests[station.code]

    @property
    def storey_height_m(self) -> float:
        return self.job.storey_height_m

    @property
    def findings(self) -> Findings:
        tallest_m = 0.0
        if self.town is not None:
            west, south, east, north = self.job.grid.bounds
            boxes = self.town.buildings.boxes
            on_map = (boxes[:, 0] < east) & (boxes[:, 2] > west) & (boxes[:, 1] < north) & (boxes[:, 3] > south)
            tallest_m = float(self.town.height_m[on_map].max(initial=0))
        placed = [(mast, station) for mast in self.masts for station in mast.stations]
        return Findings(
            self.building_counts,
            self.steps_at_walls.size,
            int(self.steps_at_walls.sum()),
            tallest_m,
            self.cover is not None and bool(self.cover.lattice.elevation_m.any()),
            {station.code: mast.height_m for mast, station in placed},
            [station.code for mast, station in placed if mast.shelter != NO_BUILDING and station.floor is None],
        )

    def pin_at(self, key: str, x_m: Array, y_m: Array) -> Array:
        """The values of a raster under `geometry`; NaN where it has none."""
        values = self.job.pinned_rasters[key].at(x_m, y_m, self.job.crs)
        for extreme in (np.fmin, np.fmax):
            if not np.isnan(value := float(extreme.reduce(values))):
                try:
                    Pins.model_validate({key: value})
                except ValidationError as error:
                    path = self.job.pinned_rasters[key].path
                    raise InputError(f"{path}: {next(worded(error))} Mark such cells as nodata.") from None
        return values

    def _masts(self, stations: list[Station]) -> list[Mast]:
        x_m, y_m = np.array([[each.x_m for each in stations], [each.y_m for each in stations]])
        under = np.full(x_m.size, NO_BUILDING) if self.town is None else building_at(self.town, x_m, y_m)
        faults, sharing = Faults(), defaultdict(list)
        for station, ground_m, building in zip(stations, self.ground_m(x_m, y_m).tolist(), under.tolist(), strict=True):
            with faults.gather(station.place):
                sharing[self._mount(station, ground_m, building)].append(station)
        faults.raise_any()
        return [
            Mast(antenna, height_m, self._within(antenna[:2], PARTY_WALL_GAP_M), shelter, members)
            for (antenna, height_m, shelter), members in sharing.items()
        ]

    def _mount(self, station: Station, ground_m: float, under: int) -> tuple[Antenna, float, int]:
        """The antenna, its height and its shelter. One that is drawn on an outer wall hangs outside it."""
        place = station.x_m, station.y_m
        touching = self._within(place, PARTY_WALL_GAP_M if under == NO_BUILDING else 2 * IN_WALL_M)
        if self.town is None or self.footprints is None or not touching.size:
            height_m = self._height_m(station, ground_m, None)
            return Antenna(*place, ground_m, ground_m + height_m), height_m, NO_BUILDING
        roofs_m = self.town.height_m[touching]
        roof_m = float(roofs_m.max() if under == NO_BUILDING else self.town.height_m[under])
        height_m = self._height_m(station, ground_m, roof_m)
        if station.floor is None and (outside := off_wall(self.footprints.shapes[touching[roofs_m > height_m]], place)):
            place, under = outside, NO_BUILDING
        return Antenna(*place, ground_m, ground_m + height_m), height_m, under if height_m < roof_m else NO_BUILDING

    def _height_m(self, station: Station, ground_m: float, roof_m: float | None) -> float:
        site = station.site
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
        return float(site.height_m or 0.0) + (station.floor or 0) * self.storey_height_m

    def _within(self, place: tuple[float, float], reach_m: float) -> Array:
        """The buildings this near a place."""
        if self.town is None or self.footprints is None:
            return np.zeros(0, int)
        near = boxes_meeting(self.town.buildings, widen((*place, *place), reach_m))
        return near[shapely.dwithin(self.footprints.shapes[near], shapely.Point(place), reach_m)]
