"""The ground, the buildings and the masts that bear on some area, as the kernels want them."""

import threading
from collections import defaultdict
from typing import NamedTuple

import numpy as np
import shapely
from pydantic import ValidationError

from covmap._jit import Array
from covmap.engine.frame import gap_m, hull, widen
from covmap.engine.job import Job, Station
from covmap.errors import Faults, InputError
from covmap.geometry.footprints import Footprints, tidy
from covmap.geometry.grid import Bounds
from covmap.geometry.ground import ground_at
from covmap.geometry.inside import NO_BUILDING, building_at
from covmap.geometry.streets import WIDEST_STREET_M, Facades, find_facades
from covmap.geometry.view import Antenna
from covmap.geometry.walls import OUTER, PARTY_WALL_GAP_M, Town, build_town
from covmap.io.terrain import read_ground
from covmap.study.fields import worded
from covmap.study.schema import DEFAULT_BUILDING_HEIGHT_M, Pins

_MARGIN_M = WIDEST_STREET_M + 50.0  # buildings this far outside can still bound a street inside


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


class Scene:
    """All that a receiver within ``area`` can depend on."""

    def __init__(self, job: Job, area: Bounds) -> None:
        self.job, self._lock = job, threading.Lock()
        self._facades: Facades | None = None
        stations = [each for each in job.stations if gap_m(area, each.x_m, each.y_m) <= each.radius_m]
        window = widen(hull(area, *((each.x_m, each.y_m) * 2 for each in stations)), _MARGIN_M)
        self.default_height_m = DEFAULT_BUILDING_HEIGHT_M
        self.building_counts: dict[str, int] = {}
        self.footprints, self.guessed = self._footprints(window)
        if self.footprints is not None:  # a building is kept whole, and so is the ground under it
            window = hull(window, tuple(shapely.total_bounds(self.footprints.shapes)))
        self.ground = (
            read_ground(job.terrain, window, job.crs, job.grid.resolution_m) if job.terrain else None
        )
        self.town = None if self.footprints is None else build_town(self.footprints, self.ground)
        self.masts = self._masts(stations)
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
            "defaulted_heights": f"of {len(rows):,} footprints have no usable height and take the default, {self.default_height_m:g} m",
            "heights_from_storeys": "heights come from the number of storeys, at 3 m each",
            "repaired": "invalid polygons were repaired",
            "skipped": "rows have no polygon and were skipped",
        }
        if said := [f"{counts[key]:,} {remark}" for key, remark in remarks.items() if counts[key]]:
            job.warn(f"{file.name}: {'; '.join(said)}.")
        if not len(footprints.shapes):
            job.warn(f"{file.name}: no building lies near the map.")
            return None, np.zeros(0, bool)
        return footprints, guessed[footprints.row]

    def _masts(self, stations: list[Station]) -> list[Mast]:
        x_m, y_m = np.array([[each.x_m for each in stations], [each.y_m for each in stations]])
        under = np.full(x_m.size, NO_BUILDING) if self.town is None else building_at(self.town, x_m, y_m)
        faults, sharing = Faults(), defaultdict(list)
        for station, ground_m, building in zip(
            stations, self.ground_m(x_m, y_m).tolist(), under.tolist(), strict=True
        ):
            roof_m = (
                None if self.town is None or building == NO_BUILDING else float(self.town.height_m[building])
            )
            with faults.gather(station.place):
                height_m = self._height_m(station, ground_m, roof_m)
                shelter = building if roof_m is not None and height_m < roof_m else NO_BUILDING
                sharing[
                    Antenna(station.x_m, station.y_m, ground_m, ground_m + height_m), height_m, shelter
                ].append(station)
        faults.raise_any()
        masts = [
            Mast(antenna, height_m, self._touching(antenna), shelter, members)
            for (antenna, height_m, shelter), members in sharing.items()
        ]
        if inside := [
            each.site.id for mast in masts if mast.shelter != NO_BUILDING for each in mast.stations
        ]:
            self.job.warn(
                f"These sites are inside a building, below its roof: {', '.join(inside[:10])}{', ...' * (len(inside) > 10)}. "
                "For a mast on the roof, use height_above_roof_m."
            )
        return masts

    def _height_m(self, station: Station, ground_m: float, roof_m: float | None) -> float:
        site = station.site
        if np.isnan(ground_m):
            raise InputError(
                f"the terrain {self.job.terrain[0].path} has no elevation here. Use one that covers every site."
            )
        if site.height_above_roof_m is not None:
            if roof_m is None:
                raise InputError(
                    "has height_above_roof_m but stands on no footprint. Move it, or use height_m."
                )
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
        return float(site.height_m or 0.0)

    def _touching(self, antenna: Antenna) -> Array:
        if self.town is None or self.footprints is None:
            return np.zeros(0, int)
        west, south, east, north = self.town.buildings.boxes.T
        near = np.flatnonzero((west < antenna.x_m + 1) & (east > antenna.x_m - 1))
        near = near[(south[near] < antenna.y_m + 1) & (north[near] > antenna.y_m - 1)]
        return near[
            shapely.dwithin(self.footprints.shapes[near], shapely.Point(antenna[:2]), PARTY_WALL_GAP_M)
        ]

    def _ground_holds_buildings(self, town: Town) -> bool:
        """Whether, across most outer walls, the terrain steps up by half the building's height or more."""
        assert self.ground is not None
        outer = np.flatnonzero(town.wall_kind == OUTER)
        outer = outer[:: len(outer) // 5000 + 1]
        starts, ends = town.walls[outer, :2], town.walls[outer, 2:]
        inwards = (ends - starts)[:, ::-1] * (-1, 1) / np.hypot(*(ends - starts).T)[:, None]
        across_m = inwards * max(self.ground.width_m, self.ground.height_m, 2.0)
        inside_m, outside_m = (
            self.ground_m(*((starts + ends) / 2 + side * across_m).T.copy()) for side in (1, -1)
        )
        height_m = town.height_m[np.searchsorted(town.first_wall, outer, side="right") - 1]
        return bool(np.mean(inside_m - outside_m > 0.5 * height_m) > 0.4)
