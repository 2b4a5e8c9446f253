"""The chance that a fading signal falls below a threshold."""

from math import erfc

import numpy as np
from numpy import exp, log, power, sqrt

from covmap._jit import Array
from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import RAPPAPORT
from covmap.models.registry import model

_SQRT_2 = 2.0**0.5
_RICE = "Rice, Bell Syst. Tech. J. 23-24, 1944-45"


@model("lognormal-outage", "term", f"{RAPPAPORT}, §4.9.2")
def lognormal_outage(mean_dbm: float, threshold_dbm: float, sigma_db: NotNegative) -> float:
    """Probability that a level, normal in dB about its median, is under the threshold."""
    if sigma_db == 0.0:
        return 1.0 if mean_dbm < threshold_dbm else 0.0
    return 0.5 * erfc((mean_dbm - threshold_dbm) / (sigma_db * _SQRT_2))


def _polish(guess: float, chance: float) -> float:
    return guess - (0.5 * erfc(-guess / _SQRT_2) - chance) * 2.5066283 * exp(0.5 * guess * guess)


def normal_quantile(chance: float) -> float:
    """Φ⁻¹, from Abramowitz and Stegun's 26.2.23 and a Newton step."""
    tail = min(chance, 1.0 - chance)
    t = sqrt(-2.0 * log(tail))
    guess = (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308))) - t
    return _polish(guess, tail) * (1.0 if chance < 0.5 else -1.0)


@model("rayleigh-outage", "term", _RICE)
def rayleigh_outage(mean_dbm: float, threshold_dbm: float) -> float:
    """Probability that a signal with no direct ray is under the threshold. ``mean_dbm`` is its mean power."""
    return 1.0 - exp(-power(10.0, 0.1 * (threshold_dbm - mean_dbm)))


@model("rice-outage", "term", _RICE, whole=True)
def rice_outage(mean_dbm: Array, threshold_dbm: Array, k_db: Array) -> Array:
    """The same with a direct ray, ``k_db`` stronger than the scattered ones."""
    from scipy.special import chndtr

    k = 10 ** (k_db / 10)
    return chndtr(2 * (k + 1) * 10 ** np.minimum((threshold_dbm - mean_dbm) / 10, 3), 2, 2 * k)


@model("suzuki-outage", "term", "Suzuki, IEEE Trans. Commun. 25(7), 1977", whole=True)
def suzuki_outage(mean_dbm: Array, threshold_dbm: Array, sigma_db: NotNegative) -> Array:
    """The same for Rayleigh fading about a log-normal local mean, whose median is ``mean_dbm``."""
    nodes = np.linspace(-6, 6, 161)  # the trapezoid rule converges very fast on a smooth bell
    weights = np.exp(-0.5 * nodes**2)
    outages = (rayleigh_outage(mean_dbm + sigma_db * node, threshold_dbm) for node in nodes)  # type: ignore[arg-type]
    return sum(map(np.multiply, weights / weights.sum(), outages))


@model("jakes-coverage", "term", "Reudink, in Jakes (ed.), Microwave Mobile Communications, 1974, §2.5")
def jakes_coverage(edge_margin_db: float, sigma_db: Positive, n: Positive) -> float:
    """Covered share of a round cell with exponent ``n``, whose median at the edge is this far over the threshold."""
    a, b = -edge_margin_db / (sigma_db * _SQRT_2), 4.342944819 * n / (sigma_db * _SQRT_2)
    return 0.5 * (erfc(a) + exp(min((1.0 - 2.0 * a * b) / b**2, 700.0)) * erfc((1.0 - a * b) / b))
