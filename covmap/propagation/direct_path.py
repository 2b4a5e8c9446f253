"""What lies on the straight line from a mast to each receiver: LOS, walls and roofs."""

from functools import partial

import numpy as np

from covmap._jit import Array, OneOrEach, kernel
from covmap._jit.simd import empty_rows
from covmap.geometry.crossings import storey_walls_crossed
from covmap.geometry.culling import Antenna, CulledBuildings, cull_buildings
from covmap.geometry.fan import Fan, RayPositions, place, spread, widest_spacing_m
from covmap.geometry.grid import Bounds, widen
from covmap.geometry.los import Lines, is_nlos, walls_crossed
from covmap.geometry.roofs import FIELDS, Roofs, read_fields, trace_roofs
from covmap.geometry.under_roofs import length_under_roofs_m
from covmap.geometry.walls import NO_BUILDING, BuildingWalls
from covmap.graph.quantities import Graph, Lazy, Quantity
from covmap.models.corners import max_through_m
from covmap.scene.interiors import FloorWalls, walls_by_material
from covmap.scene.receivers import Receivers, of_some

DIRECT_PATH_QUANTITIES = graph = Graph()

# Once for a mast and a tile


@graph.quantity()
def target(receivers: Receivers, chunks: list[slice]) -> Bounds:
    """The bounds of the receivers in reach."""
    boxes = np.vstack([receivers.block_boxes[receivers.blocks_of(chunk)] for chunk in chunks])
    return (*boxes[:, :2].min(axis=0), *boxes[:, 2:].max(axis=0))


@graph.quantity()
def farthest_m(target: Bounds, antenna: Antenna) -> float:
    """The greatest distance east, west, north or south from the mast to a receiver."""
    return float(np.abs(np.array(target) - antenna[:2] * 2).max())


@graph.quantity()
def culled(
    buildings: BuildingWalls, antenna: Antenna, target: Bounds, farthest_m: float, resolution_m: float
) -> CulledBuildings:
    return cull_buildings(buildings, antenna, widen(target, widest_spacing_m(farthest_m, resolution_m)))


@graph.quantity()
def fan(receivers: Receivers, chunks: list[slice], antenna: Antenna, farthest_m: float, resolution_m: float) -> Fan:
    if receivers.patch == 1:  # scattered points
        boxes = np.vstack([np.column_stack([receivers.x_m[chunk], receivers.y_m[chunk]] * 2) for chunk in chunks])
    else:
        boxes = np.vstack([receivers.block_boxes[receivers.blocks_of(chunk)] for chunk in chunks])
    return spread((boxes - antenna[:2] * 2).astype(np.float32), farthest_m, resolution_m)


@graph.quantity()
def roofs(culled: CulledBuildings, fan: Fan, own_buildings: tuple[int, ...], has_default_height: Array) -> Roofs:
    ignored = (culled.building == np.array(own_buildings, np.int32)[:, None]).any(axis=0)
    return trace_roofs(culled, fan, ignored, has_default_height.take(culled.building))


@graph.quantity()
def culled_plan_walls(
    plan_walls_by_material: list[BuildingWalls], antenna: Antenna, target: Bounds
) -> list[CulledBuildings]:
    return [cull_buildings(walls, antenna, target) for walls in plan_walls_by_material]


# For a chunk of the receivers


@graph.quantity("east_m", "north_m")
def offsets_m(receivers: Receivers, chunk: slice, antenna: Antenna) -> tuple[Array, Array]:
    """Each receiver's position east and north of the mast."""
    east_m, north_m = empty_rows(2, chunk.stop - chunk.start)[:, : chunk.stop - chunk.start]
    _subtract(receivers.x_m[chunk], receivers.y_m[chunk], antenna.x_m, antenna.y_m, east_m, north_m)
    return east_m, north_m


@graph.quantity(*FIELDS)
def roofs_on_path(roofs: Roofs, ray_positions: RayPositions, footprint: Array, chunk: slice) -> list[Array]:
    return read_fields(roofs, ray_positions, footprint[chunk])


