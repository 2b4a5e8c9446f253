"""The chance that a fading signal falls below a threshold."""

from math import erfc

from covmap.models.arguments import NotNegative
from covmap.models.registry import model

_SQRT_2 = 2.0**0.5


@model("lognormal-outage", "term", "Rappaport, Wireless Communications, 2nd ed., §4.9.2")
def lognormal_outage(mean_dbm: float, threshold_dbm: float, sigma_db: NotNegative) -> float:
    """Probability that a level, normal in dB about its median, is under the threshold."""
    if sigma_db == 0.0:
        return 1.0 if mean_dbm < threshold_dbm else 0.0
    return 0.5 * erfc((mean_dbm - threshold_dbm) / (sigma_db * _SQRT_2))
