"""The features that a calibration may correct for, and the formulas that apply it. The names are those in its file."""

import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from numpy import isnan, log10, sqrt, tanh

from covmap._jit import Array
from covmap._jit.fuse import Formula
from covmap.graph.quantities import Graph
from covmap.models.basic import clamp
from covmap.scene.receivers import Receivers

if TYPE_CHECKING:
    from covmap.geometry.kriging import KrigedField

CALIBRATION_QUANTITIES = graph = Graph()
ANTENNA, WALLS, MATERIAL = "antenna_attenuation_db", "wall_count", "walls of "
_A_SHARE = (-1.0, 0.5)  # of a loss: it may be undone, but not reversed


class Feature(NamedTuple):
    """``scale`` is a change in it that should matter about as much as any other's. ``limits`` bound its weight."""

    quantity: str
    scale: float
    meaning: str
    limits: tuple[float, float] = (-math.inf, math.inf)
    from_zero: bool = False  # where it is 0, so is its term


def _decades(direct_distance_m: float) -> float:
    return log10(direct_distance_m)


def _built_decades(built_length_m: float) -> float:
    return 0.0 if isnan(built_length_m) else log10(1.0 + 0.1 * built_length_m)


def _walls_before(wall_count: float, entered: bool) -> float:
    return max(wall_count - entered, 0.0)


def _entry_db(entered: bool, plain_loss_db: float, outdoor_loss_db: float) -> float:
    return plain_loss_db - outdoor_loss_db if entered else 0.0


graph |= {
    "distance_decades": Formula.of(_decades),
    "built_decades": Formula.of(_built_decades),
    "walls_before": Formula.of(_walls_before),
    "entry_db": Formula.of(_entry_db),
}
_ANYWHERE = {
    "log_distance": Feature("distance_decades", 0.3, "dB for ten times the distance"),
    ANTENNA: Feature("antenna_gain_db", 6.0, "dB for each dB that the antenna's pattern takes", _A_SHARE, True),
}
IN_TOWN = _ANYWHERE | {
    "excess_loss_db": Feature("outdoor_excess_db", 10.0, "dB for each dB of the model over free space", _A_SHARE),
    "los": Feature("los", 0.5, "dB in line of sight"),
    WALLS: Feature("walls_before", 4.0, "dB for each wall on the way"),
    "log_built_length": Feature("built_decades", 0.5, "dB for ten times the length over or through buildings"),
    "h_roof_m": Feature("h_roof_m", 8.0, "dB for each metre of roof height"),
    "street_angle_deg": Feature("street_angle_deg", 30.0, "dB for each degree between path and street"),
    "indoors": Feature("entered", 0.5, "dB indoors", from_zero=True),
    "entry_loss_db": Feature("entry_db", 6.0, "dB for each dB of entry loss", _A_SHARE, True),
}
# Few, so that the walls' materials get the credit for what walls do.
ON_PLAN = _ANYWHERE | {"floors": Feature("floors_crossed", 0.5, "dB for each floor crossed", from_zero=True)}
FEATURES = IN_TOWN | ON_PLAN


def material_feature(place: int, assumed_db: float = 0.0) -> Feature:
    """The walls of the material at this ``place`` in the plan's list, which the model charges ``assumed_db``."""
    return Feature(f"plan walls {place}", 0.5, "dB more for each such wall", (-assumed_db, math.inf), True)


def centred(value: float, low: float, high: float, centre: float) -> float:
    return clamp(value, low, high) - centre


def plus_weighted(total: float, value: float, weight: float) -> float:
    return total + value * weight


def plus_neuron(total_db: float, activation: float, output_db: float) -> float:
    return total_db + output_db * tanh(activation)


def corrected_db(plain_loss_db: float, fitted_db: float, kriged_db: float, free_space_db: float) -> float:
    loss_db = plain_loss_db + fitted_db + kriged_db
    return free_space_db if loss_db < free_space_db else loss_db


def remaining_sigma_db(far_sigma_db: Any, kriged_share: Any, offset_sigma_db: Any) -> Any:
    return sqrt(far_sigma_db**2 * (1.0 - kriged_share) + offset_sigma_db**2)


def corrected_gain_db(pattern_gain_db: float, gain_weight: float, gain_span_db: float) -> float:
    return pattern_gain_db - gain_weight * clamp(-pattern_gain_db, 0.0, gain_span_db)


@graph.quantity("kriged_db", "kriged_share")
def kriged(kriged_field: "KrigedField | None", receivers: Receivers, chunk: slice, receiver_height_m: float) -> Array:
    """The kriged residual, and the share of the variance that it explains. Blocks far from the data are skipped."""
    found = np.zeros((2, chunk.stop - chunk.start), np.float32)
    if kriged_field:
        near = kriged_field.touches(receivers.block_boxes[receivers.blocks_of(chunk)], receiver_height_m)
        for first, last in np.flatnonzero(np.diff(near, prepend=False, append=False)).reshape(-1, 2) * receivers.block:
            x_m, y_m = receivers.x_m[chunk][first:last], receivers.y_m[chunk][first:last]
            found[:, first:last] = kriged_field.at(x_m, y_m, receiver_height_m)
    return found
