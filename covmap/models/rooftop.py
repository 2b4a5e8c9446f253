"""Paths that run over rows of roofs and down into a street."""

from numpy import isnan, log10, nan

from covmap.models.arguments import Positive, QuarterTurn
from covmap.models.basic import COST_231, rounded_free_space_db
from covmap.models.registry import model

USUAL_SEPARATION_M = 35.0
_COST_RANGES = {"frequency_mhz": (800, 2000), "distance_m": (20, 5000), "tx_height_m": (4, 50), "rx_height_m": (1, 3)}
# On a hill, a mast stands higher above the town's roofs than above its own ground.
_LIFTED = {"tx_height_m": "height_over_town_m"}


def depth_below_roofs_m(h_roof_m: float, rx_height_m: float) -> float:
    """Kept just positive, so that a receiver above the roofs tends to free space."""
    depth_m = h_roof_m - rx_height_m
    return 0.01 if depth_m < 0.01 else depth_m


def excess_db(loss_db: float) -> float:
    """A loss over free space, which cannot be negative."""
    return 0.0 if loss_db < 0.0 else loss_db


def roof_to_street_db(frequency_mhz: float, depth_m: float, width_m: float, angle_deg: float) -> float:
    """Diffraction from the last roof down to the receiver: Lrts without its constant."""
    if angle_deg < 35.0:
        orientation_db = -10.0 + 0.354 * angle_deg
    elif angle_deg < 55.0:
        orientation_db = 2.5 + 0.075 * (angle_deg - 35.0)
    else:
        orientation_db = 4.0 - 0.114 * (angle_deg - 55.0)
    return 10.0 * log10(frequency_mhz * depth_m * depth_m / width_m) + orientation_db


def multiscreen_db(distance_m: float, tx_height_m: float, h_roof_m: float, separation_m: float) -> float:
    """Diffraction over many rows of roofs: Lmsd without its term in frequency."""
    clearance_m, log_distance_km = tx_height_m - h_roof_m, log10(distance_m * 0.001)
    if clearance_m > 0.0:
        height_db = -18.0 * log10(1.0 + clearance_m)
    else:
        height_db = -clearance_m * (0.8 * min(1.0, distance_m * 0.002) + 15.0 * log_distance_km / h_roof_m)
    return 54.0 + height_db + 18.0 * log_distance_km - 9.0 * log10(separation_m)


def multiscreen_frequency_db(frequency_mhz: float, metropolitan: bool) -> float:
    return (-4.0 + (1.5 if metropolitan else 0.7) * (frequency_mhz / 925.0 - 1.0)) * log10(frequency_mhz)


@model("microcell-los", "outdoor", f"{COST_231}, §4.4", ranges=_COST_RANGES)
def microcell_los_db(distance_m: Positive, frequency_mhz: Positive) -> float:
    """Line of sight along a street canyon. It meets free space at 20 m."""
    return 42.6 + 26.0 * log10(distance_m * 0.001) + 20.0 * log10(frequency_mhz)


@model("cost-wi", "outdoor", f"{COST_231}, §4.4", ranges=_COST_RANGES, feed=_LIFTED)
def cost_wi_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive = nan,
    rx_height_m: Positive = 1.5,
    h_roof_m: Positive = nan,
    building_separation_m: Positive = USUAL_SEPARATION_M,
    street_width_m: Positive = nan,
    street_angle_deg: QuarterTurn = 90.0,
    los: bool = False,
    metropolitan: bool = False,
    rts_const_db: float = -16.9,
) -> float:
    """COST-Walfisch-Ikegami: towns, from the roofs and the street on each path.

    Without line of sight it needs ``tx_height_m`` and ``h_roof_m``. The street is half the building
    separation wide unless given. ``rts_const_db`` is -16.9 as published; -8.2 is the value that
    follows from Ikegami's theory, and that ITU-R P.1411 uses.
    """
    if los:
        return microcell_los_db(distance_m, frequency_mhz)
    width_m = 0.5 * building_separation_m if isnan(street_width_m) else street_width_m
    depth_m = depth_below_roofs_m(h_roof_m, rx_height_m)
    return rounded_free_space_db(distance_m, frequency_mhz) + excess_db(
        rts_const_db
        + roof_to_street_db(frequency_mhz, depth_m, width_m, street_angle_deg)
        + multiscreen_db(distance_m, tx_height_m, h_roof_m, building_separation_m)
        + multiscreen_frequency_db(frequency_mhz, metropolitan)
    )
