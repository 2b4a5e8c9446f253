"""The facades and openings by which a signal can enter a building, and the best of them for each receiver."""

from typing import NamedTuple

import numpy as np
import shapely
from numpy import arctan2, isnan, sqrt

from covmap._jit import Array
from covmap._jit.fuse import Formula, Loop
from covmap.engine.quantities import steps_of
from covmap.engine.setup.choice import ConfiguredModel
from covmap.engine.world.landscape import Landscape
from covmap.errors import InputError
from covmap.geometry.culling import Antenna, cull_buildings
from covmap.geometry.los import Lines, is_nlos
from covmap.geometry.walls import NO_BUILDING, OUTER, BuildingWalls
from covmap.models.basic import DEGREES_PER_RADIAN, given_or

# The chosen entrance: its place as an offset from the mast, its wall's outward normal, and whether the site sees it.
MEASURED = ("entry_east_m", "entry_north_m", "normal_east", "normal_north", "entrance_lit")
_PANEL_M = 5.0  # a wall is lit or shaded in lengths of at most this
_FARTHEST_FROM_WALL_M = 2.0
_MAX_PAIRS = 2_000_000  # of receiver and entrance, at a time


def entrance_range_m(entry_east_m: float, entry_north_m: float) -> float:
    return max(sqrt(entry_east_m**2 + entry_north_m**2), 1.0)


def entrance_slant_m(entrance_range_m: float, rise_m: float) -> float:
    return sqrt(entrance_range_m**2 + rise_m**2)


def entrance_square_m(entry_east_m: float, entry_north_m: float, normal_east: float, normal_north: float) -> float:
    return max(-entry_east_m * normal_east - entry_north_m * normal_north, 0.0)


def entrance_outer_deg(entrance_slant_m: float, entrance_square_m: float) -> float:
    aside_m = sqrt(max(entrance_slant_m**2 - entrance_square_m**2, 0.0))
    return (
        0.0 if isnan(entrance_square_m + entrance_slant_m) else arctan2(aside_m, entrance_square_m) * DEGREES_PER_RADIAN
    )


def inward_east_m(east_m: float, entry_east_m: float) -> float:
    return east_m - entry_east_m


def inward_north_m(north_m: float, entry_north_m: float) -> float:
    return north_m - entry_north_m


def entrance_depth_m(inward_east_m: float, inward_north_m: float) -> float:
    return sqrt(inward_east_m**2 + inward_north_m**2)


def entrance_inner_deg(inward_east_m: float, inward_north_m: float, normal_east: float, normal_north: float) -> float:
    aside_m, inward_m = (
        abs(inward_east_m * normal_north - inward_north_m * normal_east),
        -inward_east_m * normal_east - inward_north_m * normal_north,
    )
    return 0.0 if isnan(inward_m) else arctan2(aside_m, max(inward_m, 0.0)) * DEGREES_PER_RADIAN


def window_depth_m(entrance_depth_m: float, indoor_depth_m: float) -> float:
    return given_or(entrance_depth_m, indoor_depth_m)


STEPS = steps_of(globals())


class WallSegments(NamedTuple):
    """Lengths of outer wall, in the order of their buildings. The building lies to the left of each."""

    building: Array
    start_m: Array  # [n, 2]
    heading: Array  # [n, 2], a unit vector
    length_m: Array

    def pick(self, which: Array) -> "WallSegments":
        return WallSegments(*(values[which] for values in self))

    @property
    def normal(self) -> Array:
        return self.heading[:, ::-1] * (1, -1)

    def at(self, share: float) -> Array:
        return self.start_m + share * self.length_m[:, None] * self.heading


def _spread(counts: Array) -> tuple[Array, Array]:
    """For runs of these lengths laid end to end: each item's run, and its place in the run."""
    run = np.repeat(np.arange(counts.size), counts)
    return run, np.arange(run.size) - (np.cumsum(counts) - counts)[run]


def outer_walls(town: BuildingWalls, buildings: Array) -> WallSegments:
    run, place = _spread(np.diff(town.first_wall)[buildings])
    wall = town.first_wall[buildings][run] + place
    outer = town.wall_kind[wall] == OUTER
    starts_m, runs_m = town.walls[wall[outer], :2], town.walls[wall[outer], 2:] - town.walls[wall[outer], :2]
    length_m = np.hypot(*runs_m.T)
    return WallSegments(buildings[run[outer]], starts_m, runs_m / length_m[:, None], length_m)


def place_openings(town: BuildingWalls, shapes: Array, places: list[str]) -> WallSegments:
    """Lay each opening along the nearest outer wall."""
    walls, middles = outer_walls(town, np.arange(town.height_m.size)), shapely.centroid(shapes)
    lines = shapely.linestrings(np.stack([walls.at(0), walls.at(1)], axis=1))
    (_, wall), gap_m = shapely.STRtree(lines).query_nearest(middles, return_distance=True, all_matches=False)
    if (astray := np.flatnonzero(gap_m > _FARTHEST_FROM_WALL_M)).size:
        raise InputError(
            *(
                f"{places[k]}: the opening is {gap_m[k]:.1f} m from the nearest outer wall. Move it onto one."
                for k in astray
            )
        )
    walls, (points, owner) = walls.pick(wall), shapely.get_coordinates(shapes, return_index=True)
    along_m, firsts = (
        ((points - walls.start_m[owner]) * walls.heading[owner]).sum(axis=1),
        np.flatnonzero(np.diff(owner, prepend=-1)),
    )
    low_m, high_m = np.minimum.reduceat(along_m, firsts), np.maximum.reduceat(along_m, firsts)
    openings = WallSegments(
        walls.building, walls.start_m + low_m[:, None] * walls.heading, walls.heading, high_m - low_m
    )
    return openings.pick(np.lexsort((*openings.start_m.T, openings.building)))


