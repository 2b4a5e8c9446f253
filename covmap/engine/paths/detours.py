"""Routes round corners, from a station to receivers.

One search serves a mast's whole reach, and sees every wall in it. So a route does not depend on the map's bounds.
"""

from collections.abc import Callable, Hashable
from typing import NamedTuple

import numpy as np

from covmap._jit import Array, f32
from covmap.engine.lazy import lazy
from covmap.engine.setup.stations import Transmitter
from covmap.engine.world.receivers import Receivers
from covmap.engine.world.scene import Mast, Scene
from covmap.geometry import corner_paths as routes
from covmap.geometry import final_segments as last_legs
from covmap.geometry import los as sight
from covmap.geometry import obstacles
from covmap.geometry.crossings import storey_walls_crossed
from covmap.geometry.culling import cull_buildings
from covmap.geometry.grid import gap_m, widen
from covmap.geometry.walls import NO_BUILDING
from covmap.models.arguments import parameters_of
from covmap.models.corners import ROUTE_REACH_M

# All are NaN where there is no route. The first and second are the two numbers of the model's own rule.
MEASURED = ("route_m", "route_first", "route_second", "route_walls_db", "route_to_corner_m")
_ROUTE_HEIGHT_M = 2.0


class Search:
    """Every route from one station."""

    def __init__(self, found: routes.Routes, rule: routes.Rule) -> None:
        self.routes, self.rule = found, rule
        self.nbytes = sum(part.nbytes for part in (*found, *found.obstacles) if isinstance(part, np.ndarray))

    @lazy
    def sharpest_turns(self) -> tuple[Array, Array]:
        return routes.sharpest_turns(self.routes)


class Detour(NamedTuple):
    """The last legs to those of ``size`` receivers that have a route."""

    search: Search | None
    size: int
    reached: Array
    arrival: Array
    east_m: Array
    north_m: Array
    wall_db: Array

    def corners_m(self, k: int) -> Array:
        """Those of the route to the k-th reached receiver, east and north of the mast."""
        assert self.search is not None
        chain = [self.arrival[k]]
        while (parent := self.search.routes.arrivals[chain[-1]]["parent"]) != routes.NO_ARRIVAL:
            chain.append(parent)
        return routes.corner_of(self.search.routes, np.array(chain[::-1]))


