"""Okumura's method, with his graphs as fits and tables. A positive gain means less loss."""

from typing import Literal

from numpy import log10, nan, sqrt

from covmap.models.arguments import NotNegative, Positive, Share
from covmap.models.basic import clamp, free_space_db, given_or, interpolate
from covmap.models.macrocell import QUASI_OPEN, Environment, area_gain_db, stretched_log_distance
from covmap.models.registry import model

_SOURCE = "Okumura et al., Rev. Elec. Commun. Lab. 16(9-10), 1968, as read in NTIA TR-15-517"
_LOG_BANDS = (3.1760913, 3.30103, 3.4771213)  # 1500, 2000 and 3000 MHz
_BEHIND_RIDGE_KM = (0.0, 1.0, 2.0, 3.0, 4.0, 5.0, 6.0, 7.0, 8.0, 108.0)  # the last carries on the slope before it
_WATER_AT_30_KM = (0.0, 0.15, 0.35, 0.45, 0.6, 0.65, 0.725, 0.775, 0.85, 1.0)
_WATER_AT_60_KM = (0.0, 0.15, 0.3, 0.4, 0.5, 0.6, 0.725, 0.85, 0.9, 1.0)


@model("okumura-amu", "term", _SOURCE, unconfirmed="a fit through Hata's formula, unchecked below 900 MHz")
def okumura_amu_db(distance_m: Positive, frequency_mhz: Positive) -> float:
    """Median loss over free space in a city, for antennas 200 m and 3 m high."""
    log_km, log_f, held_mhz = log10(distance_m * 0.001), log10(frequency_mhz), min(frequency_mhz, 1500.0)
    near_db, far_db = interpolate(log_f, _LOG_BANDS, (0.0, 1.5, 3.85)), interpolate(log_f, _LOG_BANDS, (0.0, 2.25, 6.0))
    range_db = 29.83 * stretched_log_distance(distance_m, 0.3291 + 1.87e-4 * held_mhz) - 20.0 * log_km
    return 2.61 + 6.16 * log10(held_mhz) + range_db + near_db + 0.5 * (far_db - near_db) * log_km


@model("okumura-hills", "term", _SOURCE)
def okumura_hills_db(dh_m: NotNegative, position: float = 0.0) -> float:
    """Gain in rolling hills of interdecile height ``dh_m``; ``position`` is -1 in a valley and 1 on a top."""
    x, y = log10(max(dh_m, 15.0)), log10(max(dh_m, 10.0))
    local_db = clamp(position, -1.0, 1.0) * (-11.728795 + 15.544272 * y - 1.8154766 * y * y) if dh_m >= 10.0 else 0.0
    return -1.5072013 + 8.458676 * x - 6.102538 * x * x + local_db


@model("okumura-slope", "term", _SOURCE)
def okumura_slope_db(slope_mrad: float, distance_m: Positive) -> float:
    """Gain where the ground rises towards the receiver."""
    if slope_mrad > 0.0:
        return slope_mrad * interpolate(distance_m, (10e3, 30e3, 60e3), (0.125, 0.35, 0.6))
    return slope_mrad * interpolate(distance_m, (10e3, 30e3), (0.25, 0.8))


@model("okumura-ridge", "term", _SOURCE)
def okumura_ridge_db(h_m: NotNegative, d1_m: NotNegative, d2_m: NotNegative) -> float:
    """Gain behind one ridge, ``h_m`` above the direct ray, ``d1_m`` from the mast and ``d2_m`` from the receiver."""
    behind_km = d2_m * 0.001
    curves_db = (
        interpolate(behind_km, _BEHIND_RIDGE_KM, (4.0, -13.0, -17.5, -17.5, -15.0, -12.5, -10.0, -8.0, -6.0, 194.0)),
        interpolate(behind_km, _BEHIND_RIDGE_KM, (12.0, -8.5, -13.0, -12.0, -10.0, -8.0, -6.5, -5.0, -4.0, 96.0)),
        interpolate(behind_km, _BEHIND_RIDGE_KM, (20.0, -4.0, -6.5, -6.0, -4.5, -3.5, -2.5, -2.0, -1.0, 99.0)),
    )
    gain_db = interpolate(d1_m, (15e3, 30e3, 60e3), curves_db)
    return sqrt(h_m * 0.005) * (min(gain_db, 0.0) if behind_km > 2.0 else gain_db)