def is_lit(scene: Landscape, antenna: Antenna, stretches: WallSegments, height_m: float) -> Array:
    """Whether the site sees the middle of each stretch, at this height above the ground."""
    offsets_m = stretches.at(0.5) + 0.02 * stretches.normal - antenna[:2]
    lit = (offsets_m * stretches.normal).sum(axis=1) < 0
    if lit.any() and scene.town is not None:
        x_m, y_m = np.ascontiguousarray((offsets_m[lit] + antenna[:2]).T)
        rise_m = scene.ground_m(x_m, y_m) + np.float32(height_m - antenna.elevation_m)
        lines = Lines(
            *np.ascontiguousarray(offsets_m[lit].T, np.float32), rise_m, np.full(x_m.size, NO_BUILDING, np.int32)
        )
        lit[lit] = (
            is_nlos(cull_buildings(scene.town, antenna, (x_m.min(), y_m.min(), x_m.max(), y_m.max())), lines, 1) == 0
        )
    return lit


def lit_facades(scene: Landscape, antenna: Antenna, walls: WallSegments, height_m: float) -> WallSegments:
    """The parts of ``walls`` that the site sees. Those that run straight on from each other are one facade."""
    walls = walls.pick(((walls.start_m - antenna[:2]) * walls.normal).sum(axis=1) < 0)
    counts = np.ceil(walls.length_m / _PANEL_M).astype(int)
    run, place = _spread(counts)
    walls, length_m = walls.pick(run), (walls.length_m / counts)[run]
    panels = walls._replace(start_m=walls.start_m + (place * length_m)[:, None] * walls.heading, length_m=length_m)
    panels = panels.pick(is_lit(scene, antenna, panels, height_m))
    runs_on = (np.abs(panels.at(1)[:-1] - panels.start_m[1:]).sum(axis=1) < 1e-3) & (np.diff(panels.building) == 0)
    runs_on &= (panels.heading[:-1] * panels.heading[1:]).sum(axis=1) > 0.99999
    first = np.flatnonzero(np.concatenate([[True], ~runs_on])[: panels.building.size])
    return panels.pick(first)._replace(length_m=np.add.reduceat(panels.length_m, first))


def count_lit_sides(walls: WallSegments, lit: WallSegments, buildings: int) -> Array:
    """By building: of the four ways that it faces, square to its longest wall, those with a third of their wall lit."""
    axis, by_length = np.zeros(buildings), np.argsort(walls.length_m, kind="stable")
    axis[walls.building[by_length]] = np.arctan2(*walls.heading[by_length].T)

    def side_lengths_m(each: WallSegments) -> Array:
        side = np.round((np.arctan2(*each.heading.T) - axis[each.building]) / (np.pi / 2)).astype(int) % 4
        return np.bincount(4 * each.building + side, each.length_m, 4 * buildings).reshape(-1, 4)

    return (side_lengths_m(lit) > side_lengths_m(walls) / 3).sum(axis=1)


class Chooser:
    """Ranks a building's entrances for each receiver in it, by the model's own rule."""

    def __init__(self, chosen: ConfiguredModel) -> None:
        assert chosen.model.entrances is not None
        self.rule = chosen.model.entrances
        self._loop = Loop({**STEPS, "rank": Formula.of(self.rule.rank)}, ["rank"], chosen.options)
        self._packed = self._loop.pack(chosen.options)

    def choose(self, entrances: WallSegments, lit: Array, antenna: Antenna, lines: Lines) -> dict[str, Array]:
        """The `MEASURED` values for receivers, which are in the buildings ``lines.through``. NaN with no entrance."""
        found = {name: np.full(lines.through.size, np.nan, np.float32) for name in MEASURED}
        first, last = (np.searchsorted(entrances.building, lines.through, side) for side in ("left", "right"))
        served = np.flatnonzero(last > first)
        for receivers in filter(len, np.array_split(served, 1 + (last - first).sum() // _MAX_PAIRS)):
            run, place = _spread((last - first)[receivers])
            receiver, entrance = receivers[run], first[receivers][run] + place
            ways = entrances.pick(entrance)
            start_m, point_m = (
                ways.start_m - antenna[:2],
                np.column_stack([lines.east_m[receiver], lines.north_m[receiver]]),
            )
            along_m = np.clip(((point_m - start_m) * ways.heading).sum(axis=1), 0, ways.length_m)
            along_m = ways.length_m / 2 if self.rule.where == "centres of openings" else along_m
            columns = (
                *(start_m + along_m[:, None] * ways.heading).T,
                *ways.normal.T,
                lit[entrance],
                *point_m.T,
                lines.rise_m[receiver],
            )
            pairs = dict(zip((*MEASURED, "east_m", "north_m", "rise_m"), np.array(columns, np.float32), strict=True))
            rank = (
                np.nan_to_num(self._loop(self._packed, pairs, run.size)["rank"])
                + (self.rule.must_be_lit * 1e4) * ~lit[entrance]
            )
            wins = np.flatnonzero(rank == np.minimum.reduceat(rank, np.flatnonzero(place == 0))[run])[::-1]
            for name in MEASURED:
                found[name][receiver[wins]] = pairs[name][wins]
        return found
