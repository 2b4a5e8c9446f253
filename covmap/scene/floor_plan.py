"""A floor plan's walls, by floor and by material."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import shapely

from covmap._jit import Array
from covmap.geometry.dem import Dem, elevation_at
from covmap.geometry.grid import Bounds
from covmap.geometry.plan_walls import Segments, as_building_walls
from covmap.geometry.walls import BuildingWalls
from covmap.models.indoor import material_loss_db


class FloorWalls(NamedTuple):
    """Each floor's walls, whose kind is an index into ``materials``; and its outline, where the walls enclose one."""

    materials: list[str]
    given_losses_db: dict[str, float]  # the study's own, by material
    walls: dict[int, Segments]
    outlines: dict[int, shapely.Geometry | None]
    bounds: Bounds

    def losses_db(self, frequency_mhz: float) -> list[float]:
        """The loss of one wall of each material."""
        return [wall_loss_db(name, frequency_mhz, self.given_losses_db) for name in self.materials]

    def holds(self, floor: int, x_m: Array, y_m: Array) -> Array | None:
        """Whether each point is within a floor's outline; None if the floor has none."""
        outline = self.outlines.get(floor)
        return None if outline is None else shapely.intersects_xy(outline, x_m, y_m)


def wall_loss_db(material: str, frequency_mhz: float, given_losses_db: Mapping[str, float]) -> float:
    return given_losses_db[material] if material in given_losses_db else material_loss_db(material, frequency_mhz)


def walls_by_material(floor_plan: FloorWalls | None, dem: Dem | None, storey_height_m: float) -> list[BuildingWalls]:
    """The walls of each material on all floors, in the form that the LOS kernels take."""
    if floor_plan is None:
        return []
    ends, kind = (np.concatenate(column) for column in zip(*floor_plan.walls.values(), strict=True))
    floor = np.repeat(list(floor_plan.walls), [len(each.kind) for each in floor_plan.walls.values()])
    ground_m = elevation_at(dem, ends[..., 0].flatten(), ends[..., 1].flatten()).reshape(-1, 2)
    base_m = ground_m + storey_height_m * floor[:, None]
    return [
        as_building_walls(ends[kind == k], base_m[kind == k], storey_height_m) for k in range(len(floor_plan.materials))
    ]
