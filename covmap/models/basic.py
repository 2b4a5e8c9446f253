"""Laws of distance alone."""

from typing import Literal

from numpy import isnan, log, log10, nan, pi

from covmap.models.arguments import Positive
from covmap.models.registry import model

LIGHT_SPEED_M_MHZ = 299.792458
DEGREES_PER_RADIAN = 180.0 / pi
RAPPAPORT = "Rappaport, Wireless Communications, 2nd ed."
COST_231 = "COST Action 231, Final Report, EUR 18957 (1999)"


def wavelength_m(frequency_mhz: float) -> float:
    return LIGHT_SPEED_M_MHZ / frequency_mhz


def clamp(value: float, low: float, high: float) -> float:
    return low if value < low else (high if value > high else value)


def between(first: float, second: float, share: float) -> float:
    return first + (second - first) * share


def log_share(value: float, first: float, second: float) -> float:
    """Where ``value`` lies on a logarithmic scale that is 0 at ``first`` and 1 at ``second``."""
    return log(value / first) / log(second / first)


@model(
    "free-space",
    "outdoor",
    "Friis, Proc. IRE 34(5), 1946; ITU-R P.525",
    feed={"distance_m": "slant_distance_m"},
    includes=(),
)
def free_space_db(distance_m: Positive, frequency_mhz: Positive) -> float:
    """Free-space path loss.

    ``distance_m`` is the straight-line distance, in the far field of both antennas.
    """
    return 20.0 * log10(distance_m * (4.0 * pi / wavelength_m(frequency_mhz)))


def rounded_free_space_db(distance_m: float, frequency_mhz: float) -> float:
    """Free space with the constant rounded to 32.4, as several models prescribe: 0.05 dB lower."""
    return 32.4 + 20.0 * log10(frequency_mhz) + 20.0 * log10(distance_m * 0.001)


def interpolate(x: float, xs: tuple[float, ...], ys: tuple[float, ...]) -> float:
    """Linear between the points, and constant beyond them. It has no branches, so a loop over it vectorises."""
    y = ys[0]
    for k in range(len(xs) - 1):
        y += (ys[k + 1] - ys[k]) * clamp((x - xs[k]) / (xs[k + 1] - xs[k]), 0.0, 1.0)
    return y


def excess_db(loss_db: float) -> float:
    """A loss over free space, which cannot be negative."""
    return 0.0 if loss_db < 0.0 else loss_db


def given_or(value: float, default: float) -> float:
    """``value``, or ``default`` if that is NaN, which marks an argument that was left out."""
    return default if isnan(value) else value


@model("one-slope", "outdoor", f"{RAPPAPORT}, §4.9")
def one_slope_db(
    distance_m: Positive, n: Positive, frequency_mhz: Positive = nan, d0_m: Positive = 1.0, l0_db: float = nan
) -> float:
    """A straight line in log distance, of exponent ``n``.

    It starts from ``l0_db`` at ``d0_m``; by default, from free space there.
    """
    return given_or(l0_db, free_space_db(d0_m, frequency_mhz)) + 10.0 * n * log10(distance_m / d0_m)


@model("dual-slope", "outdoor", "Feuerstein et al., IEEE Trans. VT 43(3), 1994")
def dual_slope_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive = nan,
    rx_height_m: Positive = 1.5,
    dbp_m: Positive = nan,
    n1: Positive = 2.0,
    n2: Positive = 4.0,
) -> float:
    """LOS in small cells: exponent ``n1`` up to a breakpoint, and ``n2`` beyond.

    The breakpoint is ``dbp_m``, or else where the ground reaches the first Fresnel zone.
    """
    break_m = given_or(dbp_m, 4.0 * tx_height_m * rx_height_m / wavelength_m(frequency_mhz))
    beyond_db = 10.0 * (n2 - n1) * excess_db(log10(distance_m / break_m))
    return free_space_db(1.0, frequency_mhz) + 10.0 * n1 * log10(distance_m) + beyond_db


def _two_ray_db(distance_m: float, tx_height_m: float, rx_height_m: float) -> float:
    return 40.0 * log10(distance_m) - 20.0 * log10(tx_height_m * rx_height_m)


@model("plane-earth", "outdoor", "Bullington, Proc. IRE 35(10), 1947", includes=())
def plane_earth_db(
    distance_m: Positive, frequency_mhz: Positive, tx_height_m: Positive, rx_height_m: Positive = 1.5
) -> float:
    """A direct ray and its reflection from flat ground; free space at short range."""
    return max(_two_ray_db(distance_m, tx_height_m, rx_height_m), free_space_db(distance_m, frequency_mhz))


@model(
    "egli",
    "outdoor",
    "Egli, Proc. IRE 45(10), 1957; Delisle et al., IEEE Trans. VT 34(2), 1985",
    ranges={"frequency_mhz": (40, 1000), "distance_m": (1000, 50_000)},
)
def egli_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    rx_height_m: Positive = 1.5,
    variant: Literal["original", "delisle"] = "original",
) -> float:
    """VHF and UHF over gently uneven ground, never below free space."""
    if variant == "original":
        offset_db = -20.0 * log10(40.0)
    else:
        offset_db = 10.0 * log10(rx_height_m) - 43.7 if rx_height_m <= 10.0 else -34.1
    loss_db = _two_ray_db(distance_m, tx_height_m, rx_height_m) + 20.0 * log10(frequency_mhz) + offset_db
    return max(loss_db, free_space_db(distance_m, frequency_mhz))
