"""Laws of distance alone."""

from numpy import log10, pi

from covmap.models.arguments import Positive
from covmap.models.registry import model

LIGHT_SPEED_M_MHZ = 299.792458
DEGREES_PER_RADIAN = 180.0 / pi
COST_231 = "COST Action 231, Final Report, EUR 18957 (1999)"


def wavelength_m(frequency_mhz: float) -> float:
    return LIGHT_SPEED_M_MHZ / frequency_mhz


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else (high if value > high else value)


@model("free-space", "outdoor", "Friis, Proc. IRE 34(5), 1946; ITU-R P.525", feed={"distance_m": "slant_distance_m"})
def free_space_db(distance_m: Positive, frequency_mhz: Positive) -> float:
    """Loss with nothing in the way.

    ``distance_m`` is the straight-line distance, in the far field of both antennas.
    """
    return 20.0 * log10(distance_m * (4.0 * pi / wavelength_m(frequency_mhz)))


def rounded_free_space_db(distance_m: float, frequency_mhz: float) -> float:
    """Free space with the constant rounded to 32.4, as several models prescribe: 0.05 dB lower."""
    return 32.4 + 20.0 * log10(frequency_mhz) + 20.0 * log10(distance_m * 0.001)
