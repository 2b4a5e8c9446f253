"""What the land cover near the receiver adds, for models that hold none of their own."""

from typing import Literal

from numpy import arctan, exp, log10, nan, power, sqrt

from covmap.models.arguments import NotNegative, Percent, Positive
from covmap.models.basic import DEGREES_PER_RADIAN, given_or, interpolate
from covmap.models.budget import normal_quantile
from covmap.models.diffraction import edge_loss_db
from covmap.models.registry import model

Cover = Literal["water", "open", "suburban", "urban", "trees", "dense-urban"]
_P833_LOG_MHZ = (2.0249, 2.6688, 2.9773, 3.2677, 3.3258)  # 105.9, 466.475, 949, 1852.2 and 2117.5 MHz


def usual_height_m(clutter: str) -> float:
    return 20.0 if clutter == "dense-urban" else (15.0 if (clutter == "urban") | (clutter == "trees") else 10.0)


@model(
    "p2108-height-gain",
    "clutter",
    "ITU-R P.2108-1, §3.1",
    ranges={"frequency_mhz": (30, 3000)},
    feed={"clutter": "cover", "r_m": "cover_height_m"},
)
def p2108_height_gain_db(
    frequency_mhz: Positive, rx_height_m: Positive, clutter: Cover, r_m: Positive = nan, ws_m: Positive = 27.0
) -> float:
    """Extra loss for a receiver below clutter ``r_m`` high, in a street ``ws_m`` wide."""
    top_m = given_or(r_m, usual_height_m(clutter))
    if rx_height_m >= top_m:
        return 0.0
    if (clutter == "water") | (clutter == "open"):
        return -(21.8 + 6.2 * log10(frequency_mhz * 0.001)) * log10(rx_height_m / top_m)
    depth_m = top_m - rx_height_m
    return (
        edge_loss_db(0.342 * sqrt(frequency_mhz * 0.001 * depth_m * arctan(depth_m / ws_m) * DEGREES_PER_RADIAN)) - 6.03
    )


def _terrestrial_db(distance_m: float, frequency_mhz: float, quantile: float) -> float:
    log_f = log10(frequency_mhz * 0.001)
    # Both in units of 10^-6.6, which keeps them within float32.
    long = power(power(10.0, 4.0 - 5.0 * log_f) + 1.0, 0.4)
    short = power(10.0, -0.2 * (23.9 * log10(distance_m * 0.001) + 3.0 * log_f - 0.02))
    return 33.0 - 5.0 * log10(long + short) + sqrt((16.0 * long + 36.0 * short) / (long + short)) * quantile


@model(
    "p2108-terrestrial",
    "clutter",
    "ITU-R P.2108-1, §3.2",
    ranges={"frequency_mhz": (500, 67_000), "distance_m": (250, 1e6)},
)
def p2108_terrestrial_db(distance_m: Positive, frequency_mhz: Positive, p_pct: Percent = 50.0) -> float:
    """Extra loss in towns and suburbs that is not exceeded at ``p_pct`` of locations."""
    quantile = normal_quantile(0.01 * p_pct)
    return min(_terrestrial_db(distance_m, frequency_mhz, quantile), _terrestrial_db(2000.0, frequency_mhz, quantile))


@model(
    "p833",
    "term",
    "ITU-R P.833-9, §2.1",
    ranges={"frequency_mhz": (105, 2120)},
    unconfirmed="the measured coefficients rest on one secondary account",
)
def p833_db(
    depth_m: NotNegative, frequency_mhz: Positive, gamma_db_per_m: Positive = nan, am_db: Positive = nan
) -> float:
    """Extra loss through ``depth_m`` of woodland: ``gamma_db_per_m`` at first, and never more than ``am_db``.

    The defaults are the Recommendation's values for mixed forest, linear in log frequency and constant beyond its band.
    """
    log_f = log10(frequency_mhz)
    max_db = given_or(am_db, interpolate(log_f, _P833_LOG_MHZ, (9.4, 18.0, 26.5, 29.0, 34.1)))
    rate = given_or(gamma_db_per_m, interpolate(log_f, _P833_LOG_MHZ, (0.04, 0.12, 0.17, 0.30, 0.34)))
    return max_db * (1.0 - exp(-depth_m * rate / max_db))
