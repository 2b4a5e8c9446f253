"""The paths from one mast to a set of receivers, measured only as far as a model or a layer asks."""

from collections.abc import Callable, Iterator
from itertools import chain
from typing import cast

import numpy as np

from covmap._jit import Array, kernel
from covmap.engine.lazy import lazy
from covmap.engine.paths import corrections, detours
from covmap.engine.paths.bound import Bound
from covmap.engine.paths.indoor_links import IndoorPaths
from covmap.engine.setup.stations import Transmitter
from covmap.engine.world import entrances
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Mast
from covmap.geometry import clutter as cover
from covmap.geometry import fan, profiles, roofs
from covmap.geometry import los as sight
from covmap.geometry import terrain_diffraction as hills
from covmap.geometry import terrain_statistics as relief
from covmap.geometry.crossings import length_under_roofs_m
from covmap.geometry.culling import CulledBuildings, cull_buildings
from covmap.geometry.dem import FLAT, Dem
from covmap.geometry.fan import RayPositions
from covmap.geometry.grid import Bounds, gap_m, widen
from covmap.geometry.walls import NO_BUILDING
from covmap.models.dominant import max_through_m

# Receivers worked on at a time: enough to hide Python's overhead, few enough to stay in the CPU's cache.
_CHUNK = 131_072


class Paths:
    """What is traced once for all the receivers in the mast's reach."""

    def __init__(self, mast: Mast, receivers: Receivers) -> None:
        self.mast, self.receivers, self.scene = mast, receivers, receivers.scene
        self._in_reach = gap_m(receivers.block_boxes, mast.antenna.x_m, mast.antenna.y_m) <= mast.radius_m + 0.01
        self._in_reach &= receivers.has_ground
        self.chunks, self.ae_km = list(self._chunks()), self.scene.job.study.diffraction.ae_km
        self._tables: dict[str, Array] = {}
        self.drawn = mast.shelter if self.scene.job.plan else NO_BUILDING  # a floor plan has this building's walls

    def _chunks(self) -> Iterator[slice]:
        block, size = self.receivers.block, self.receivers.x_m.size
        runs = np.flatnonzero(np.diff(self._in_reach, prepend=False, append=False)).reshape(-1, 2) * block
        for first, last in runs.tolist():
            yield from (slice(start, min(start + _CHUNK, last, size)) for start in range(first, last, _CHUNK))

    def offsets(self, chunk: slice) -> tuple[Array, Array]:
        """East and north from the mast."""
        east_m, north_m = (np.empty(chunk.stop - chunk.start, np.float32) for _ in range(2))
        antenna, receivers = self.mast.antenna, self.receivers
        _subtract(receivers.x_m[chunk], receivers.y_m[chunk], antenna.x_m, antenna.y_m, east_m, north_m)
        return east_m, north_m

    def place(self, east_m: Array, north_m: Array) -> fan.RayPositions:
        return fan.place(east_m, north_m, self.scene.job.grid.resolution_m)

    @lazy
    def target(self) -> Bounds:
        boxes = self.receivers.block_boxes[self._in_reach]
        return (*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0))

    @property
    def _farthest_m(self) -> float:
        return float(np.abs(np.array(self.target) - self.mast.antenna[:2] * 2).max())

    @lazy
    def culled(self) -> CulledBuildings:
        assert self.scene.town is not None
        aside_m = fan.widest_spacing_m(self._farthest_m, self.scene.job.grid.resolution_m)
        return cull_buildings(self.scene.town, self.mast.antenna, widen(self.target, aside_m))

    @lazy
    def indoors(self) -> IndoorPaths:
        return IndoorPaths(self)

    @lazy
    def fan(self) -> fan.Fan:
        positions = (self.place(*self.offsets(chunk)) for chunk in self.chunks)
        return fan.spread(positions, self._farthest_m, self.scene.job.grid.resolution_m)

    @lazy
    def roofs(self) -> roofs.Roofs:
        building = self.culled.building
        return roofs.trace_roofs(
            self.culled, self.fan, np.isin(building, self.mast.own_buildings), self.scene.has_default_height[building]
        )

    def _profiles_on(self, lattice: Dem) -> profiles.Profiles:
        ground, resolution_m = self.scene.ground or FLAT, self.scene.job.grid.resolution_m
        return profiles.trace_profiles(ground, lattice, self.fan, self.mast.antenna, resolution_m)

    @lazy
    def terrain(self) -> profiles.Profiles:
        return self._profiles_on(self.scene.ground or FLAT)

    @lazy
    def bridged_terrain(self) -> profiles.Profiles:
        return profiles.with_voids_filled(self.terrain)

    @lazy
    def land(self) -> tuple[cover.ClutterGrid, profiles.Profiles, Array]:
        """The land cover, profiles on its lattice, and the class at each of their samples."""
        land = self.scene.cover
        assert land is not None
        along = profiles.with_voids_filled(self._profiles_on(land.lattice))
        return land, along, cover.classes_along(land, along, self.fan, self.mast.antenna)

    def along_rays(self, name: str, positions: RayPositions) -> Array:
        """One of `FROM_TERRAIN` or `FROM_COVER`, for receivers at ``positions``."""
        if name not in self._tables:
            names, tabulate = next(entry for entry in (_TERRAIN_TABLES | _COVER_TABLES).items() if name in entry[0])
            ends = self.mast.height_m, self.receivers.height_m
            self._tables.update(zip(names, np.atleast_2d(tabulate(self, ends)), strict=True))
        return profiles.read_table(
            self.land[1] if name in FROM_COVER else self.terrain, self.fan, self._tables[name], positions
        )


