"""Wires a study's inputs and pins into the graph of quantities."""

from pathlib import Path
from typing import Any

from numpy import nan

from covmap._jit.fuse import Formula, Loop
from covmap.engine import quantities
from covmap.engine.paths import land
from covmap.engine.paths.outage import outage_step
from covmap.engine.world import entrances
from covmap.engine.world.scene import Scene
from covmap.geometry.roofs import FIELDS as ROOF_FIELDS
from covmap.models.basic import given_or
from covmap.models.diffraction import NO_OBSTRUCTION

# The quantities that each key under `geometry` replaces.
_PINNED = {
    "h_roof_m": ("mean_roof_m", "h_roof_m", "measured_nearest_roof_m", "nearest_roof_m"),
    "building_separation_m": ("measured_separation_m", "row_spacing_m", "building_separation_m"),
    "street_width_m": ("wall_to_wall_m", "street_width_m"),
    "street_orientation_deg": ("street_axis_deg",),
    "street_angle_deg": ("path_to_street_deg", "street_angle_deg"),
    "los": ("los", "line_of_sight"),
    "wall_count": ("wall_count", "footprint_walls"),
    "indoor_depth_m": ("indoor_depth_m", "window_depth_m", "entrance_depth_m"),
}
# What is measured where there is nothing to measure.
_NO_TOWN = {
    **dict.fromkeys((*ROOF_FIELDS, "facade_gap_m", "facade_axis_deg"), nan),
    **dict.fromkeys(("guessed_roofs", "guessed_building", "building_height_m", "facade_depth_m"), 0.0),
    **dict.fromkeys(("indoors", "entered", "blocked", "walls_crossed", "under_roofs_m"), 0.0),
}
_NO_TERRAIN = {
    **dict.fromkeys(("ground_m", "roof_ground_m", "hill_shadow_db", "hata_lift_m", "okumura_land_db"), 0.0),
    **dict.fromkeys(("p1546_lift_m", "tx_clearance_deg", "rx_clearance_deg"), nan),
    "obstruction": NO_OBSTRUCTION,
}
_NO_CLUTTER = dict.fromkeys(("clutter_db", "sea_fraction", "okumura_water_db"), 0.0)


class Recipe:
    """How every quantity that needs no model is found: by a step, or as a constant."""

    def __init__(self, scene: Scene) -> None:
        study, self.scene = scene.job.study, scene
        self.steps: dict[str, Formula | str] = quantities.STEPS | land.STEPS | entrances.STEPS
        self.steps["faded_outage"], tables = outage_step(study.fading)
        self.steps["hill_shadow_db"] = f"{study.diffraction.name.replace('-', '_')}_shadow_db"
        self.steps["covered"] = "median_covered" if study.receiver.reliability is None else "reliably_covered"
        self.constants: dict[str, Any] = tables | {
            "receiver_height_m": study.receiver.height_m,
            "reliability": study.receiver.reliability,
            "default_height_m": scene.default_height_m,
            "maps_indoors": study.indoor.name != "none",
            "none_shadow_db": 0.0,
            "ae_km": study.diffraction.ae_km,
            "itu_correction": bool(study.diffraction.itu_correction),
            "storey_height_m": scene.storey_height_m,
        }
        if scene.town is None:
            self.constants |= _NO_TOWN
        if scene.job.plan is None:
            self.constants["plan_walls"] = 0.0
        if scene.ground is None:
            self.constants |= _NO_TERRAIN
        if study.clutter is None:
            self.constants |= _NO_CLUTTER
        else:
            self.constants |= {
                "gamma_db_per_m": study.clutter.woodland_db_per_m or nan,
                "am_db": study.clutter.woodland_most_db or nan,
            }
        for key, pin in study.geometry:
            for name in _PINNED[key] if pin is not None else ():
                if isinstance(pin, Path):  # where the raster has no value, the footprints still speak
                    self.steps[f"unpinned {name}"] = self.steps[name]
                    self.steps[name] = Formula(given_or, (f"pin {key}", f"unpinned {name}"))
                else:
                    self.constants[name] = pin

    def loop(self, outputs: list[str]) -> Loop:
        return Loop(self.steps, outputs, self.constants)

    def constant(self, value: Any) -> str:
        """Add a constant, and return a name for it."""
        self.constants[name := f"constant {len(self.constants)}"] = value
        return name

    def step(self, function: Any, *inputs: str) -> str:
        """Add a step, and return a name for its result."""
        self.steps[name := f"step {len(self.steps)}"] = Formula(function, inputs)
        return name
