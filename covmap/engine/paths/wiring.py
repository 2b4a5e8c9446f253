"""Wires a station's models into the graph of quantities: its loss, its spread and its flags."""

from collections.abc import Iterator
from typing import Any

from numpy import nan, sqrt

from covmap._jit import i32
from covmap._jit.fuse import Formula
from covmap.engine.paths.corrections import tuning_constants, wire_corrections
from covmap.engine.paths.links import FROM_TERRAIN
from covmap.engine.paths.recipe import Recipe
from covmap.engine.setup.choice import ConfiguredModel
from covmap.engine.setup.stations import Transmitter
from covmap.engine.world.scene import Mast, Scene
from covmap.layers import Flag
from covmap.models.arguments import parameters_of
from covmap.models.basic import free_space_db, given_or
from covmap.models.custom import needs_float64
from covmap.models.entry import REFERENCE_HEIGHT_M
from covmap.models.indoor import CLASSES_DB, material_loss_db
from covmap.models.registry import Function
from covmap.study.receiver import DEFAULT_SIGMA_DB

# A model's input, the measurement that it equals unless it was clamped or stood in for, and the flag if it was.
_MEASURED = {
    "h_roof_m": ("mean_roof_m", Flag.fallback_geometry),
    "nearest_roof_m": ("measured_nearest_roof_m", Flag.fallback_geometry),
    "building_separation_m": ("measured_separation_m", Flag.fallback_geometry),
    "street_width_m": ("wall_to_wall_m", Flag.fallback_geometry),
    "street_angle_deg": ("path_to_street_deg", Flag.fallback_geometry),
    "hata_height_m": ("lifted_height_m", Flag.height_range),
    "okumura_height_m": ("lifted_height_m", Flag.height_range),
}
_RANGE_FLAGS = {
    "frequency_mhz": Flag.frequency_range,
    "distance_m": Flag.distance_range,
    "street_width_m": Flag.fallback_geometry,
    "indoor_depth_m": Flag.distance_range,
}
_BY_BUILDING = {"we_db": "building_wall_db", "wall_db": "building_wall_db", "building": "building_class"}
Doubt = tuple[str, Flag]  # a condition, and the flag that it raises


def _outside(value: float, low: float, high: float) -> bool:
    return (value < low) | (value > high)


def _differs(used: float, measured: float) -> bool:
    return used != measured


def _both(first: bool, second: bool) -> bool:
    return (first != 0.0) & (second != 0.0)


def _either_way(condition: bool, if_so: float, if_not: float) -> float:
    return if_so if condition else if_not


def _weighted(chance: float, if_so: float, if_not: float) -> float:
    return if_not + chance * (if_so - if_not)


def _with_flag(flags: float, condition: bool, bit: float) -> int:
    return i32(i32(flags) | i32(bit if condition else 0.0))


def _sum(first: float, second: float) -> float:
    return first + second


def _add_weighted(total: float, count: float, weight: float) -> float:
    return total + count * weight


def _to_entrance_db(lit: float, model_db: float, free_db: float, land_db: float, unlit_db: float) -> float:
    return max(model_db, free_db) + land_db if lit == 1.0 else unlit_db


def _through_or_round_db(los: bool, through_db: float, round_db: float) -> float:
    return round_db if los else min(through_db, round_db)


def _in_quadrature(first: float, second: float) -> float:
    return sqrt(first**2 + second**2)


def station_constants(scene: Scene, mast: Mast, transmitter: Transmitter) -> dict[str, Any]:
    """The constants that differ between stations with the same models. Those that agree in these share a loss."""
    receiver, site, plan = scene.job.study.receiver, transmitter.site, scene.job.plan
    return {
        "tx_height_m": mast.height_m,
        "mast_ground_m": mast.antenna.ground_m,
        "frequency_mhz": site.frequency_mhz,
        "mast_floor": nan if transmitter.floor is None else transmitter.floor,
        **{f"{name} db": plan.loss_db(name, site.frequency_mhz) for name in (plan.materials if plan else ()) if plan},
        "footprint_wall_db": material_loss_db("concrete", site.frequency_mhz),
        "radius_m": transmitter.radius_m,
        "rx_gain_db": receiver.net_gain_db(site.frequency_mhz),
        **tuning_constants(transmitter),
    }