def find(
    mast: Mast,
    transmitter: Transmitter,
    receivers: Receivers,
    east_m: Array,
    north_m: Array,
    entered: Array,
    hidden: Callable[[], Array | bool],
) -> Detour:
    """``hidden`` tells which receivers lack a line of sight."""
    scene, size = receivers.scene, east_m.size
    wanted = east_m * east_m + north_m * north_m < f32(ROUTE_REACH_M**2)
    wanted &= wanted.any() and hidden()
    on_its_floor = transmitter.floor in (None, receivers.height_m // scene.storey_height_m)
    if not (on_its_floor and wanted.any()) or (search := _search(receivers, mast, transmitter)) is None:
        return Detour(None, size, *[np.zeros(0, int)] * 5)
    ends = last_legs.route_ends(search.routes, search.rule, east_m, north_m, entered, wanted, receivers.patch)
    reached = np.flatnonzero(ends.loss_db < np.inf)
    return Detour(search, size, reached, *(each[reached] for each in (ends.arrival, east_m, north_m, ends.wall_db)))


def measure(detour: Detour, name: str) -> dict[str, Array]:
    """``name``, and whatever else of `MEASURED` comes at no further cost."""
    names = MEASURED if name == MEASURED[-1] else MEASURED[:-1]
    values = np.full((len(names), detour.size), np.nan, f32)
    if (search := detour.search) is not None:
        before, corner_m = search.routes.arrivals[detour.arrival], routes.corner_of(search.routes, detour.arrival)
        leg = detour.east_m - corner_m[:, 0], detour.north_m - corner_m[:, 1]
        leg_m, turn_deg = np.hypot(*leg), routes.turns_deg(before, *leg)
        carried = search.rule.extend(before["first"], before["second"], turn_deg, leg_m, *search.routes.settings)
        found = [before["length_m"] + leg_m, *carried, before["walls_db"] + detour.wall_db]
        if len(names) > len(found):
            sharpest_deg, along_m = (each[detour.arrival] for each in search.sharpest_turns)
            found.append(np.where(turn_deg >= sharpest_deg, before["length_m"], along_m))
        values[:, detour.reached] = found
    return dict(zip(names, values, strict=True))


def _search(receivers: Receivers, mast: Mast, transmitter: Transmitter) -> Search | None:
    """Rather than wait for another thread's search, make those that these receivers will need next."""
    scene, shelf = receivers.scene, receivers.scene.routes
    key, make = _order(scene, mast, transmitter)
    for other in scene.masts:
        if not shelf.is_being_made(key):
            break
        is_near = gap_m(receivers.block_boxes, *other.antenna[:2]).min() < min(other.radius_m, ROUTE_REACH_M)
        if is_near and other.transmitters[0].outdoor.follows_routes:
            next_key, make_next = _order(scene, other, other.transmitters[0])
            if next_key not in shelf:
                shelf.get(next_key, make_next)
    return shelf.get(key, make)


def _order(scene: Scene, mast: Mast, transmitter: Transmitter) -> tuple[Hashable, Callable[[], Search | None]]:
    """All that a station's search depends on besides the scene, and how to make it."""
    routing, plan, frequency_mhz = transmitter.outdoor.model.routing, scene.job.plan, transmitter.site.frequency_mhz
    assert routing is not None
    known = transmitter.outdoor.options | {"frequency_mhz": frequency_mhz}
    settings = routing.settings(**{name: known[name] for name in parameters_of(routing.settings) if name in known})
    rule = routes.Rule(routing.extend, routing.loss_db)
    floor = transmitter.floor if plan else None
    losses_db = (
        tuple(plan.loss_db(name, frequency_mhz) for name in plan.materials) if plan and floor is not None else ()
    )

    def make() -> Search | None:
        walls = _maze(scene, mast, floor, losses_db)
        if walls is None:
            return None
        start_db = _straight_loss_db(scene, mast, walls.corners[:, :2], floor, losses_db)
        return Search(routes.find_routes(walls, start_db, rule, settings, scene.has_default_height.size), rule)

    return (mast.antenna, transmitter.floor, rule, settings, losses_db), make


def _maze(scene: Scene, mast: Mast, floor: int | None, losses_db: tuple[float, ...]) -> obstacles.Obstacles | None:
    """A site on a ``floor`` of a plan has that floor's walls in place of its own building's."""
    parts, place, plan = [], mast.antenna[:2], scene.job.plan
    if scene.town is not None:
        passable = NO_BUILDING if floor is None else mast.shelter
        parts.append(obstacles.footprint_barriers(scene.town, *place, ROUTE_REACH_M, passable))
    if plan and floor is not None and floor in plan.walls and len(plan.walls[floor].kind):
        parts.append(
            obstacles.plan_barriers(plan.walls[floor].ends - place, np.take(losses_db, plan.walls[floor].kind))
        )
    return obstacles.build_obstacles(*parts) if parts else None


def _straight_loss_db(
    scene: Scene, mast: Mast, corners_m: Array, floor: int | None, losses_db: tuple[float, ...]
) -> Array:
    """To each corner, at the height of the routes. A footprint shuts the line; a plan's walls only weaken it."""
    antenna, (east_m, north_m), patch = mast.antenna, corners_m.T.copy(), 4
    ground_m = scene.ground_m(east_m + np.float64(antenna.x_m), north_m + np.float64(antenna.y_m))
    height_m = _ROUTE_HEIGHT_M if floor is None else (floor + 0.5) * scene.storey_height_m
    rise_m = np.nan_to_num(ground_m - f32(antenna.ground_m)) + f32(height_m - mast.height_m)
    through = np.full(east_m.size, NO_BUILDING if floor is None else mast.shelter, np.int32)
    lines = sight.Lines(east_m, north_m, rise_m, through)
    reach = widen((antenna.x_m, antenna.y_m, antenna.x_m, antenna.y_m), ROUTE_REACH_M)
    loss_db = np.where(np.hypot(east_m, north_m) < ROUTE_REACH_M, 0, np.inf)
    if scene.town is not None:
        loss_db[sight.is_nlos(cull_buildings(scene.town, antenna, reach), lines, patch) > 0] = np.inf
    for town, wall_db in zip(scene.plan_towns, losses_db, strict=False):
        loss_db += wall_db * storey_walls_crossed(
            cull_buildings(town, antenna, reach), lines, patch, scene.storey_height_m
        )
    return loss_db