@graph.quantity()
def entered_building(building: Array, chunk: slice, enclosing_building: int) -> Array:
    """The building that each path must enter, which excludes one that the mast is in too."""
    if enclosing_building == NO_BUILDING:
        return building[chunk]
    return np.where(building[chunk] == enclosing_building, np.int32(NO_BUILDING), building[chunk])


@graph.quantity()
def entered(indoors: Array, chunk: slice, enclosing_building: int, entered_building: Lazy[Array]) -> Array:
    return indoors[chunk] if enclosing_building == NO_BUILDING else (entered_building() >= 0).astype(np.float32)


@graph.quantity()
def reference_lines(
    east_m: Array,
    north_m: Array,
    elevation_m: Array,
    chunk: slice,
    entered_building: Array,
    antenna: Antenna,
    tx_height_m: float,
    receiver_height_m: OneOrEach,
    reference_height_m: OneOrEach,
) -> Lines:
    """The lines to the points that the outdoor model is asked about, which indoors are at the reference height."""
    rise_m = np.empty(east_m.size, np.float32)
    heights_m = [np.float32(of_some(each, chunk) - tx_height_m) for each in (receiver_height_m, reference_height_m)]
    if isinstance(receiver_height_m, np.ndarray):
        rise_m = (elevation_m[chunk] - np.float32(antenna.ground_m)) + np.where(entered_building < 0, *heights_m)
    else:
        _rise(elevation_m[chunk], np.float32(antenna.ground_m), entered_building, *heights_m, rise_m)
    return Lines(east_m, north_m, rise_m, entered_building)


@graph.quantity()
def nlos(culled: CulledBuildings, reference_lines: Lines, receivers: Receivers) -> Array:
    """Above 0 where a building other than the receiver's own cuts the line."""
    return is_nlos(culled, reference_lines, receivers.patch)


@graph.quantity()
def drawn_building(floor_plan: FloorWalls | None, enclosing_building: int) -> int:
    """The building whose walls a floor plan gives, so that its footprint's do not count."""
    return enclosing_building if floor_plan else NO_BUILDING


@graph.quantity()
def walls_on_path(culled: CulledBuildings, receiver_lines: Lines, receivers: Receivers, drawn_building: int) -> Array:
    lines = receiver_lines._replace(through=np.full_like(receiver_lines.through, drawn_building))
    return walls_crossed(culled, lines, receivers.patch)


@graph.quantity()
def under_roofs_m(
    culled: CulledBuildings,
    reference_lines: Lines,
    own_buildings: tuple[int, ...],
    drawn_building: int,
    mast_floor: float,
    max_through_m: float,
) -> Array:
    """The length of each line inside buildings, up to ``max_through_m`` for a site outdoors."""
    max_m = max_through_m if np.isnan(mast_floor) else np.inf
    return length_under_roofs_m(culled, reference_lines, own_buildings, drawn_building, max_m)


def plan_walls_crossed(material: int) -> Quantity:
    """The number of a floor plan's walls of one material that each line passes through."""
    return Quantity.of(partial(_plan_walls_crossed, material))


def _plan_walls_crossed(
    material: int,
    culled_plan_walls: list[CulledBuildings],
    receiver_lines: Lines,
    receivers: Receivers,
    storey_height_m: float,
) -> Array:
    return storey_walls_crossed(culled_plan_walls[material], receiver_lines, receivers.patch, storey_height_m)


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


graph["plan_walls_by_material"] = Quantity.of(walls_by_material)
graph["obstructed_m"] = "under_roofs_m"  # NaN in a study with no footprints
graph["ray_positions"] = Quantity.of(place)
graph["receiver_lines"] = Quantity.of(reference_lines, reference_height_m="receiver_height_m")
graph["max_through_m"] = Quantity.of(max_through_m, options="outdoor_options")
