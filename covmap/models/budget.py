"""Terms of a link budget: powers, noise, body loss and a sector antenna's gain."""

from typing import Literal

from numpy import floor, log10, nan

from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import given_or, interpolate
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
    """The least level in dBm that gives ``snr_db`` in a receiver of noise figure ``nf_db``."""
    return -173.9752 + 10.0 * log10(bandwidth_hz) + nf_db + snr_db


@model("body-loss", "term", "ITU-R P.1406", unconfirmed="the values rest on one secondary account")
def body_loss_db(frequency_mhz: Positive, position: Literal["waist", "head"]) -> float:
    """Loss for a handset worn at the waist or held to the head. It is level beyond 160 to 900 MHz."""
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
