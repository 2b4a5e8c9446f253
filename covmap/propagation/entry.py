"""Building entry: the facades and openings that have LOS to a mast, and the best of them for each receiver."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from numpy import arctan2, isnan, sqrt

from covmap._jit import Array
from covmap._jit.fuse import Formula, Loop, Packed
from covmap.geometry import crossings
from covmap.geometry.culling import Antenna, CulledBuildings, cull_buildings
from covmap.geometry.dem import Dem, elevation_at
from covmap.geometry.los import Lines, is_nlos
from covmap.geometry.walls import NO_BUILDING, BuildingWalls
from covmap.graph.quantities import Graph, Lazy, Quantity, minus
from covmap.models.basic import DEGREES_PER_RADIAN, given_or
from covmap.models.registry import Entrances
from covmap.scene.interiors import WallSegments, expand_runs, outer_walls
from covmap.scene.receivers import Receivers

ENTRY_QUANTITIES = graph = Graph()
# The chosen entrance: its offset from the mast, its wall's outward normal, and whether it is lit, that is in LOS.
_ENTRANCE = ("entry_east_m", "entry_north_m", "normal_east", "normal_north", "entrance_lit")
_PANEL_M = 5.0  # a wall is lit or shaded in lengths of at most this
_MAX_PAIRS = 2_000_000  # of receiver and entrance, at a time


@graph.formula
def entrance_range_m(entry_east_m: float, entry_north_m: float) -> float:
    return max(sqrt(entry_east_m**2 + entry_north_m**2), 1.0)


@graph.formula
def entrance_slant_m(entrance_range_m: float, rise_m: float) -> float:
    return sqrt(entrance_range_m**2 + rise_m**2)


@graph.formula
def entrance_square_m(entry_east_m: float, entry_north_m: float, normal_east: float, normal_north: float) -> float:
    return max(-entry_east_m * normal_east - entry_north_m * normal_north, 0.0)


@graph.formula
def entrance_outer_deg(entrance_slant_m: float, entrance_square_m: float) -> float:
    aside_m = sqrt(max(entrance_slant_m**2 - entrance_square_m**2, 0.0))
    return (
        0.0 if isnan(entrance_square_m + entrance_slant_m) else arctan2(aside_m, entrance_square_m) * DEGREES_PER_RADIAN
    )


@graph.formula
def entrance_depth_m(inward_east_m: float, inward_north_m: float) -> float:
    return sqrt(inward_east_m**2 + inward_north_m**2)


@graph.formula
def entrance_inner_deg(inward_east_m: float, inward_north_m: float, normal_east: float, normal_north: float) -> float:
    aside_m = abs(inward_east_m * normal_north - inward_north_m * normal_east)
    inward_m = -inward_east_m * normal_east - inward_north_m * normal_north
    return 0.0 if isnan(inward_m) else arctan2(aside_m, max(inward_m, 0.0)) * DEGREES_PER_RADIAN


@graph.quantity()
def entered_walls(buildings: BuildingWalls, building: Array) -> WallSegments:
    """The outer walls of the buildings that hold receivers."""
    return outer_walls(buildings, np.flatnonzero(np.bincount(building[building >= 0])))


def _is_lit(
    segments: WallSegments, buildings: BuildingWalls, dem: Dem | None, antenna: Antenna, height_m: float
) -> Array:
    """Whether the middle of each segment, at this height above the ground, has LOS to the mast."""
    offsets_m = segments.at(0.5) + 0.02 * segments.normal - antenna[:2]
    lit = (offsets_m * segments.normal).sum(axis=1) < 0
    if lit.any():
        x_m, y_m = np.ascontiguousarray((offsets_m[lit] + antenna[:2]).T)
        rise_m = elevation_at(dem, x_m, y_m) + np.float32(height_m - antenna.elevation_m)
        east_m, north_m = np.ascontiguousarray(offsets_m[lit].T, np.float32)
        culled = cull_buildings(buildings, antenna, (x_m.min(), y_m.min(), x_m.max(), y_m.max()))
        lit[lit] = is_nlos(culled, Lines(east_m, north_m, rise_m, np.full(x_m.size, NO_BUILDING, np.int32)), 1) == 0
    return lit


@graph.quantity()
def lit_facades(
    entered_walls: WallSegments, buildings: BuildingWalls, dem: Dem | None, antenna: Antenna, receiver_height_m: float
) -> WallSegments:
    """The parts of the walls that have LOS to the mast. Those that run straight on from each other are one facade."""
    walls = entered_walls.pick(((entered_walls.start_m - antenna[:2]) * entered_walls.normal).sum(axis=1) < 0)
    counts = np.ceil(walls.length_m / _PANEL_M).astype(int)
    run, place = expand_runs(counts)
    walls, length_m = walls.pick(run), (walls.length_m / counts)[run]
    panels = walls._replace(start_m=walls.start_m + (place * length_m)[:, None] * walls.heading, length_m=length_m)
    panels = panels.pick(_is_lit(panels, buildings, dem, antenna, receiver_height_m))
    runs_on = (np.abs(panels.at(1)[:-1] - panels.start_m[1:]).sum(axis=1) < 1e-3) & (np.diff(panels.building) == 0)
    runs_on &= (panels.heading[:-1] * panels.heading[1:]).sum(axis=1) > 0.99999
    first = np.flatnonzero(np.concatenate([[True], ~runs_on])[: panels.building.size])
    return panels.pick(first)._replace(length_m=np.add.reduceat(panels.length_m, first))


@graph.quantity()
def lit_sides_by_building(entered_walls: WallSegments, lit_facades: WallSegments, buildings: BuildingWalls) -> Array:
    """Of the four directions square to a building's longest wall, the number with a third of their wall lit."""
    count, by_length = buildings.height_m.size + 1, np.argsort(entered_walls.length_m, kind="stable")
    axis = np.zeros(count)
    axis[entered_walls.building[by_length]] = np.arctan2(*entered_walls.heading[by_length].T)

    def side_lengths_m(each: WallSegments) -> Array:
        side = np.round((np.arctan2(*each.heading.T) - axis[each.building]) / (np.pi / 2)).astype(int) % 4
        return np.bincount(4 * each.building + side, each.length_m, 4 * count).reshape(-1, 4)

    return (side_lengths_m(lit_facades) > side_lengths_m(entered_walls) / 3).sum(axis=1).astype(np.float32)


