"""ITU-R P.1546-6 for a whole path, in the order of the steps of its Annex 6, and its corrections to the curves.

Each correction is a gain: positive means a stronger field. Their sections are those of Annex 5.
"""

from typing import Annotated, Literal

from numpy import arctan, isnan, log10, nan, power, sqrt

from covmap._jit import Array
from covmap.models.arguments import FromFile, NotNegative, Positive, Share
from covmap.models.basic import DEGREES_PER_RADIAN, between, clamp, given_or, log_share
from covmap.models.clutter import usual_height_m
from covmap.models.diffraction import edge_loss_db
from covmap.models.p1546_curves import (
    GRAZING_LOSS_DB,
    P1546,
    TABLE_SIZE,
    WHERE_PUBLISHED,
    at_least,
    at_most,
    curve_field_dbuvm,
    exceeded_deviate,
    free_space_dbuvm,
    fresnel_range_km,
    sea_enhancement_db,
)
from covmap.models.p1546_tables import read_p1546_tables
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
    """The location variability σ over a square, in dB, where the terrain is already accounted for (§12)."""
    return (0.52 + 0.000024 * frequency_mhz) * power(pixel_m, 0.28)


AreaType = Literal["rural", "suburban", "urban", "dense-urban", "sea"]

_FREE_SPACE_KM = 0.04  # nearer than this, nothing is taken to be in the way
_HIGHEST_H1_M = 3000.0


def _slant_km(distance_km: float, drop_km: float) -> float:
    return sqrt(distance_km * distance_km + drop_km * drop_km)


def _area_sigma_db(area: AreaType) -> float:
    """The location variability σ in dB, without terrain data (§12)."""
    return 12.0 if area == "rural" else (10.0 if area == "suburban" else 8.0)


_FEED = {name: name for name in ("rx_clearance_deg", "tx_clearance_deg", "ground_rise_m", "sea_fraction")} | {
    "effective_height_m": "p1546_height_m",
    "rx_area": "p1546_area",
    "rx_clutter_m": "cover_height_m",
}


@model(
    "p1546",
    "outdoor",
    P1546,
    ranges={"frequency_mhz": (30, 4000), "distance_m": (0, 1_000_000)},
    feed=_FEED,
    includes=("terrain", "clutter", "trees"),
)
def p1546_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    tables: Annotated[Array, FromFile(read_p1546_tables, WHERE_PUBLISHED)],
    rx_height_m: Positive = 1.5,
    effective_height_m: float = nan,
    rx_clearance_deg: float = nan,
    tx_clearance_deg: float = nan,
    ground_rise_m: float = 0.0,
    sea_fraction: Share = 0.0,
    rx_area: AreaType = "rural",
    rx_clutter_m: NotNegative = nan,
    tx_clutter_m: NotNegative = 0.0,
    time_pct: Annotated[float, "from 1 to 50"] = 50.0,
    location_pct: Annotated[float, "from 1 to 99"] = 50.0,
    sea: Literal["cold", "warm"] = "cold",
    pixel_m: Positive = 500.0,
) -> float:
    """ITU's curves for broadcast and mobile paths over land and sea, up to 1000 km.

    The loss is not exceeded for ``time_pct`` (1 to 50) of the time at ``location_pct`` (1 to 99) of the
    locations in a square ``pixel_m`` wide. ``tables`` holds ITU's spreadsheet of the curves.

    Three inputs come from the terrain, and are NaN without it. ``effective_height_m`` is h1, the
    antenna's height over the mean ground 3 to 15 km away, or over the last four fifths of a shorter
    path. ``rx_clearance_deg`` and ``tx_clearance_deg`` are the elevations of each antenna's horizon
    along the path, within 16 and 15 km, over a flat earth. ``ground_rise_m`` is the receiver's ground
    less the transmitter's.

    ``rx_clutter_m`` counts in built-up areas, and is 10, 15 or 20 m by ``rx_area`` unless given.
    A ``tx_clutter_m`` of 0 means none.
    """
    if tables.size != TABLE_SIZE:  # compiled code does not check its indices
        return nan
    distance_km = 0.001 * distance_m
    drop_km = 0.001 * (tx_height_m - rx_height_m - ground_rise_m)
    slant_km = _slant_km(distance_km, drop_km)
    field_dbuvm = ceiling_dbuvm = free_space_dbuvm(slant_km)
    if sea_fraction > 0.0:
        ceiling_dbuvm += at_most(sea_fraction, 1.0) * sea_enhancement_db(distance_km, time_pct)

    if distance_km > _FREE_SPACE_KM:
        read_km = at_least(distance_km, 1.0)  # where the curves begin
        h1_m = at_most(tx_height_m if isnan(effective_height_m) else effective_height_m, _HIGHEST_H1_M)
        field_dbuvm = curve_field_dbuvm(
            tables, read_km, frequency_mhz, h1_m, time_pct, sea_fraction, sea == "warm", ceiling_dbuvm
        )
        if not isnan(rx_clearance_deg):
            field_dbuvm += p1546_clearance_db(frequency_mhz, rx_clearance_deg)
        horizons_deg = rx_clearance_deg + tx_clearance_deg
        if not isnan(horizons_deg):
            field_dbuvm = at_least(field_dbuvm, troposcatter_dbuvm(frequency_mhz, read_km, time_pct, horizons_deg))
        if rx_area == "sea":
            field_dbuvm += seaside_height_db(frequency_mhz, distance_km, h1_m, rx_height_m)
        else:
            clutter_m = given_or(rx_clutter_m, usual_height_m(rx_area))
            built_up = rx_area != "rural"
            field_dbuvm += p1546_rx_height_db(frequency_mhz, distance_m, h1_m, rx_height_m, clutter_m, built_up)
        if tx_clutter_m > 0.0:
            field_dbuvm -= clutter_loss_db(frequency_mhz, tx_clutter_m - tx_height_m)
        read_slant_km = _slant_km(read_km, drop_km)
        field_dbuvm += 20.0 * log10(read_km / read_slant_km)
        if distance_km < 1.0:
            near_km = _slant_km(_FREE_SPACE_KM, drop_km)
            field_dbuvm = between(free_space_dbuvm(near_km), field_dbuvm, log_share(slant_km, near_km, read_slant_km))

    if location_pct != 50.0 and rx_area != "sea":
        sigma_db = _area_sigma_db(rx_area) if isnan(effective_height_m) else pixel_sigma_db(frequency_mhz, pixel_m)
        field_dbuvm += sigma_db * exceeded_deviate(location_pct)
    return 139.3 + 20.0 * log10(frequency_mhz) - at_most(field_dbuvm, ceiling_dbuvm)