class LinkRecipe(Recipe):
    """How every quantity is found for the stations that have this one's models."""

    def __init__(self, scene: Scene, mast: Mast, transmitter: Transmitter) -> None:
        super().__init__(scene)
        self.constants |= station_constants(scene, mast, transmitter)
        outdoor, indoor = transmitter.outdoor, transmitter.indoor if scene.town is not None else None
        self._wire_walls()
        self._wire_outdoors(outdoor, transmitter.clutter)
        doubts = [*self._doubts(outdoor), *(self._doubts(transmitter.clutter) if transmitter.clutter else ())]
        if scene.job.plan and transmitter.floor is None and outdoor.model.kind != "walls":
            self.steps["open_air_db"] = self.step(_sum, "outdoor_loss_db", "plan_walls_db")
        if indoor is None:
            self.constants["indoor_loss_db"] = nan
        else:
            self._wire_indoors(indoor, outdoor)
            doubts += [(self.step(_both, "entered", condition), flag) for condition, flag in self._doubts(indoor)]
        self._wire_spread(outdoor, indoor)
        self._wire_flags(doubts)
        wire_corrections(self, transmitter)

    def _wire_walls(self) -> None:
        """Sum the walls crossed: in all, by loss, and in the classes that the multi-wall model has."""
        plan, zero = self.scene.job.plan, self.constant(0.0)
        sums = dict.fromkeys(("plan_walls", "plan_walls_db", "other_walls_db", "light_walls"), zero) | {
            "heavy_walls": "footprint_walls"
        }
        for k, name in enumerate(plan.materials if plan else ()):
            is_class = plan is not None and name in CLASSES_DB and name not in plan.keys.materials
            weights = {"plan_walls": self.constant(1.0), "plan_walls_db": f"{name} db"}
            weights |= {f"{name}_walls": self.constant(1.0)} if is_class else {"other_walls_db": f"{name} db"}
            sums |= {
                total: self.step(_add_weighted, sums[total], f"plan walls {k}", weight)
                for total, weight in weights.items()
            }
        self.steps |= sums | {
            "all_walls_db": self.step(_add_weighted, "plan_walls_db", "footprint_walls", "footprint_wall_db")
        }

    def _wire_spread(self, outdoor: ConfiguredModel, indoor: ConfiguredModel | None) -> None:
        study = self.scene.job.study
        if study.fading.sigma_db is None and outdoor.model.sigma:
            sigma_db = self._call(outdoor, outdoor.model.sigma)
        else:
            sigma_db = self.constant(DEFAULT_SIGMA_DB if study.fading.sigma_db is None else study.fading.sigma_db)
        self.steps["outdoor_sigma_db"], sigma_db = sigma_db, "outdoor_sigma_db"  # a calibration has its own
        if indoor and (indoor.model.sigma or study.indoor.sigma_db):
            given = study.indoor.sigma_db
            entry_db = (
                self._call(indoor, indoor.model.sigma) if given is None and indoor.model.sigma else self.constant(given)
            )
            sigma_db = self.step(_either_way, "entered", self.step(_in_quadrature, sigma_db, entry_db), sigma_db)
        self.steps["sigma_db"] = sigma_db

    def _wire_outdoors(self, outdoor: ConfiguredModel, clutter: ConfiguredModel | None) -> None:
        model, keys = outdoor.model, self.scene.job.study.clutter
        if "terrain" in model.includes:
            self.constants["hill_shadow_db"] = 0.0
        self.constants["counts_woodland"] = bool(keys and keys.woodland and "trees" not in model.includes)
        if not self.constants["counts_woodland"]:
            self.constants["woodland_db"] = 0.0
        self.steps["terminal_db"], feed = self.constant(0.0), {}
        if clutter is not None:
            self.steps |= {
                "terminal_db": "among_clutter_db",
                "clutter_model_db": self._call(clutter, clutter.model.function),
            }
            feed = {"rx_height_m": "above_clutter_m"} if "r_m" in clutter.inputs else {}
        loss_db = self._call(outdoor, model.formula, **feed)
        if model.kind == "clutter":
            self.constants["woodland_db"] = 0.0
            loss_db = self.step(_sum, "outdoor_free_space_db", loss_db)
        self.steps["model_loss_db"] = loss_db

    def _wire_indoors(self, indoor: ConfiguredModel, outdoor: ConfiguredModel) -> None:
        model = indoor.model
        if model.kind == "entry":
            self.constants["reference_height_m"] = REFERENCE_HEIGHT_M
        if "entrance_loss_db" in indoor.inputs.values():  # the outdoor model again, in sight of the opening
            slant = outdoor.inputs.get("distance_m") == "slant_distance_m"
            feed = {"distance_m": "entrance_slant_m" if slant else "entrance_range_m", "los": self.constant(True)}
            losses_db = (
                self._call(outdoor, outdoor.model.formula, **feed),
                self.step(free_space_db, "entrance_slant_m", "frequency_mhz"),
            )
            self.steps["entrance_loss_db"] = self.step(
                _to_entrance_db, "entrance_lit", *losses_db, "land_loss_db", "outdoor_loss_db"
            )
        if model.entrances and model.entrances.where != "facades" and self.scene.openings is None:
            self.steps["window_depth_m"] = "indoor_depth_m"
        loss_db = self._call(indoor, model.formula)
        self.steps["indoor_loss_db"] = (
            loss_db if "outdoor_loss_db" in indoor.inputs else self.step(_sum, loss_db, "land_loss_db")
        )
        if indoor.options.get("through"):
            ray_db = self._call(indoor, model.formula, outdoor_loss_db=self.step(_sum, "free_space_db", "land_loss_db"))
            self.steps["open_air_db"] = self.step(_through_or_round_db, "los", ray_db, str(self.steps["open_air_db"]))

    def _wire_flags(self, doubts: list[Doubt]) -> None:
        measured = self.loop(["path_loss_db"]).arrays
        if set(measured) & set(FROM_TERRAIN):
            doubts.append(("crosses_void", Flag.missing_terrain))
        if self.scene.cover is not None:
            doubts.append(("unknown_cover", Flag.missing_clutter))
        flags = self.constant(0.0)
        for condition, flag in doubts:
            flags = self.step(_with_flag, flags, condition, self.constant(flag))
        self.steps["link_flags"] = flags

    def _guesses_sight(self, chosen: ConfiguredModel) -> bool:
        return bool(
            chosen.model.los_probability
            and not self.scene.job.study.walls
            and self.scene.job.study.geometry.los is None
        )

    def _call(self, chosen: ConfiguredModel, function: Function, **feed: str) -> str:
        """Add a step for a model's formula or a companion. With no buildings to test, weigh both kinds of sight."""
        names = parameters_of(function)
        if "los" in names and "los" not in feed and chosen.model.los_probability and self._guesses_sight(chosen):
            cases = (self._call(chosen, function, **feed, los=self.constant(los)) for los in (True, False))
            return self.step(_weighted, self._call(chosen, chosen.model.los_probability), *cases)
        values, inputs = chosen.values(), chosen.inputs | feed
        inputs = {name: inputs.get(name) or self.constant(values[name]) for name in names}
        for name in inputs.keys() & _BY_BUILDING.keys() if chosen.model.kind == "entry" else ():
            if _BY_BUILDING[name] in self.scene.by_building:  # a footprint's own value, where it has one
                inputs[name] = self.step(given_or, _BY_BUILDING[name], inputs[name])
        name = self.step(function, *inputs.values())
        if function is chosen.model.function and needs_float64(chosen.model, chosen.options):
            self.steps[name] = Formula(function, tuple(inputs.values()), True)
        return name

    def _doubts(self, chosen: ConfiguredModel) -> Iterator[Doubt]:
        model, inputs = chosen.model, chosen.inputs
        sights = (False, False) if self._guesses_sight(chosen) else (True, False) if "los" in inputs else (nan, nan)
        seen, hidden = ({**model.ranges, **model.ask(model.narrower, chosen.options | {"los": los})} for los in sights)
        for name in sorted((seen.keys() | hidden.keys()) - chosen.options.keys()):
            limits = [ranges.get(name, (nan, nan)) for ranges in (seen, hidden)]
            outside = [self.step(_outside, inputs.get(name, name), *map(self.constant, pair)) for pair in limits]
            condition = outside[0] if limits[0] == limits[1] else self.step(_either_way, "los", *outside)
            yield condition, _RANGE_FLAGS.get(name, Flag.height_range)
        for flag, function in model.flag_conditions.items():
            yield self._call(chosen, function), flag
        for name in inputs.values():
            if name in _MEASURED:
                yield self.step(_differs, name, _MEASURED[name][0]), _MEASURED[name][1]
            if name in self.constants:
                continue
            if name in ("h_roof_m", "nearest_roof_m"):
                yield "guessed_roofs", Flag.defaulted_height
            if (
                name in ("los", "wall_count")
                and not (self.scene.town or self.scene.job.plan)
                and not self._guesses_sight(chosen)
            ):
                yield self.constant(True), Flag.fallback_geometry
