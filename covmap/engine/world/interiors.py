"""What a scene knows of each building, of its doors and windows, and of the walls inside it."""

import numpy as np
import pandas as pd
import shapely

from covmap._jit import Array
from covmap._jit.translate import as_number
from covmap.engine.world.entrances import WallSegments, place_openings
from covmap.engine.world.landscape import Landscape
from covmap.errors import InputError, unknown
from covmap.geometry.grid import Bounds
from covmap.geometry.plan_walls import as_building_walls
from covmap.geometry.walls import BuildingWalls
from covmap.models.arguments import words_of


def by_building(scene: Landscape) -> dict[str, Array]:
    """The quantities that a receiver takes from its building. The last entry of each is for the open air."""
    job, keys = scene.job, scene.job.study.buildings
    if scene.footprints is None or job.buildings is None or keys is None:
        return {}
    columns = {"building_height_m": scene.footprints.height_m, "guessed_building": scene.has_default_height}
    if any(each.indoor and "footprint_m2" in each.indoor.inputs.values() for each in job.transmitters):
        columns["footprint_m2"] = shapely.area(scene.footprints.shapes)
    models = {each.indoor.model.name: each.indoor.model for each in job.transmitters if each.indoor}.values()
    if keys.wall_loss_field:
        text = _column(scene, "wall_loss_field", keys.wall_loss_field)
        loss_db = pd.to_numeric(text.str.replace(",", "."), errors="coerce")
        if len(wrong := text[(text != "") & ~loss_db.between(0, 200)]):
            raise InputError(
                f"{job.buildings.name}: {keys.wall_loss_field} must be a loss in dB, not '{wrong.iloc[0]}'."
            )
        if not all({"we_db", "wall_db"} & model.options.keys() for model in models):
            job.warn("buildings.wall_loss_field is not used: the indoor model has no wall loss of its own to replace.")
        columns["building_wall_db"] = loss_db.to_numpy(float, na_value=np.nan)
    if keys.class_field:
        text = _column(scene, "class_field", keys.class_field).str.lower()
        for model in models:
            if model.kind != "entry" or "building" not in model.options:
                job.warn(f"buildings.class_field is not used: {model.name} has no classes of building.")
            elif strange := sorted(set(text) - {"", *(words := words_of(model.options["building"]))}):
                raise InputError(
                    f"{job.buildings.name}: {keys.class_field}: {unknown(f'{model.name} class', strange[0], words)}"
                )
        columns["building_class"] = np.array([as_number(word or np.nan) for word in text])
    outdoors = {"building_height_m": 0, "guessed_building": 0}
    return {name: np.append(values, outdoors.get(name, np.nan)).astype(np.float32) for name, values in columns.items()}


def _column(scene: Landscape, key: str, name: str) -> pd.Series:
    """As text, for each footprint."""
    assert scene.job.buildings is not None
    attributes = scene.job.buildings.attributes
    written = {str(column).lower(): column for column in attributes.columns}
    if name.lower() not in written:
        raise InputError(f"{scene.job.buildings.name}: buildings.{key}: {unknown('column', name, written)}")
    cells = attributes[written[name.lower()]].iloc[scene.source_rows]
    return cells.astype(str).where(cells.notna(), "").str.strip()


def openings_of(scene: Landscape, window: Bounds) -> WallSegments | None:
    """Those of the buildings that meet ``window``."""
    drawing = scene.job.openings
    if drawing is None or scene.town is None or scene.footprints is None:
        return None
    meeting = scene.footprints.shapes[shapely.intersects(scene.footprints.shapes, shapely.box(*window).buffer(1))]
    near = np.flatnonzero(
        shapely.dwithin(drawing.shapes, shapely.box(*shapely.total_bounds([*meeting, shapely.box(*window)])), 5)
    )
    return place_openings(scene.town, drawing.shapes[near], [drawing.places[k] for k in near])


def plan_towns(scene: Landscape, storey_height_m: float) -> list[BuildingWalls]:
    """The walls of each of the floor plan's materials, on all its floors."""
    if (plan := scene.job.plan) is None:
        return []
    ends, kind = (np.concatenate(column) for column in zip(*plan.walls.values(), strict=True))
    floor = np.repeat(list(plan.walls), [len(each.kind) for each in plan.walls.values()])
    base_m = (
        scene.ground_m(ends[..., 0].flatten(), ends[..., 1].flatten()).reshape(-1, 2) + storey_height_m * floor[:, None]
    )
    return [as_building_walls(ends[kind == k], base_m[kind == k], storey_height_m) for k in range(len(plan.materials))]
