"""What ITU-R P.1546-6 adds to its curves for the surroundings of each antenna.

Each correction is a gain: positive means a stronger field. Sections are those of Annex 5.
"""

from numpy import arctan, log10, power, sqrt

from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import DEGREES_PER_RADIAN, clamp
from covmap.models.diffraction import edge_loss_db
from covmap.models.p1546_curves import GRAZING_LOSS_DB, P1546, at_least, fresnel_range_km, log_share
from covmap.models.registry import model

_DEGREES_PER_KM = DEGREES_PER_RADIAN / (6370.0 * 4.0 / 3.0)
_SURFACE_REFRACTIVITY = 325.0


@model("p1546-clearance", "term", f"{P1546}, Annex 5, §11")
def p1546_clearance_db(frequency_mhz: Positive, tca_deg: float) -> float:
    """Gain in field strength for the terrain clearance angle at the receiver.

    ``tca_deg`` is the elevation of the receiver's horizon within 16 km, over a flat earth. It counts
    from 0.55° to 40°.
    """
    root = sqrt(frequency_mhz)
    return edge_loss_db(0.036 * root) - edge_loss_db(0.065 * root * clamp(tca_deg, 0.55, 40.0))


def clutter_loss_db(frequency_mhz: float, depth_m: float) -> float:
    """Diffraction over clutter 27 m away, to an antenna ``depth_m`` under its top, or over it if negative."""
    nu = 0.0108 * sqrt(frequency_mhz * depth_m * DEGREES_PER_RADIAN * arctan(depth_m * (1.0 / 27.0)))
    return edge_loss_db(-nu if depth_m < 0.0 else nu)


def _height_gain_db(frequency_mhz: float, height_m: float, reference_m: float) -> float:
    return (3.2 + 6.2 * log10(frequency_mhz)) * log10(height_m / reference_m)


@model("p1546-rx-height", "term", f"{P1546}, Annex 5, §9")
def p1546_rx_height_db(
    frequency_mhz: Positive,
    distance_m: Positive,
    h1_m: float,
    rx_height_m: Positive,
    clutter_m: NotNegative = 10.0,
    built_up: bool = False,
) -> float:
    """Gain in field strength for the height of a receiver on land.

    On open land it is 0 at 10 m. Where ``built_up``, it depends on the clutter's height as seen along
    the ray from a transmitter of effective height ``h1_m``, which must be more than 15 m away.
    """
    if not built_up:
        return _height_gain_db(frequency_mhz, rx_height_m, 10.0)
    seen_m = at_least(clutter_m + 15.0 * (clutter_m - h1_m) / at_least(distance_m - 15.0, 0.001), 1.0)
    if rx_height_m < seen_m:
        gain_db = GRAZING_LOSS_DB - clutter_loss_db(frequency_mhz, seen_m - rx_height_m)
    else:
        gain_db = _height_gain_db(frequency_mhz, rx_height_m, seen_m)
    return gain_db + _height_gain_db(frequency_mhz, seen_m, 10.0) if seen_m < 10.0 else gain_db


def seaside_height_db(frequency_mhz: float, distance_km: float, h1_m: float, rx_height_m: float) -> float:
    """Gain for the height of a receiver on or beside the sea, where a clear path costs a low one nothing (§9)."""
    gain_db = _height_gain_db(frequency_mhz, rx_height_m, 10.0)
    clear_at_10_m_km = fresnel_range_km(frequency_mhz, h1_m, 10.0)
    if rx_height_m >= 10.0 or distance_km >= clear_at_10_m_km:
        return gain_db
    clear_km = fresnel_range_km(frequency_mhz, h1_m, rx_height_m)
    return 0.0 if distance_km <= clear_km else gain_db * log_share(distance_km, clear_km, clear_at_10_m_km)


def troposcatter_dbuvm(frequency_mhz: float, distance_km: float, time_pct: float, horizons_deg: float) -> float:
    """The field that scatter alone delivers (§13). ``horizons_deg`` is the sum of both clearance angles."""
    scatter_deg = at_least(_DEGREES_PER_KM * distance_km + horizons_deg, 0.0)
    decades = log10(frequency_mhz)
    frequency_db = 5.0 * decades - 2.5 * (decades - 3.3) ** 2
    time_db = 10.1 * power(at_least(log10(50.0 / time_pct), 0.0), 0.7)
    return 24.4 + 0.15 * _SURFACE_REFRACTIVITY - frequency_db + time_db - 20.0 * log10(distance_km) - 10.0 * scatter_deg


def pixel_sigma_db(frequency_mhz: float, pixel_m: float) -> float:
    """The spread of the field over a square, where the terrain is already accounted for (§12)."""
    return (0.52 + 0.000024 * frequency_mhz) * power(pixel_m, 0.28)
