"""Power, gain and field strength."""

from numpy import log10

from covmap.models.arguments import Positive
from covmap.models.registry import model

DIPOLE_GAIN_DBI = 2.15


def watts_to_dbm(power_w: float) -> float:
    return 30.0 + 10.0 * log10(power_w)


@model("field-from-power", "term", "ITU-R P.525")
def field_from_power_dbuvm(pr_dbm: float, frequency_mhz: Positive, gr_dbi: float = 0.0) -> float:
    """Field strength in dBµV/m that delivers ``pr_dbm`` through an antenna of gain ``gr_dbi``."""
    return pr_dbm - gr_dbi + 20.0 * log10(frequency_mhz) + 77.219