def _sea_db(share: float, distance_m: float, towards_mobile: float) -> float:
    at_base_db = (
        interpolate(share, _WATER_AT_30_KM, (0.0, 1.0, 3.0, 4.0, 6.0, 7.0, 8.0, 9.0, 10.0, 11.0)),
        interpolate(share, _WATER_AT_60_KM, (0.0, 2.0, 4.0, 5.5, 7.0, 9.0, 11.0, 13.0, 14.0, 15.0)),
    )
    at_mobile_db = (
        interpolate(share, _WATER_AT_30_KM, (0.0, 4.0, 5.5, 7.0, 8.5, 9.0, 9.5, 9.8, 10.25, 11.0)),
        interpolate(share, _WATER_AT_60_KM, (0.0, 4.25, 6.25, 9.2, 10.5, 11.75, 13.0, 14.0, 14.25, 15.0)),
    )
    ends_db = interpolate(distance_m, (30e3, 60e3), at_base_db), interpolate(distance_m, (30e3, 60e3), at_mobile_db)
    return interpolate(towards_mobile, (0.0, 1.0), ends_db)


@model("okumura-sea", "term", _SOURCE)
def okumura_sea_db(
    sea_fraction: Share, distance_m: Positive, water_at: Literal["base", "middle", "mobile"] = "middle"
) -> float:
    """Gain on a path that is partly over water."""
    return _sea_db(sea_fraction, distance_m, 0.0 if water_at == "base" else (1.0 if water_at == "mobile" else 0.5))


def land_gain_db(
    distance_m: float, relief_m: float, relief_position: float, slope_mrad: float, ridge_m: float, horizon_m: float
) -> float:
    """The ridge's gain where both antennas share one horizon, and otherwise that of the hills and the slope.

    The slope was measured over 5 km or more and up to 20 mrad, so it is faded in to the one and held at the other.
    """
    if ridge_m > 0.0:
        return okumura_ridge_db(ridge_m, horizon_m, max(distance_m - horizon_m, 0.0))
    slope_db = okumura_slope_db(clamp(slope_mrad, -20.0, 20.0), distance_m) * min(distance_m * 0.0002, 1.0)
    return okumura_hills_db(relief_m, relief_position) + slope_db


def water_gain_db(sea_fraction: float, distance_m: float, water_middle: float) -> float:
    """``water_middle`` is the mean place of the water, as a share of the path."""
    return _sea_db(sea_fraction, distance_m, (water_middle - 0.5 * sea_fraction) / max(1.0 - sea_fraction, 1e-3))


def _wiring(effective_height: bool = True) -> dict[str, str]:
    return {"tx_height_m": "okumura_height_m"} if effective_height else {}


@model(
    "okumura",
    "outdoor",
    _SOURCE,
    ranges={
        "frequency_mhz": (150, 1920),
        "distance_m": (1000, 100_000),
        "tx_height_m": (30, 1000),
        "rx_height_m": (1, 10),
    },
    feed={"env": "hata_env", "terrain_gain_db": "okumura_gain_db"},
    wiring=_wiring,
    includes=("clutter", "terrain"),
    unconfirmed=f"the median curves are a fit, unchecked below 900 MHz; {QUASI_OPEN}",
)
def okumura_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    rx_height_m: Positive = 1.5,
    env: Environment = "urban",
    amu_db: float = nan,
    garea_db: float = nan,
    terrain_gain_db: float = 0.0,
) -> float:
    """Okumura's curves, to 100 km, with his corrections for hills, slopes, ridges and water.

    ``amu_db`` and ``garea_db`` replace the fits with values read from his graphs. On a map,
    ``terrain_gain_db`` comes from each path's profile.
    """
    return (
        free_space_db(distance_m, frequency_mhz)
        + given_or(amu_db, okumura_amu_db(distance_m, frequency_mhz))
        - 20.0 * log10(tx_height_m * 0.005)
        - (10.0 if rx_height_m <= 3.0 else 20.0) * log10(rx_height_m / 3.0)
        - given_or(garea_db, area_gain_db(frequency_mhz, env))
        - terrain_gain_db
    )
