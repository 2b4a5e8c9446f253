"""A study's floor plan: read, checked, and turned into walls by material."""

from typing import NamedTuple

import numpy as np
import pyproj
import shapely

from covmap._jit import Array
from covmap.errors import ErrorCollector, InputError, listing, unknown
from covmap.geometry import plan_walls
from covmap.geometry.plan_walls import Segments
from covmap.io.crs import LOCAL
from covmap.io.floor_plans import Drawing, read_drawing
from covmap.models.indoor import DOORWAY, NAMES
from covmap.scene.floor_plan import FloorWalls, wall_loss_db
from covmap.study.inputs import FloorPlan

_MAX_CORNERS = 500_000
_WIDEST_M, _NARROWEST_M = 5000.0, 0.5


class FloorPlanFile(NamedTuple):
    """The walls as drawn, labelled with their materials. ``crs`` and ``boxes`` help to choose the grid."""

    keys: FloorPlan
    drawings: list[Drawing]
    crs: pyproj.CRS
    boxes: Array

    def walls_in(self, crs: pyproj.CRS) -> FloorWalls:
        shapes = np.concatenate([drawing.in_crs(self.crs, crs) for drawing in self.drawings])
        label, floor = (np.concatenate([getattr(each, name) for each in self.drawings]) for name in ("label", "floor"))
        west, south, east, north = bounds = tuple(map(float, shapely.total_bounds(shapes)))
        if not _NARROWEST_M <= max(east - west, north - south) <= _WIDEST_M:
            raise InputError(
                f"{self.drawings[0].name}: the plan measures {east - west:,.4g} x {north - south:,.4g} m. "
                "Check floor_plan.units and floor_plan.crs."
            )
        # A doorway takes its place from any wall, and a wall from a weaker one.
        materials = [
            DOORWAY,
            *sorted(set(label) - {DOORWAY}, key=lambda name: (-wall_loss_db(name, 2000, self.keys.materials), name)),
        ]
        kind, walls, outlines = np.array([materials.index(name) for name in label]), {}, {}
        for number in map(int, np.unique(floor)):
            drawn = plan_walls.segments_of(shapes[floor == number], kind[floor == number])
            merged = plan_walls.merge_faces(drawn, self.keys.wall_thickness_m)
            walls[number] = Segments(merged.ends[merged.kind > 0], merged.kind[merged.kind > 0] - 1)
            outlines[number] = plan_walls.outline(merged) if number else None
        return FloorWalls(materials[1:], self.keys.materials, walls, outlines, bounds)  # type: ignore[arg-type]


def open_plan(keys: FloorPlan, grid_crs: pyproj.CRS | None) -> FloorPlanFile:
    errors, drawings = ErrorCollector(), []
    for floor, source in keys.path.items():
        with errors.gather():
            drawing = _with_materials(read_drawing(source, keys.material_field, keys.units), keys)
            drawings.append(drawing._replace(floor=np.nan_to_num(drawing.floor, nan=floor)))
    errors.raise_any()
    crs = keys.crs or (LOCAL if grid_crs is LOCAL else drawings[0].crs) or grid_crs or LOCAL
    if keys.crs is None and any(each.crs != drawings[0].crs for each in drawings):
        raise InputError(
            f"{drawings[0].name}: the floors' files are not all in one CRS. Convert them, or set floor_plan.crs."
        )
    return FloorPlanFile(keys, drawings, crs, shapely.bounds(np.concatenate([each.shapes for each in drawings])))


def _with_materials(drawing: Drawing, keys: FloorPlan) -> Drawing:
    known, errors = list(dict.fromkeys([*NAMES, *keys.materials])), ErrorCollector()
    keep = (shapely.get_dimensions(drawing.shapes) > 0) & ~shapely.is_empty(drawing.shapes)
    present = sorted(set(drawing.label[keep]))
    if keys.layers:
        keep &= np.isin(drawing.label, list(keys.layers))
        for name in keys.layers.keys() - present if len(keys.path) == 1 else ():
            errors.add(f"{drawing.name}: floor_plan.layers: {unknown('layer', name, present)}")
    elif drawing.name.lower().endswith(".dxf") and not set(present) <= set(known):
        raise InputError(
            f"{drawing.name}: say which layers are walls, as floor_plan.layers: {{wall: brick}}. "
            f"It has: {listing(present, 60)}."
        )
    label = np.array(
        [(keys.layers.get(name, name) or keys.default_material or "").lower() for name in drawing.label], object
    )
    for name in sorted(set(label[keep]) - set(known)):
        problem = (
            f"{unknown('material', name, known)} Or define it in floor_plan.materials."
            if name
            else "has no material. Give it one, or set floor_plan.default_material."
        )
        errors.add(f"{drawing.places[np.flatnonzero(keep & (label == name))[0]]}: {problem}")
    if shapely.get_num_coordinates(drawing.shapes[keep]).sum() > _MAX_CORNERS:
        errors.add(f"{drawing.name}: its walls have more than {_MAX_CORNERS:,} corners. Leave out all but the walls.")
    if not keep.any():
        errors.add(f"{drawing.name}: has no walls. They must be lines, or the outlines of polygons.")
    errors.raise_any()
    return drawing._replace(shapes=drawing.shapes[keep], label=label[keep], floor=drawing.floor[keep])
