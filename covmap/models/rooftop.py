"""Paths that run over rows of roofs and down into a street."""

from typing import Annotated

from numpy import arctan, log10, nan, power, sin

from covmap.layers import Flag
from covmap.models.arguments import NEEDED_IN_NLOS, NotNegative, Positive, QuarterTurn
from covmap.models.basic import (
    COST_231,
    DEGREES_PER_RADIAN,
    excess_db,
    free_space_db,
    given_or,
    rounded_free_space_db,
    wavelength_m,
)
from covmap.models.registry import model

USUAL_SEPARATION_M = 35.0
_COST_RANGES = {"frequency_mhz": (800, 2000), "distance_m": (20, 5000), "tx_height_m": (4, 50), "rx_height_m": (1, 3)}
# On a hill, a mast stands higher above the roofs than above its own ground.
ABOVE_BUILT_GROUND = {"tx_height_m": "height_over_built_ground_m"}


def depth_below_roofs_m(h_roof_m: float, rx_height_m: float) -> float:
    """The receiver's depth below the roofs in metres, kept positive so that the loss tends to free space."""
    depth_m = h_roof_m - rx_height_m
    return 0.01 if depth_m < 0.01 else depth_m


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


@model("settled-field-distance", "term", "ITU-R P.1411")
def settled_field_distance_m(
    distance_m: Positive, frequency_mhz: Positive, tx_height_m: Positive, h_roof_m: Positive
) -> float:
    """The built-up length, in metres, that a path must cross for the field over the roofs to settle."""
    return wavelength_m(frequency_mhz) * (distance_m / (tx_height_m - h_roof_m)) ** 2


def _unsettled(
    los: bool, distance_m: float, frequency_mhz: float, tx_height_m: float, h_roof_m: float, built_length_m: float = nan
) -> bool:
    needed_m = settled_field_distance_m(distance_m, frequency_mhz, tx_height_m, h_roof_m)
    return (los == 0.0) & (given_or(built_length_m, distance_m) < needed_m)


def _is_nlos(los: bool = True) -> bool:
    return los == 0.0


@model(
    "microcell-los",
    "outdoor",
    f"{COST_231}, §4.4",
    ranges=_COST_RANGES,
    flag_conditions={Flag.no_line_of_sight: _is_nlos},
)
def microcell_los_db(distance_m: Positive, frequency_mhz: Positive) -> float:
    """Median LOS path loss along a street canyon. It meets free space at 20 m."""
    return 42.6 + 26.0 * log10(distance_m * 0.001) + 20.0 * log10(frequency_mhz)


@model(
    "cost-wi",
    "outdoor",
    f"{COST_231}, §4.4",
    ranges=_COST_RANGES,
    feed=ABOVE_BUILT_GROUND,
    flag_conditions={Flag.unsettled_field: _unsettled},
)
def cost_wi_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive = nan,
    rx_height_m: Positive = 1.5,
    h_roof_m: Annotated[Positive, NEEDED_IN_NLOS] = nan,
    building_separation_m: Positive = USUAL_SEPARATION_M,
    street_width_m: Positive = nan,
    street_angle_deg: QuarterTurn = 90.0,
    los: bool = False,
    metropolitan: bool = False,
    rts_const_db: float = -16.9,
) -> float:
    """COST-Walfisch-Ikegami: urban path loss, from the roofs and the street on each path.

    In NLOS it needs ``tx_height_m`` and ``h_roof_m``. The street is half the building
    separation wide unless given. ``rts_const_db`` is -16.9 as published; -8.2 is the value that
    follows from Ikegami's theory, and that ITU-R P.1411 uses.
    """
    if los:
        return microcell_los_db(distance_m, frequency_mhz)
    width_m = given_or(street_width_m, 0.5 * building_separation_m)
    depth_m = depth_below_roofs_m(h_roof_m, rx_height_m)
    return rounded_free_space_db(distance_m, frequency_mhz) + excess_db(
        rts_const_db
        + roof_to_street_db(frequency_mhz, depth_m, width_m, street_angle_deg)
        + multiscreen_db(distance_m, tx_height_m, h_roof_m, building_separation_m)
        + multiscreen_frequency_db(frequency_mhz, metropolitan)
    )