# The measurements that are tabulated along the rays, in groups that one pass gives. `ends` is the antennas' heights.
Tables = dict[tuple[str, ...], Callable[[Paths, tuple[float, float]], Array]]
_TERRAIN_TABLES: Tables = {
    ("obstruction",): lambda paths, ends: hills.obstructions(paths.terrain, *ends, paths.ae_km),
    ("main_edge", "edge_before", "edge_after"): lambda paths, ends: hills.edges(paths.terrain, *ends, paths.ae_km),
    ("hata_lift_m",): lambda paths, _: relief.height_corrections(paths.bridged_terrain, False),
    ("p1546_lift_m",): lambda paths, _: relief.height_corrections(paths.bridged_terrain, True),
    ("tx_clearance_deg", "rx_clearance_deg"): lambda paths, ends: relief.horizons(paths.bridged_terrain, *ends),
    ("relief_m", "relief_position", "slope_mrad"): lambda paths, _: relief.hills(paths.bridged_terrain),
    ("ridge_m", "horizon_m"): lambda paths, ends: relief.ridges(paths.bridged_terrain, *ends),
}
_COVER_TABLES: Tables = {
    ("sea_fraction", "water_middle"): lambda paths, _: cover.water(*paths.land),
    ("woodland_m",): lambda paths, ends: cover.woodland(*paths.land, *ends),
}
FROM_TERRAIN, FROM_COVER = (tuple(chain(*tables)) for tables in (_TERRAIN_TABLES, _COVER_TABLES))