@graph.quantity()
def entrances(
    entrance_rule: Entrances,
    openings: WallSegments | None,
    lit_facades: Lazy[WallSegments],
    entered_walls: WallSegments,
    buildings: BuildingWalls,
    dem: Dem | None,
    antenna: Antenna,
    receiver_height_m: float,
) -> tuple[WallSegments, Array]:
    """The segments by which the model lets the signal in, and whether each is lit."""
    if entrance_rule.where == "facades" or openings is None:
        return lit_facades(), np.ones(lit_facades().building.size, bool)
    openings = openings.pick(np.isin(openings.building, entered_walls.building))
    return openings, _is_lit(openings, buildings, dem, antenna, receiver_height_m)


@graph.quantity()
def entrance_ranking(entrance_rule: Entrances, entry_options: Mapping[str, Any]) -> tuple[Loop, Packed]:
    """The model's own ranking of entrances, compiled."""
    formulas = {name: each for name, each in graph.items() if isinstance(each, Formula)}
    loop = Loop(formulas | {"rank": Formula.of(entrance_rule.rank)}, ["rank"], entry_options)
    return loop, loop.pack(entry_options)


@graph.quantity(*_ENTRANCE)
def best_entrance(
    entrances: tuple[WallSegments, Array],
    entrance_rule: Entrances,
    entrance_ranking: tuple[Loop, Packed],
    antenna: Antenna,
    receiver_lines: Lines,
) -> Array:
    """Each receiver's entrance of least rank; NaN where its building has none."""
    (segments, lit), (loop, packed), lines = entrances, entrance_ranking, receiver_lines
    found = np.full((len(_ENTRANCE), lines.through.size), np.nan, np.float32)
    first, last = (np.searchsorted(segments.building, lines.through, side) for side in ("left", "right"))
    served = np.flatnonzero(last > first)
    for receivers in filter(len, np.array_split(served, 1 + (last - first).sum() // _MAX_PAIRS)):
        run, place = expand_runs((last - first)[receivers])
        receiver, entrance = receivers[run], first[receivers][run] + place
        ways, point_m = segments.pick(entrance), np.column_stack([lines.east_m[receiver], lines.north_m[receiver]])
        start_m = ways.start_m - antenna[:2]
        along_m = np.clip(((point_m - start_m) * ways.heading).sum(axis=1), 0, ways.length_m)
        along_m = ways.length_m / 2 if entrance_rule.where == "centres of openings" else along_m
        entry_m = start_m + along_m[:, None] * ways.heading
        columns = np.array([*entry_m.T, *ways.normal.T, lit[entrance], *point_m.T, lines.rise_m[receiver]], np.float32)
        pairs = dict(zip((*_ENTRANCE, "east_m", "north_m", "rise_m"), columns, strict=True))
        rank = np.nan_to_num(loop(packed, pairs, run.size)["rank"]) + (entrance_rule.must_be_lit * 1e4) * ~lit[entrance]
        wins = np.flatnonzero(rank == np.minimum.reduceat(rank, np.flatnonzero(place == 0))[run])[::-1]
        found[:, receiver[wins]] = columns[: len(_ENTRANCE), wins]
    return found


@graph.quantity()
def transmission_db(
    culled: CulledBuildings,
    receiver_lines: Lines,
    receivers: Receivers,
    own_buildings: tuple[int, ...],
    entry_options: Mapping[str, Any],
) -> Array:
    """The loss along the straight line at outer walls and inside buildings."""
    fabric = entry_options["eps_r"], entry_options["alpha_db_per_m"]
    return crossings.transmission_db(culled, receiver_lines, receivers.patch, own_buildings, *fabric)


graph["inward_east_m"] = Formula(minus, ("east_m", "entry_east_m"))
graph["inward_north_m"] = Formula(minus, ("north_m", "entry_north_m"))
graph["window_depth_m"] = Formula.of(given_or, value="entrance_depth_m", default="indoor_depth_m")
graph["lit_sides"] = Quantity(np.take, ("lit_sides_by_building", "entered_building"))
