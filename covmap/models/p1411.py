"""ITU-R P.1411: short paths outdoors, up to millimetre waves."""

from typing import Literal

from numpy import arctan, isnan, log10, nan, pi, power, sqrt, tanh

from covmap.models.arguments import NotNegative, Positive, QuarterTurn
from covmap.models.basic import excess_db, given_or, rounded_free_space_db, wavelength_m
from covmap.models.registry import Ranges, model
from covmap.models.rooftop import (
    ABOVE_BUILT_GROUND,
    USUAL_SEPARATION_M,
    depth_below_roofs_m,
    microcell_los_db,
    multiscreen_db,
    multiscreen_frequency_db,
    roof_to_street_db,
)


def _grazing_db(distance_m: float, frequency_mhz: float, clearance_m: float, separation_m: float) -> float:
    """The Recommendation's L2, for a field that has not settled."""
    log_d, log_b, log_wave = log10(distance_m), log10(separation_m), log10(wavelength_m(frequency_mhz))
    log_clearance = log10(max(clearance_m, 1e-9))
    if log_clearance > 0.5 * (log_wave - log_b) + (10.0 * (log_b - 0.371068) - log_d) / 9.0:
        return -7.42136 - 18.0 * (log_clearance - log_d + 0.5 * (log_b - log_wave))
    lower_m = (0.00023 * separation_m**2 - 0.1827 * separation_m - 9.4978) / power(log10(frequency_mhz), 2.938)
    if clearance_m >= lower_m + 0.000781 * separation_m + 0.06923:
        return 20.0 * (log_d - log_b)
    angle = arctan(clearance_m / separation_m)
    shadow = angle * (2.0 * pi + angle)  # 1/θ - 1/(2π + θ) is 2π over this
    return 20.0 * (log_d - log_b) + 10.0 * (log10(sqrt(clearance_m**2 + separation_m**2) * shadow**2) - log_wave)


@model(
    "p1411-rooftop",
    "outdoor",
    "ITU-R P.1411-12, §4.2.2.1",
    ranges={"frequency_mhz": (800, 26_000), "distance_m": (20, 5000), "tx_height_m": (4, 55), "rx_height_m": (1, 3)},
    feed=ABOVE_BUILT_GROUND,
)
def p1411_rooftop_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    h_roof_m: Positive,
    rx_height_m: Positive = 1.5,
    built_length_m: NotNegative = nan,
    building_separation_m: Positive = USUAL_SEPARATION_M,
    street_width_m: Positive = nan,
    street_angle_deg: QuarterTurn = 90.0,
    los: bool = False,
    metropolitan: bool = False,
    blend: bool = True,
) -> float:
    """COST-Walfisch-Ikegami carried to 26 GHz and to grazing paths.

    ``built_length_m`` is the whole path unless given. Early editions have no ``blend`` between the settled
    and the grazing form. In LOS it is ``microcell-los``.
    """
    if los:
        return microcell_los_db(distance_m, frequency_mhz)
    length_m, clearance_m = given_or(built_length_m, distance_m), tx_height_m - h_roof_m
    if frequency_mhz > 2000.0:
        band_db = (17.4 if clearance_m > 0.0 else 19.0) - 8.0 * log10(frequency_mhz)
    else:
        band_db = multiscreen_frequency_db(frequency_mhz, metropolitan)
    break_m = abs(clearance_m) * sqrt(length_m / wavelength_m(frequency_mhz))
    settled_db = band_db + multiscreen_db(distance_m, tx_height_m, h_roof_m, building_separation_m)
    grazing_db = _grazing_db(distance_m, frequency_mhz, clearance_m, building_separation_m)
    rows_db = settled_db if distance_m < break_m else grazing_db
    if blend and break_m > 0.0:
        upper_db = band_db + multiscreen_db(break_m, tx_height_m, h_roof_m, building_separation_m)
        half_gap_db = 0.5 * (upper_db - _grazing_db(break_m, frequency_mhz, clearance_m, building_separation_m))
        turn = tanh(log10(distance_m / break_m) / (0.1 if half_gap_db >= 0.0 else 0.0834 * half_gap_db))
        if half_gap_db > 0.0:
            rows_db += (1.0 - abs(turn)) * (upper_db - half_gap_db - rows_db)
        elif half_gap_db < 0.0:
            rows_db += (1.0 + turn) * (-half_gap_db if distance_m < break_m else half_gap_db)
        else:
            rows_db = grazing_db
    width_m, depth_m = given_or(street_width_m, 0.5 * building_separation_m), depth_below_roofs_m(h_roof_m, rx_height_m)
    street_db = -8.2 + roof_to_street_db(frequency_mhz, depth_m, width_m, street_angle_deg)
    return rounded_free_space_db(distance_m, frequency_mhz) + (
        excess_db(street_db + rows_db) if length_m > 0.0 else 0.0
    )