def over_roofs_db(
    distance_m: float, frequency_mhz: float, tx_height_m: float, rx_height_m: float, h_roof_m: float
) -> float:
    """What COST-WI adds to free space in a usual street, for the models that go round corners to fall back on.

    Above its band only the diffraction into the street goes on growing.
    """
    fitted_mhz = min(frequency_mhz, 2000.0)
    loss_db = cost_wi_db(distance_m, fitted_mhz, tx_height_m, rx_height_m, h_roof_m)
    return loss_db - rounded_free_space_db(distance_m, fitted_mhz) + 10.0 * log10(frequency_mhz / fitted_mhz)


def _mast_too_low(distance_m: float, tx_height_m: float, h_roof_m: float) -> bool:
    return distance_m**2 * 1e-6 >= 17.0 * (tx_height_m - h_roof_m)


@model(
    "walfisch-bertoni",
    "outdoor",
    "Walfisch and Bertoni, IEEE Trans. AP 36(12), 1988",
    ranges={"frequency_mhz": (300, 3000)},
    feed=ABOVE_BUILT_GROUND,
    flag_conditions={Flag.height_range: _mast_too_low},
    unconfirmed="the formula rests on one secondary account; its curvature term and its band are from memory",
)
def walfisch_bertoni_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    h_roof_m: Positive,
    rx_height_m: Positive = 1.5,
    building_separation_m: Positive = USUAL_SEPARATION_M,
    curvature: bool = True,
) -> float:
    """Theory for a mast above even rows of buildings.

    It has no value for a mast below the roofs or beyond their horizon. There it is flagged, with the mast
    held 0.5 m above the roofs and the curvature term at 18 dB.
    """
    clearance_m, depth_m = max(tx_height_m - h_roof_m, 0.5), depth_below_roofs_m(h_roof_m, rx_height_m)
    half_m, distance_km = 0.5 * building_separation_m, distance_m * 0.001
    street_db = (
        5.0 * log10(half_m**2 + depth_m**2)
        - 9.0 * log10(building_separation_m)
        + 20.0 * log10(arctan(depth_m / half_m))
    )
    flatness = max(1.0 - distance_km**2 / (17.0 * clearance_m), 0.1) if curvature else 1.0
    rows_db = 57.1 + log10(frequency_mhz) + 18.0 * log10(distance_km / (clearance_m * flatness))
    return rounded_free_space_db(distance_m, frequency_mhz) + excess_db(street_db + rows_db)


@model(
    "ikegami",
    "outdoor",
    "Ikegami et al., IEEE Trans. AP 32(8), 1984",
    ranges={"frequency_mhz": (200, 600)},
    feed={"h_roof_m": "nearest_roof_m"},
    unconfirmed="the formula rests on one secondary account, and its band is from memory",
)
def ikegami_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    h_roof_m: Positive,
    street_width_m: Positive,
    rx_height_m: Positive = 1.5,
    street_angle_deg: QuarterTurn = 90.0,
    reflection_loss_db: NotNegative = 6.0,
) -> float:
    """Diffraction at the last roof, and its reflection from across the street. Optimistic at long range.

    ``h_roof_m`` is the last building before the receiver. With none, a map has free space.
    """
    depth_m, sine = depth_below_roofs_m(h_roof_m, rx_height_m), max(sin(street_angle_deg / DEGREES_PER_RADIAN), 1e-9)
    rays = 1.0 + 3.0 * power(10.0, -0.1 * reflection_loss_db)
    street_db = -5.8 + 10.0 * log10(frequency_mhz * depth_m**2 * sine / (street_width_m * rays))
    return free_space_db(distance_m, frequency_mhz) + excess_db(street_db)
