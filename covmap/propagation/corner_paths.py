"""The solver for paths round corners: one search for each transmitter, then the best final segment to each receiver.

The search sees every wall within its reach, so a path does not depend on the map's bounds.
"""

from collections.abc import Mapping
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from covmap._jit import Array, f32
from covmap.geometry.corner_paths import NO_ARRIVAL, Routes, corner_of, find_routes, sharpest_turns, turns_deg
from covmap.geometry.crossings import storey_walls_crossed
from covmap.geometry.culling import cull_buildings
from covmap.geometry.dem import Dem, elevation_at
from covmap.geometry.final_segments import route_ends
from covmap.geometry.grid import widen
from covmap.geometry.los import Lines, is_nlos
from covmap.geometry.obstacles import build_obstacles, footprint_barriers, plan_barriers
from covmap.geometry.walls import NO_BUILDING, BuildingWalls
from covmap.graph.quantities import Graph, Lazy
from covmap.models.arguments import parameters_of
from covmap.models.corners import ROUTE_REACH_M
from covmap.models.registry import Routing
from covmap.scene.interiors import FloorWalls
from covmap.scene.receivers import Receivers
from covmap.scene.scene import Mast

CORNER_PATH_QUANTITIES = graph = Graph()
_PATH_HEIGHT_M = 2.0


class PathTree:
    """Every path from one transmitter to the corners in its reach."""

    def __init__(self, routes: Routes, rule: Routing) -> None:
        self.routes, self.rule = routes, rule
        self.nbytes = sum(part.nbytes for part in (*routes, *routes.obstacles) if isinstance(part, np.ndarray))

    @cached_property
    def sharpest_turns(self) -> tuple[Array, Array]:
        return sharpest_turns(self.routes)


class CornerPaths(NamedTuple):
    """The final segments to the receivers that a path reaches."""

    tree: PathTree

    reached: Array
    arrival: Array
    east_m: Array
    north_m: Array
    wall_db: Array

    def corners_m(self, k: int) -> Array:
        """The corners of the path to the k-th reached receiver, east and north of the mast."""
        chain = [self.arrival[k]]
        while (parent := self.tree.routes.arrivals[chain[-1]]["parent"]) != NO_ARRIVAL:
            chain.append(parent)
        return corner_of(self.tree.routes, np.array(chain[::-1]))

    def last_turns(self) -> tuple[Array, Array, Array]:
        """The arrival at each last corner, the turn there in degrees, and the final segment's length in metres."""
        before, corner_m = self.tree.routes.arrivals[self.arrival], corner_of(self.tree.routes, self.arrival)
        segment = self.east_m - corner_m[:, 0], self.north_m - corner_m[:, 1]
        return before, turns_deg(before, *segment), np.hypot(*segment)


