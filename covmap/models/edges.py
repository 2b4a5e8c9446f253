"""Diffraction over the main edge of a profile, and over the next on each side of it."""

import numpy as np
from numpy import exp, sqrt

from covmap._jit import Array, f32, helper, i32, kernel
from covmap._jit.extremes import greater
from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import wavelength_m
from covmap.models.diffraction import EFFECTIVE_EARTH_RADIUS_KM, NO_OBSTRUCTION, edge_loss_db, profile_levels
from covmap.models.registry import model

Point = tuple[float, float]  # range and level


def main_edge_loss_db(obstruction: float, frequency_mhz: float) -> float:
    return edge_loss_db(obstruction * (1.0 / sqrt(wavelength_m(frequency_mhz))))


def deygout_loss_db(
    main: float, before: float, after: float, distance_m: float, frequency_mhz: float, itu_correction: bool
) -> float:
    """From the obstructions of the main edge and of those before and after it."""
    main_db = main_edge_loss_db(main, frequency_mhz)
    sides_db = main_edge_loss_db(before, frequency_mhz) + main_edge_loss_db(after, frequency_mhz)
    if itu_correction:
        return main_db + (1.0 - exp(main_db * (-1.0 / 6.0))) * (sides_db + 10.0 + 0.00004 * distance_m)
    return main_db + sides_db if main_db > 0.0 else 0.0


@helper(inline=False)
def highest_edge(range_m: Array, level_m: Array, start: Point, end: Point, scratch: Array) -> tuple[float, int]:
    """The greatest obstruction of any of these points to the line from ``start`` to ``end``, and which point has it."""
    slope, most = (end[1] - start[1]) / (end[0] - start[0]), f32(-1e30)
    for j in range(range_m.size):
        height_m = level_m[j] - start[1] - slope * (range_m[j] - start[0])
        scratch[j] = height_m * abs(height_m) / ((range_m[j] - start[0]) * (end[0] - range_m[j]))
        most = greater(most, scratch[j])
    which = i32(-1)
    for j in range(range_m.size):
        which = greater(which, i32(j if scratch[j] == most else -1))
    return greater(np.sign(most) * sqrt(2.0 * (end[0] - start[0]) * abs(most)), NO_OBSTRUCTION), which


@kernel
def _three_edges(range_m: Array, level_m: Array, rx_height_m: float, scratch: Array) -> tuple[float, float, float]:
    mast, end = (0.0, 0.0), (range_m[-1], level_m[-1] + rx_height_m)
    main, j = highest_edge(range_m[1:-1], level_m[1:-1], mast, end, scratch)
    if j < 0:
        return main, main, main
    top = range_m[j + 1], level_m[j + 1]
    before = highest_edge(range_m[1 : j + 1], level_m[1 : j + 1], mast, top, scratch)[0]
    return main, before, highest_edge(range_m[j + 2 : -1], level_m[j + 2 : -1], top, end, scratch)[0]


@model("knife-edge", "diffraction", "ITU-R P.526, §4.1", whole=True)
def knife_edge_db(frequency_mhz: Positive, h_m: float, d1_m: Positive, d2_m: Positive, exact: bool = False) -> Array:
    """Loss over free space at one thin edge, ``h_m`` above the direct ray and ``d1_m`` and ``d2_m`` from its ends.

    ``exact`` uses the Fresnel integrals. A map takes the worst edge of each profile, and ITU's approximation.
    """
    from scipy.special import fresnel

    nu = h_m * sqrt(2 / wavelength_m(frequency_mhz) * (1 / d1_m + 1 / d2_m))
    sine, cosine = fresnel(nu)
    exact_db = -20 * np.log10(np.hypot(1 - cosine - sine, cosine - sine) / 2)
    return np.where(np.logical_or(exact, np.isnan(nu)), exact_db, np.vectorize(edge_loss_db, "d")(nu))


@model(
    "deygout",
    "diffraction",
    "Deygout, IEEE Trans. AP 14(4), 1966",
    whole=True,
    unconfirmed="itu_correction is from memory",
)
def deygout_db(
    distance_m: Array,
    elevation_m: Array,
    frequency_mhz: Positive,
    tx_height_m: NotNegative,
    rx_height_m: NotNegative = 1.5,
    ae_km: Positive = EFFECTIVE_EARTH_RADIUS_KM,
    itu_correction: bool = False,
) -> float:
    """Loss over free space on a profile, from its main edge and the next on each side.

    Give it distinct peaks only: the neighbours of a crest would each count as an edge. A map picks them itself.
    """
    range_m, level_m = profile_levels(distance_m, elevation_m, tx_height_m, ae_km)
    main, before, after = _three_edges(range_m, level_m, float(rx_height_m), np.empty(range_m.size))
    return deygout_loss_db(main, before, after, range_m[-1], frequency_mhz, itu_correction)
