"""Wires a study's models and pins into the graph of quantities."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

from numpy import isnan, nan

from covmap._jit import i32
from covmap._jit.fuse import Loop, Step
from covmap.engine.choice import Chosen
from covmap.engine.job import Station
from covmap.engine.quantities import STEPS
from covmap.engine.scene import Scene
from covmap.geometry.roofs import FIELDS as ROOF_FIELDS
from covmap.layers import Flag
from covmap.models.diffraction import NO_OBSTRUCTION
from covmap.models.entry import REFERENCE_HEIGHT_M
from covmap.models.fading import lognormal_outage

# The quantities that each key under `geometry` replaces.
_PINNED = {
    "h_roof_m": ("mean_roof_m", "h_roof_m"),
    "building_separation_m": ("measured_separation_m", "row_spacing_m", "building_separation_m"),
    "street_width_m": ("wall_to_wall_m", "street_width_m"),
    "street_orientation_deg": ("street_axis_deg",),
    "street_angle_deg": ("path_to_street_deg", "street_angle_deg"),
    "los": ("los", "line_of_sight"),
    "wall_count": ("wall_count",),
    "indoor_depth_m": ("indoor_depth_m",),
}
# A model's input, and the measurement that it equals unless it was clamped or stood in for.
_MEASURED = {
    "h_roof_m": "mean_roof_m",
    "building_separation_m": "measured_separation_m",
    "street_width_m": "wall_to_wall_m",
    "street_angle_deg": "path_to_street_deg",
}
_NO_TOWN = (
    dict.fromkeys((*ROOF_FIELDS, "facade_gap_m", "facade_axis_deg"), nan)
    | dict.fromkeys(("built_length_m", "guessed_roofs", "guessed_building", "building_height_m", "facade_depth_m"), 0.0)
    | dict.fromkeys(("indoors", "entered", "blocked", "walls_crossed"), 0.0)
)
_NO_TERRAIN = {"ground_m": 0.0, "obstruction": NO_OBSTRUCTION, "crosses_void": 0.0, "hill_shadow_db": 0.0}


def _pin_or(pin: float, derived: float) -> float:
    return derived if isnan(pin) else pin


def _outside(value: float, low: float, high: float) -> bool:
    return (value < low) | (value > high)


def _differs(used: float, measured: float) -> bool:
    return used != measured


def _both(first: bool, second: bool) -> bool:
    return (first != 0.0) & (second != 0.0)


def _with_flag(flags: float, condition: bool, bit: float) -> int:
    return i32(i32(flags) | i32(bit if condition else 0.0))


def _sum(first: float, second: float) -> float:
    return first + second


class Recipe:
    """How every quantity is found: by a step, or as a constant."""

    def __init__(self, scene: Scene) -> None:
        study = scene.job.study
        self._scene = scene
        self.steps: dict[str, Step | str] = STEPS | {
            "faded_outage": Step.of(lognormal_outage, mean_dbm="rx_power_dbm"),
            "reference_height_m": "receiver_height_m",
        }
        self.constants: dict[str, Any] = {
            "receiver_height_m": study.receiver.height_m,
            "rx_gain_dbi": study.receiver.gain_dbi,
            "threshold_dbm": study.receiver.threshold_dbm,
            "sigma_db": study.fading.sigma_db,
            "default_height_m": scene.default_height_m,
            "maps_indoors": study.indoor.name != "none",
        }
        if scene.town is None:
            self.constants |= _NO_TOWN
        if scene.ground is None:
            self.constants |= _NO_TERRAIN | {"roof_ground_m": 0.0}
        if study.diffraction.name == "none":
            self.constants["hill_shadow_db"] = 0.0
        for key, pin in study.geometry:
            for name in _PINNED[key] if pin is not None else ():
                if isinstance(pin, Path):  # where the raster has no value, the footprints still speak
                    self.steps[f"unpinned {name}"] = self.steps[name]
                    self.steps[name] = Step(_pin_or, (f"pin {key}", f"unpinned {name}"))
                else:
                    self.constants[name] = pin

    def loop(self, outputs: list[str]) -> Loop:
        return Loop(self.steps, outputs, self.constants)

    def _constant(self, value: float) -> str:
        self.constants[name := f"constant {len(self.constants)}"] = value
        return name

    def _step(self, function: Any, *inputs: str) -> str:
        self.steps[name := f"step {len(self.steps)}"] = Step(function, inputs)
        return name


class LinkRecipe(Recipe):
    """The same, with a station's models. `MAST_CONSTANTS` are left for each mast to fill in."""

    MAST_CONSTANTS = ("tx_height_m", "mast_ground_m", "frequency_mhz", "radius_m")

    def __init__(self, scene: Scene, station: Station) -> None:
        super().__init__(scene)
        self.constants |= dict.fromkeys(self.MAST_CONSTANTS, nan)
        self.steps["model_loss_db"] = self._model_step(station.outdoor, "outdoor")
        doubts = list(self._doubts(station.outdoor))
        indoor = station.indoor
        if indoor is None or scene.town is None:
            self.constants["indoor_loss_db"] = nan
        else:
            if indoor.model.kind == "entry":
                self.constants["reference_height_m"] = REFERENCE_HEIGHT_M
                self.steps["indoor_loss_db"] = self._model_step(indoor, "indoor")
            else:
                self.steps["indoor_loss_db"] = Step(_sum, (self._model_step(indoor, "indoor"), "hill_shadow_db"))
            doubts += [(self._step(_both, "entered", condition), flag) for condition, flag in self._doubts(indoor)]
        if "obstruction" in self.loop(["path_loss_db"]).arrays:
            doubts.append(("crosses_void", Flag.missing_terrain))
        flags = self._constant(0.0)
        for condition, flag in doubts:
            flags = self._step(_with_flag, flags, condition, self._constant(flag))
        self.steps["link_flags"] = flags

    def _model_step(self, chosen: Chosen, role: str) -> str:
        self.constants |= {f"{role} {name}": value for name, value in chosen.options.items()}
        model = chosen.model
        return self._step(model.function, *(model.inputs.get(name, f"{role} {name}") for name in model.parameters))

    def _doubts(self, chosen: Chosen) -> Iterator[tuple[str, Flag]]:
        """Each condition under which the model's answer is flagged."""
        inputs = chosen.model.inputs
        for name, (low, high) in chosen.model.ranges.items():
            flag = (
                Flag.frequency_range
                if "frequency" in name
                else Flag.distance_range
                if "distance" in name
                else Flag.height_range
            )
            yield (self._step(_outside, inputs.get(name, name), self._constant(low), self._constant(high)), flag)
        for name in inputs.values():
            if name in _MEASURED:
                yield self._step(_differs, name, _MEASURED[name]), Flag.fallback_geometry
            if name == "h_roof_m" and name not in self.constants:
                yield "guessed_roofs", Flag.defaulted_height
            if name in ("los", "wall_count") and name not in self.constants and self._scene.town is None:
                yield self._constant(1.0), Flag.fallback_geometry