Case = Literal[
    "rooftop-nlos",
    "rooftop-los",
    "canyon-los",
    "canyon-nlos-highrise",
    "canyon-nlos-lowrise",
    "canyon-nlos-residential",
]
_VALID = {  # GHz, then metres
    "rooftop-los": (2.2, 73, 55, 1200),
    "rooftop-nlos": (2.2, 66.5, 260, 1200),
    "canyon-los": (0.8, 82, 5, 660),
    "canyon-nlos-highrise": (0.8, 82, 30, 715),
    "canyon-nlos-lowrise": (10, 73, 30, 250),
    "canyon-nlos-residential": (0.8, 73, 30, 170),
}


def _case_for(case: str, los: float) -> str:
    """The named case, or its LOS or NLOS counterpart where the path is known to be the other."""
    if isnan(los):
        return case
    if (case == "rooftop-los") | (case == "rooftop-nlos"):
        return "rooftop-los" if los else "rooftop-nlos"
    return "canyon-los" if los else ("canyon-nlos-highrise" if case == "canyon-los" else case)


def _coefficients(case: str) -> tuple[float, float, float, float]:
    """α, β, γ and σ."""
    if case == "rooftop-los":
        return 2.29, 28.6, 1.96, 3.48
    if case == "rooftop-nlos":
        return 4.39, -6.27, 2.30, 6.89
    if case == "canyon-los":
        return 2.12, 29.2, 2.11, 5.06
    if case == "canyon-nlos-highrise":
        return 4.00, 10.2, 2.36, 7.6
    return (5.06, -4.68, 2.02, 9.33) if case == "canyon-nlos-lowrise" else (3.01, 18.8, 2.07, 3.07)


def _sigma_db(case: str, los: float) -> float:
    return _coefficients(_case_for(case, los))[3]


def _ranges(case: str, los: float) -> Ranges:
    low_ghz, high_ghz, near_m, far_m = _VALID[_case_for(case, los)]
    return {"frequency_mhz": (1000 * low_ghz, 1000 * high_ghz), "distance_m": (near_m, far_m)}


@model(
    "p1411-general",
    "outdoor",
    "ITU-R P.1411-11, §4.1.1 and §4.2.1",
    ranges={"frequency_mhz": (800, 82_000), "distance_m": (5, 1200)},
    narrower=_ranges,
    feed={"distance_m": "slant_distance_m"},
    sigma=_sigma_db,
)
def p1411_general_db(
    distance_m: Positive, frequency_mhz: Positive, case: Case = "rooftop-nlos", los: float = nan
) -> float:
    """Site-general fits for a mast above the roofs, or for both ends in a street canyon.

    ``distance_m`` is the straight-line distance. Among buildings, each pixel's LOS state picks between
    ``case`` and its partner.
    """
    alpha, beta, gamma, _ = _coefficients(_case_for(case, los))
    return 10.0 * alpha * log10(distance_m) + beta + 10.0 * gamma * log10(frequency_mhz * 0.001)
