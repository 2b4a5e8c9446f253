"""What a calibration may correct for. The names are those in its file."""

import math
from typing import NamedTuple

from numpy import isnan, log10

from covmap._jit.fuse import Formula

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


STEPS: dict[str, Formula | str] = {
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
