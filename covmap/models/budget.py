"""Terms of a link budget: powers, noise, body loss, a sector antenna's gain, and outage under fading."""

from math import erfc
from typing import Literal

import numpy as np
from numpy import exp, floor, log, log10, nan, power, sqrt

from covmap._jit import Array
from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import RAPPAPORT, given_or, interpolate
from covmap.models.registry import model

DIPOLE_GAIN_DBI = 2.15
_FRIIS = "Friis, Proc. IRE 34(5), 1946"


def watts_to_dbm(power_w: float) -> float:
    return 30.0 + 10.0 * log10(power_w)


@model("field-from-power", "term", "ITU-R P.525")
def field_from_power_dbuvm(pr_dbm: float, frequency_mhz: Positive, gr_dbi: float = 0.0) -> float:
    """Field strength in dBµV/m that delivers ``pr_dbm`` through an antenna of gain ``gr_dbi``."""
    return pr_dbm - gr_dbi + 20.0 * log10(frequency_mhz) + 77.219


@model("loss-from-field", "term", "ITU-R P.525")
def loss_from_field_db(e_dbuvm: float, frequency_mhz: Positive, eirp_dbm: float = 62.15) -> float:
    """The loss that leaves a field of ``e_dbuvm``. The default power is 1 kW ERP."""
    return field_from_power_dbuvm(eirp_dbm, frequency_mhz) - e_dbuvm


@model("eirp", "term", _FRIIS)
def eirp_dbm(pt_dbm: float = nan, gt_dbi: float = 0.0, lt_db: float = 0.0, erp_dbm: float = nan) -> float:
    """EIRP in dBm, from a transmitter's power, gain and feeder loss, or from its ERP."""
    return given_or(erp_dbm + DIPOLE_GAIN_DBI, pt_dbm + gt_dbi - lt_db)


@model("link-budget", "term", _FRIIS)
def link_budget_dbm(
    pt_dbm: float,
    loss_db: float,
    gt_dbi: float = 0.0,
    gr_dbi: float = 0.0,
    lt_db: float = 0.0,
    lr_db: float = 0.0,
    other_db: float = 0.0,
) -> float:
    """Received power in dBm, after the gains and feeder losses of both ends."""
    return eirp_dbm(pt_dbm, gt_dbi, lt_db) - loss_db - other_db + gr_dbi - lr_db


@model("sensitivity", "term", "thermal noise at 290 K")
def sensitivity_dbm(bandwidth_hz: Positive, nf_db: float, snr_db: float) -> float:
    """The minimum received power in dBm that gives ``snr_db`` in a receiver of noise figure ``nf_db``."""
    return -173.9752 + 10.0 * log10(bandwidth_hz) + nf_db + snr_db


@model("body-loss", "term", "ITU-R P.1406", unconfirmed="the values rest on one secondary account")
def body_loss_db(frequency_mhz: Positive, position: Literal["waist", "head"]) -> float:
    """Loss for a handset worn at the waist or held to the head. It is constant beyond 160 to 900 MHz."""
    losses_db = (19.0, 13.0, 14.5, 15.5) if position == "waist" else (10.0, 4.5, 8.5, 10.0)
    return interpolate(log10(frequency_mhz), (2.20412, 2.653213, 2.90309, 2.954243), losses_db)


@model("tr38901-antenna", "term", "3GPP TR 38.901, Table 7.3-1")
def tr38901_antenna_dbi(
    az_deg: float,
    el_deg: float,
    tilt_deg: float = 0.0,
    gmax_dbi: float = 8.0,
    hbw_deg: Positive = 65.0,
    vbw_deg: Positive = 65.0,
    amax_db: NotNegative = 30.0,
    sla_db: NotNegative = 30.0,
) -> float:
    """Gain in dBi of a sector antenna with parabolic cuts.

    ``az_deg`` is measured from boresight and ``el_deg`` upwards; ``tilt_deg`` is electrical, and
    positive downwards. The defaults describe one element of an array.
    """
    off_axis_deg = az_deg - 360.0 * floor(az_deg * (1.0 / 360.0) + 0.5)
    horizontal_db = (12.0 / hbw_deg**2) * off_axis_deg**2
    vertical_db = min((12.0 / vbw_deg**2) * (el_deg + tilt_deg) ** 2, sla_db)
    return gmax_dbi - min(horizontal_db + vertical_db, amax_db)


_SQRT_2 = 2.0**0.5
_RICE = "Rice, Bell Syst. Tech. J. 23-24, 1944-45"


@model("lognormal-outage", "term", f"{RAPPAPORT}, §4.9.2")
def lognormal_outage(mean_dbm: float, threshold_dbm: float, sigma_db: NotNegative) -> float:
    """Probability that a log-normal received power is below the threshold."""
    if sigma_db == 0.0:
        return 1.0 if mean_dbm < threshold_dbm else 0.0
    return 0.5 * erfc((mean_dbm - threshold_dbm) / (sigma_db * _SQRT_2))


def _polish(guess: float, probability: float) -> float:
    return guess - (0.5 * erfc(-guess / _SQRT_2) - probability) * 2.5066283 * exp(0.5 * guess * guess)


def normal_quantile(probability: float) -> float:
    """Φ⁻¹, from Abramowitz and Stegun's 26.2.23 and a Newton step."""
    tail = min(probability, 1.0 - probability)
    t = sqrt(-2.0 * log(tail))
    guess = (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    return _polish(guess, tail) * (1.0 if probability < 0.5 else -1.0)


@model("rayleigh-outage", "term", _RICE)
def rayleigh_outage(mean_dbm: float, threshold_dbm: float) -> float:
    """Probability that a signal with no direct ray is under the threshold. ``mean_dbm`` is its mean power."""
    return 1.0 - exp(-power(10.0, 0.1 * (threshold_dbm - mean_dbm)))


@model("rice-outage", "term", _RICE, whole=True)
def rice_outage(mean_dbm: Array, threshold_dbm: Array, k_db: Array) -> Array:
    """Outage probability under Rician fading, whose direct ray is ``k_db`` stronger than the scattered ones."""
    from scipy.special import chndtr

    k = 10 ** (k_db / 10)
    return chndtr(2 * (k + 1) * 10 ** np.minimum((threshold_dbm - mean_dbm) / 10, 3), 2, 2 * k)


@model("suzuki-outage", "term", "Suzuki, IEEE Trans. Commun. 25(7), 1977", whole=True)
def suzuki_outage(mean_dbm: Array, threshold_dbm: Array, sigma_db: NotNegative) -> Array:
    """Outage probability under Rayleigh fading about a log-normal local mean, whose median is ``mean_dbm``."""
    nodes = np.linspace(-6, 6, 161)  # the trapezoid rule converges very fast on a smooth bell
    weights = np.exp(-0.5 * nodes**2)
    outages = (rayleigh_outage(mean_dbm + sigma_db * node, threshold_dbm) for node in nodes)  # type: ignore[arg-type]
    return sum(map(np.multiply, weights / weights.sum(), outages))


@model("jakes-coverage", "term", "Reudink, in Jakes (ed.), Microwave Mobile Communications, 1974, §2.5")
def jakes_coverage(edge_margin_db: float, sigma_db: Positive, n: Positive) -> float:
    """Covered share of a round cell with exponent ``n``, whose median at the edge is this far over the threshold."""
    a, b = -edge_margin_db / (sigma_db * _SQRT_2), 4.342944819 * n / (sigma_db * _SQRT_2)
    return 0.5 * (erfc(a) + exp(min((1.0 - 2.0 * a * b) / b**2, 700.0)) * erfc((1.0 - a * b) / b))