@graph.quantity(margin_m=ROUTE_REACH_M)
def path_tree(
    buildings: BuildingWalls | None,
    dem: Dem | None,
    floor_plan: FloorWalls | None,
    plan_walls_by_material: list[BuildingWalls],
    storey_height_m: float,
    mast: Mast,
    mast_floor: float,
    frequency_mhz: float,
    routing: Routing,
    outdoor_options: Mapping[str, Any],
) -> PathTree | None:
    """None if there is no corner. A site on a floor of a plan has that floor's walls in place of its building's."""
    antenna, parts = mast.antenna, []
    floor = int(mast_floor) if floor_plan and not np.isnan(mast_floor) else None
    passable = NO_BUILDING if floor is None else mast.enclosing_building
    losses_db = floor_plan.losses_db(frequency_mhz) if floor_plan and floor is not None else []
    if buildings is not None:
        parts.append(footprint_barriers(buildings, *antenna[:2], ROUTE_REACH_M, passable))
    if floor_plan and floor in floor_plan.walls and len((drawn := floor_plan.walls[floor]).kind):
        parts.append(plan_barriers(drawn.ends - antenna[:2], np.take(losses_db, drawn.kind)))
    if not parts or (obstacles := build_obstacles(*parts)) is None:
        return None

    # The loss on the straight line to each corner. A footprint blocks it; a plan's walls only attenuate it.
    (east_m, north_m), patch = obstacles.corners[:, :2].T.copy(), 4
    ground_m = elevation_at(dem, east_m + np.float64(antenna.x_m), north_m + np.float64(antenna.y_m))
    height_m = _PATH_HEIGHT_M if floor is None else (floor + 0.5) * storey_height_m
    rise_m = np.nan_to_num(ground_m - f32(antenna.ground_m)) + f32(height_m - mast.height_m)
    lines = Lines(east_m, north_m, rise_m, np.full(east_m.size, passable, np.int32))
    reach = widen((antenna.x_m, antenna.y_m, antenna.x_m, antenna.y_m), ROUTE_REACH_M)
    start_db = np.where(np.hypot(east_m, north_m) < ROUTE_REACH_M, 0, np.inf)
    if buildings is not None:
        start_db[is_nlos(cull_buildings(buildings, antenna, reach), lines, patch) > 0] = np.inf
    for walls, wall_db in zip(plan_walls_by_material, losses_db, strict=False):
        start_db += wall_db * storey_walls_crossed(cull_buildings(walls, antenna, reach), lines, patch, storey_height_m)

    known = {**outdoor_options, "frequency_mhz": frequency_mhz}
    settings = routing.settings(**{name: known[name] for name in parameters_of(routing.settings) if name in known})
    count = buildings.height_m.size if buildings else 0
    return PathTree(find_routes(obstacles, start_db, routing, settings, count), routing)


@graph.quantity()
def corner_paths(
    path_tree: Lazy[PathTree | None],
    nlos: Lazy[Array],
    buildings: BuildingWalls | None,
    receivers: Receivers,
    east_m: Array,
    north_m: Array,
    entered_building: Array,
    mast_floor: float,
    receiver_height_m: float,
    storey_height_m: float,
) -> CornerPaths | None:
    """The paths to the NLOS receivers in reach; for a site indoors, to all those on its floor."""
    wanted = east_m * east_m + north_m * north_m < f32(ROUTE_REACH_M**2)
    if not np.isnan(mast_floor):
        wanted &= mast_floor == receiver_height_m // storey_height_m
    elif buildings is not None and wanted.any():
        wanted &= nlos() > 0
    if not wanted.any() or (tree := path_tree()) is None:
        return None
    ends = route_ends(tree.routes, tree.rule, east_m, north_m, entered_building, wanted, receivers.patch)
    reached = np.flatnonzero(ends.loss_db < np.inf)
    return CornerPaths(tree, reached, *(each[reached] for each in (ends.arrival, east_m, north_m, ends.wall_db)))


@graph.quantity("route_m", "route_first", "route_second", "route_walls_db")
def route_values(corner_paths: CornerPaths | None, east_m: Array) -> Array:
    """Each path's length, the two numbers that the model's rule carries, and its wall loss. NaN with no path."""
    values = np.full((4, east_m.size), np.nan, f32)
    if corner_paths:
        (before, turn_deg, leg_m), tree = corner_paths.last_turns(), corner_paths.tree
        carried = tree.rule.extend(before["first"], before["second"], turn_deg, leg_m, *tree.routes.settings)
        values[:, corner_paths.reached] = (
            before["length_m"] + leg_m,
            *carried,
            before["walls_db"] + corner_paths.wall_db,
        )
    return values


@graph.quantity()
def route_to_corner_m(corner_paths: CornerPaths | None, east_m: Array) -> Array:
    """The distance along each path to its sharpest turn. NaN with no path."""
    along_m = np.full(east_m.size, np.nan, f32)
    if corner_paths:
        before, turn_deg, _ = corner_paths.last_turns()
        sharpest_deg, earlier_m = (each[corner_paths.arrival] for each in corner_paths.tree.sharpest_turns)
        along_m[corner_paths.reached] = np.where(turn_deg >= sharpest_deg, before["length_m"], earlier_m)
    return along_m
