"""The parametric sector pattern."""

from numpy import floor

from covmap.models.arguments import NotNegative, Positive
from covmap.models.registry import model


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