class Links(dict[str, Array]):
    """Maps the name of each measurement to its values for one chunk of receivers, taking it when first asked."""

    def __init__(self, paths: Paths, chunk: slice, reference_height_m: float) -> None:
        self._paths, self._chunk, self._reference_height_m = paths, chunk, reference_height_m
        self._station, self._detour = paths.mast.transmitters[0], cast(detours.Detour | None, None)

    def through(self, loop: Bound) -> dict[str, Array]:
        """A loop's outputs for these links, from the cache if it has them."""
        paths, chunk, receivers = self._paths, self._chunk, self._paths.receivers

        def key() -> str:
            ends = paths.scene.digest_of(paths.mast, self._station), receivers.digest, chunk
            return f"{ends} {receivers.floor} {receivers.height_m} {self._reference_height_m} {loop.digest}"

        return paths.scene.job.recall.arrays(key, lambda: loop(self, chunk.stop - chunk.start, receivers.height_m))

    @lazy
    def _spots(self) -> fan.RayPositions:
        return self._paths.place(self["east_m"], self["north_m"])

    @lazy
    def _stretches(self) -> Array:
        paths = self._paths
        return roofs.find_stretches(paths.roofs, paths.fan, self._spots, paths.receivers.footprint[self._chunk])

    @lazy
    def _entered(self) -> Array:
        """The building that the path must get into. That excludes one which the mast is in as well."""
        building, shelter = self._paths.receivers.building[self._chunk], self._paths.mast.shelter
        return building if shelter == NO_BUILDING else np.where(building == shelter, np.int32(NO_BUILDING), building)

    def _lines(self, through: Array, indoor_height_m: float) -> sight.Lines:
        paths, rise_m = self._paths, np.empty(through.size, np.float32)
        heights_m = (
            np.float32(height_m - paths.mast.height_m) for height_m in (paths.receivers.height_m, indoor_height_m)
        )
        _rise(self["ground_m"], np.float32(paths.mast.antenna.ground_m), through, *heights_m, rise_m)
        return sight.Lines(self["east_m"], self["north_m"], rise_m, through)

    def serve(self, transmitter: Transmitter) -> "Links":
        """Routes depend on a station's band and model, so those of the last are dropped."""
        self._station, self._detour = transmitter, None
        for name in (*detours.MEASURED, "under_roofs_m"):
            self.pop(name, None)
        return self

    def detour(self) -> detours.Detour:
        """The routes round corners to those of the receivers that need one."""
        if self._detour is None:
            paths, transmitter = self._paths, self._station

            def hidden() -> Array | bool:
                return self["blocked"] > 0 if transmitter.floor is None and paths.scene.town else True

            place = self["east_m"], self["north_m"], self._entered
            self._detour = detours.find(paths.mast, transmitter, paths.receivers, *place, hidden)
        return self._detour

    def __missing__(self, name: str) -> Array:
        paths, receivers = self._paths, self._paths.receivers
        if name in ("east_m", "north_m"):
            self["east_m"], self["north_m"] = paths.offsets(self._chunk)
        elif name in roofs.FIELDS:
            self[name] = roofs.read_field(paths.roofs, self._stretches, name)
        elif name == "entered":
            self[name] = (
                self["indoors"] if paths.mast.shelter == NO_BUILDING else (self._entered >= 0).astype(np.float32)
            )
        elif name == "blocked":  # to the outdoor model's point, as if the building round it were absent
            self[name] = sight.is_nlos(
                paths.culled, self._lines(self._entered, self._reference_height_m), receivers.patch
            )
        elif name == "walls_crossed":
            lines = self._lines(np.full_like(self._entered, paths.drawn), receivers.height_m)
            self[name] = sight.walls_crossed(paths.culled, lines, receivers.patch)
        elif name in FROM_TERRAIN or name in FROM_COVER:
            self[name] = paths.along_rays(name, self._spots)
        elif name in (*entrances.MEASURED, "lit_sides", "transmission_db") or name.startswith("plan walls "):
            self.update(paths.indoors.measure(name, self._lines(self._entered, receivers.height_m)))
        elif name in corrections.KRIGED:
            self.update(corrections.krige(paths.mast, receivers, self._chunk))
        elif name == "under_roofs_m":
            lines = self._lines(self._entered, self._reference_height_m)
            max_m = max_through_m(self._station.outdoor.options) if self._station.floor is None else np.inf
            own = paths.mast.own_buildings
            self[name] = length_under_roofs_m(paths.culled, lines, receivers.patch, own, paths.drawn, max_m)
        elif name in detours.MEASURED:
            self.update(detours.measure(self.detour(), name))
        elif name == "crosses_void":
            self[name] = profiles.crosses_void(paths.terrain, paths.fan, self._spots)
        else:
            self[name] = receivers[name][self._chunk]
        return self[name]


@kernel
def _subtract(x_m: Array, y_m: Array, mast_x_m: float, mast_y_m: float, east_m: Array, north_m: Array) -> None:
    for k in range(x_m.size):
        east_m[k], north_m[k] = x_m[k] - mast_x_m, y_m[k] - mast_y_m


@kernel
def _rise(
    ground_m: Array, mast_ground_m: float, building: Array, outdoors_m: float, indoors_m: float, out_m: Array
) -> None:
    for k in range(out_m.size):
        out_m[k] = (ground_m[k] - mast_ground_m) + (indoors_m if building[k] >= 0 else outdoors_m)
