"""The scenario models of WINNER II, ITU-R M.2135 and 3GPP TR 38.901. They descend from each other, but differ."""

from typing import Literal

from numpy import exp, inf, isnan, log10, nan, pi, power, sqrt

from covmap.errors import InputError
from covmap.layers import Flag
from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import given_or
from covmap.models.corners import LEAST_TURNING, side_street_db
from covmap.models.macrocell import rx_height_gain_db
from covmap.models.registry import Ranges, model

INDOOR_SCENARIOS = ("A1", "B3", "InH")
_MAX_ROOF_RATIO = 1.0  # on a map; for a mast under the roofs, the square of that ratio gives hundreds of dB
_SLANT = {"distance_m": "slant_distance_m"}
_ROUND_A_CORNER = {"d1_m": "to_corner_m", "d2_m": "from_corner_m"}
_LOS_FROM_MEMORY = "the LOS probabilities, used without buildings, are from memory"


def _breakpoint_m(frequency_mhz: float, heights_m2: float) -> float:
    """The breakpoint distance in metres. The standards take the speed of light as 3e8 m/s."""
    return heights_m2 * frequency_mhz * (4.0 / 300.0)


def _heights_over_cars_m2(tx_height_m: float, rx_height_m: float) -> float:
    """The product of the antenna heights above 1 m of street clutter, kept positive for a lower antenna."""
    return max(tx_height_m - 1.0, 0.1) * max(rx_height_m - 1.0, 0.1)


def _street_probability(distance_m: float, scale_m: float) -> float:
    near = min(18.0 / distance_m, 1.0)
    return near + (1.0 - near) * exp(-distance_m / scale_m)


def _decaying_probability(distance_m: float, start_m: float, scale_m: float) -> float:
    return exp(min(start_m - distance_m, 0.0) / scale_m)


def _rural_breakpoint_m(frequency_mhz: float, tx_height_m: float, rx_height_m: float) -> float:
    return _breakpoint_m(frequency_mhz, 0.5 * pi * tx_height_m * rx_height_m)


def _rural_los_db(distance_m: float, break_m: float, beyond: bool, frequency_mhz: float, roof_m: float) -> float:
    near_m, bulk = break_m if beyond else distance_m, power(roof_m, 1.72)
    log_near = log10(near_m)
    return (
        20.0 * log10(0.04 * pi * frequency_mhz / 3.0)
        + (20.0 + min(0.03 * bulk, 10.0)) * log_near
        - min(0.044 * bulk, 14.77)
        + 0.002 * near_m * log10(roof_m)
        + 40.0 * (log10(distance_m) - log_near)
    )


def _macro_nlos_db(
    distance_m: float,
    frequency_mhz: float,
    tx_height_m: float,
    rx_height_m: float,
    roof_m: float,
    width_m: float,
    max_ratio: float,
) -> float:
    log_h = log10(tx_height_m)
    return (
        161.04
        - 7.1 * log10(width_m)
        + 7.5 * log10(roof_m)
        - (24.37 - 3.7 * min(roof_m / tx_height_m, max_ratio) ** 2) * log_h
        + (43.42 - 3.1 * log_h) * (log10(distance_m) - 3.0)
        + 20.0 * log10(frequency_mhz * 0.001)
        - rx_height_gain_db(1000.0, rx_height_m, "large")
    )


# WINNER II


def _winner2_breakpoint_m(scenario: str, frequency_mhz: float, tx_height_m: float, rx_height_m: float) -> float:
    urban = (scenario == "B1") | (scenario == "C2")
    return _breakpoint_m(
        frequency_mhz, _heights_over_cars_m2(tx_height_m, rx_height_m) if urban else tx_height_m * rx_height_m
    )


def _winner2_los_db(scenario: str, distance_m: float, frequency_mhz: float, break_m: float) -> float:
    log_d, log_f, log_p = log10(distance_m), log10(frequency_mhz / 5000.0), log10(75.0 * break_m / frequency_mhz)
    if scenario == "A1":
        return 18.7 * log_d + 46.8 + 20.0 * log_f
    if scenario == "B3":
        return 13.9 * log_d + 64.4 + 20.0 * log_f
    if scenario == "B1":
        near_db, far_db = 22.7 * log_d + 41.0, 9.45 - 17.3 * log_p + 2.7 * log_f
    elif scenario == "C2":
        near_db, far_db = 26.0 * log_d + 39.0, 13.47 - 14.0 * log_p + 6.0 * log_f
    elif scenario == "C1":
        near_db, far_db = 23.8 * log_d + 41.2, 11.65 - 16.2 * log_p + 3.8 * log_f
    else:
        near_db, far_db = 21.5 * log_d + 44.2, 10.5 - 18.5 * log_p + 1.5 * log_f
    return near_db + 20.0 * log_f if distance_m < break_m else far_db + 40.0 * log_d


def _winner2_sigma_db(
    scenario: str, los: bool, distance_m: float, frequency_mhz: float, tx_height_m: float, rx_height_m: float
) -> float:
    if (scenario == "A1") | (scenario == "B1") | (scenario == "B3"):
        return 3.0 if los else 4.0
    near = distance_m < _winner2_breakpoint_m(scenario, frequency_mhz, tx_height_m, rx_height_m)
    return (4.0 if near else 6.0) if los else 8.0


def _winner2_los_probability(scenario: str, distance_m: float) -> float:
    if scenario == "A1":
        return (
            1.0
            if distance_m <= 2.5
            else max(1.0 - 0.9 * power(1.0 - (1.24 - 0.61 * log10(distance_m)) ** 3, 1.0 / 3.0), 0.0)
        )
    if (scenario == "B1") | (scenario == "C2"):
        return _street_probability(distance_m, 36.0 if scenario == "B1" else 63.0)
    scale_m = 45.0 if scenario == "B3" else (200.0 if scenario == "C1" else 1000.0)
    return _decaying_probability(distance_m, 10.0 if scenario == "B3" else 0.0, scale_m)


def _winner2_ranges(scenario: str, los: bool) -> Ranges:
    los_range_m = {"A1": (3, 100), "B3": (5, 100), "C1": (30, 5000), "D1": (10, 10_000)}.get(scenario, (10, 5000))
    return {"distance_m": (50, 5000) if scenario in ("C1", "C2", "D1") and not los else los_range_m}


def _winner2_wiring(scenario: str) -> dict[str, str]:
    by_scenario = {
        "B3": _SLANT,
        "A1": _SLANT | {"walls": "wall_count", "floors": "floors_crossed"},
        "B1": _ROUND_A_CORNER,
    }
    return by_scenario.get(scenario, {})


@model(
    "winner2",
    "outdoor",
    "IST-WINNER II, D1.1.2 v1.2, Table 4-4",
    ranges={"frequency_mhz": (2000, 6000)},
    narrower=_winner2_ranges,
    wiring=_winner2_wiring,
    constants={"routing": LEAST_TURNING},
    sigma=_winner2_sigma_db,
    los_probability=_winner2_los_probability,
    unconfirmed=f"B3 in NLOS is from memory; {_LOS_FROM_MEMORY}",
)
def winner2_db(
    frequency_mhz: Positive,
    los: bool,
    distance_m: Positive = nan,
    tx_height_m: Positive = nan,
    rx_height_m: Positive = 1.5,
    scenario: Literal["C2", "B1", "C1", "D1", "B3", "A1"] = "C2",
    d1_m: Positive = nan,
    d2_m: Positive = nan,
    walls: NotNegative = 1.0,
    wall_db: NotNegative = 5.0,
    floors: NotNegative = 0.0,
) -> float:
    """WINNER II: urban macro (C2) and micro (B1), suburban (C1), rural (D1), halls (B3) and offices (A1).

    B1 turns one corner, after ``d1_m`` along the mast's street and before ``d2_m`` along the receiver's. A map
    takes those on either side of the sharpest turn in the best path. A wall costs ``wall_db``: 5 if light, 12
    if heavy.
    """
    log_d, log_f, log_h = log10(distance_m), log10(frequency_mhz / 5000.0), log10(tx_height_m)
    break_m = _winner2_breakpoint_m(scenario, frequency_mhz, tx_height_m, rx_height_m)
    floors_db = 13.0 + 4.0 * floors if (floors >= 1.0) & (scenario == "A1") else 0.0
    if los:
        return _winner2_los_db(scenario, distance_m, frequency_mhz, break_m) + floors_db
    if scenario == "A1":
        return 36.8 * log_d + 43.8 + 20.0 * log_f + wall_db * max(walls - 1.0, 0.0) + floors_db
    if scenario == "B3":
        return 37.8 * log_d + 36.5 + 23.0 * log_f
    if scenario == "B1":
        one_way_db = _winner2_los_db("B1", d1_m, frequency_mhz, break_m) + side_street_db(d1_m, d2_m)
        other_way_db = _winner2_los_db("B1", d2_m, frequency_mhz, break_m) + side_street_db(d2_m, d1_m)
        return min(one_way_db, other_way_db) + 20.0 + 3.0 * log_f
    if scenario == "D1":
        return (
            25.1 * log_d + 55.4 - 0.13 * (tx_height_m - 25.0) * (log_d - 2.0) - 0.9 * (rx_height_m - 1.5) + 21.3 * log_f
        )
    return (44.9 - 6.55 * log_h) * log_d + (34.46 if scenario == "C2" else 31.46) + 5.83 * log_h + 23.0 * log_f


# ITU-R M.2135


def _m2135_urban_los_db(distance_m: float, frequency_mhz: float, heights_m2: float) -> float:
    log_d, log_f = log10(distance_m), log10(frequency_mhz * 0.001)
    if distance_m < _breakpoint_m(frequency_mhz, heights_m2):
        return 22.0 * log_d + 28.0 + 20.0 * log_f
    return 40.0 * log_d + 7.8 - 18.0 * log10(heights_m2) + 2.0 * log_f


def _rural_sigma_db(
    los: bool, distance_m: float, frequency_mhz: float, tx_height_m: float, rx_height_m: float
) -> float:
    return (4.0 if distance_m <= _rural_breakpoint_m(frequency_mhz, tx_height_m, rx_height_m) else 6.0) if los else 8.0


def _m2135_sigma_db(
    scenario: str, los: bool, distance_m: float, frequency_mhz: float, tx_height_m: float, rx_height_m: float
) -> float:
    if (scenario == "InH") | (scenario == "UMi"):
        return 3.0 if los else 4.0
    if scenario == "UMa":
        return 4.0 if los else 6.0
    return _rural_sigma_db(los, distance_m, frequency_mhz, tx_height_m, rx_height_m)


def _m2135_los_probability(scenario: str, distance_m: float) -> float:
    if scenario == "InH":
        return max(_decaying_probability(distance_m, 18.0, 27.0), 0.5)
    if (scenario == "UMi") | (scenario == "UMa"):
        return _street_probability(distance_m, 36.0 if scenario == "UMi" else 63.0)
    return _decaying_probability(distance_m, 10.0, 200.0 if scenario == "SMa" else 1000.0)


def _m2135_roof_m(scenario: str, h_roof_m: float) -> float:
    return given_or(h_roof_m, 20.0 if scenario == "UMa" else (10.0 if scenario == "SMa" else 5.0))


def _m2135_mast_under_roofs(scenario: str, los: bool, tx_height_m: float, h_roof_m: float) -> bool:
    return (scenario != "UMi") & (scenario != "InH") & (los == 0.0) & (_m2135_roof_m(scenario, h_roof_m) > tx_height_m)


def _m2135_ranges(scenario: str, los: bool) -> Ranges:
    band = {"frequency_mhz": (450 if scenario == "RMa" else 2000, 6000)}
    if scenario == "InH":
        return band | {"distance_m": (3, 100) if los else (10, 150), "tx_height_m": (3, 6)}
    if scenario == "UMi":
        return band | {"distance_m": (10, 5000 if los else 2000)}
    town = {} if los else {"h_roof_m": (5, 50), "street_width_m": (5, 50)}
    far_m = 10_000 if los and scenario == "RMa" else 5000
    return band | town | {"distance_m": (10, far_m), "tx_height_m": (10, 150), "rx_height_m": (1, 10)}


def _m2135_wiring(scenario: str, layout: Literal["hexagonal", "manhattan"] = "hexagonal") -> dict[str, str | None]:
    if layout == "manhattan":
        if scenario != "UMi":
            raise InputError("m2135: layout manhattan belongs to scenario UMi.")
        return {**_ROUND_A_CORNER, "h_roof_m": None, "street_width_m": None}
    indoors = {**_SLANT, "tx_height_m": "height_over_floor_m"} if scenario == "InH" else {}
    return indoors | dict.fromkeys(("h_roof_m", "street_width_m") if scenario in ("InH", "UMi") else ())


@model(
    "m2135",
    "outdoor",
    "Report ITU-R M.2135-1, Table A1-2",
    ranges={"frequency_mhz": (450, 6000)},
    narrower=_m2135_ranges,
    feed={"max_roof_ratio": "max_roof_ratio"},
    wiring=_m2135_wiring,
    constants={"routing": LEAST_TURNING, "max_roof_ratio": _MAX_ROOF_RATIO},
    flag_conditions={Flag.height_range: _m2135_mast_under_roofs},
    sigma=_m2135_sigma_db,
    los_probability=_m2135_los_probability,
    unconfirmed=_LOS_FROM_MEMORY,
)
def m2135_db(
    frequency_mhz: Positive,
    los: bool,
    distance_m: Positive = nan,
    tx_height_m: Positive = nan,
    rx_height_m: Positive = 1.5,
    street_width_m: Positive = 20.0,
    h_roof_m: Positive = nan,
    scenario: Literal["UMa", "UMi", "SMa", "RMa", "InH"] = "UMa",
    d1_m: Positive = nan,
    d2_m: Positive = nan,
    max_roof_ratio: Positive = inf,
) -> float:
    """IMT-Advanced: urban macro and micro, suburban, rural and indoor hotspot.

    Without buildings the roofs are 20 m (UMa), 10 m (SMa) or 5 m (RMa) high. Given ``d1_m`` and ``d2_m``,
    UMi turns one corner as ``winner2`` does; on a map, ``layout: manhattan`` asks for that. The ratio of roof
    height to mast height is held at ``max_roof_ratio``, which on a map is 1.
    """
    log_d, log_f = log10(distance_m), log10(frequency_mhz * 0.001)
    roof_m = _m2135_roof_m(scenario, h_roof_m)
    heights_m2 = _heights_over_cars_m2(tx_height_m, rx_height_m)
    if scenario == "InH":
        return (16.9 * log_d + 32.8 if los else 43.3 * log_d + 11.5) + 20.0 * log_f
    if los:
        if (scenario == "UMi") | (scenario == "UMa"):
            return _m2135_urban_los_db(distance_m, frequency_mhz, heights_m2)
        break_m = _rural_breakpoint_m(frequency_mhz, tx_height_m, rx_height_m)
        return _rural_los_db(distance_m, break_m, distance_m > break_m, frequency_mhz, roof_m)
    if scenario != "UMi":
        return _macro_nlos_db(
            distance_m, frequency_mhz, tx_height_m, rx_height_m, roof_m, street_width_m, max_roof_ratio
        )
    if isnan(d1_m + d2_m):
        return 36.7 * log_d + 22.7 + 26.0 * log_f
    one_way_db = _m2135_urban_los_db(d1_m, frequency_mhz, heights_m2) + side_street_db(d1_m, d2_m)
    other_way_db = _m2135_urban_los_db(d2_m, frequency_mhz, heights_m2) + side_street_db(d2_m, d1_m)
    return min(one_way_db, other_way_db) + 17.9 + 3.0 * log_f


# 3GPP TR 38.901


@model("tr38901-plos", "term", "3GPP TR 38.901, Table 7.4.2-1")
def tr38901_plos(
    scenario: Literal["UMa", "UMi", "RMa", "InH-mixed", "InH-open"], distance_m: Positive, rx_height_m: Positive = 1.5
) -> float:
    """LOS probability."""
    if scenario == "RMa":
        return _decaying_probability(distance_m, 10.0, 1000.0)
    if scenario == "InH-mixed":
        return (
            _decaying_probability(distance_m, 1.2, 4.7)
            if distance_m < 6.5
            else 0.32 * _decaying_probability(distance_m, 6.5, 32.6)
        )
    if scenario == "InH-open":
        return (
            _decaying_probability(distance_m, 5.0, 70.8)
            if distance_m <= 49.0
            else 0.54 * _decaying_probability(distance_m, 49.0, 211.7)
        )
    if scenario == "UMi":
        return _street_probability(distance_m, 36.0)
    upstairs = 0.1 * max(rx_height_m - 13.0, 0.0)
    height_term = 1.25 * upstairs * sqrt(upstairs) * (0.01 * distance_m) ** 3 * exp(-distance_m / 150.0)
    return min(_street_probability(distance_m, 63.0) * (1.0 + height_term), 1.0)


def _tr38901_los_probability(scenario: str, distance_m: float, rx_height_m: float) -> float:
    return tr38901_plos("InH-mixed" if scenario == "InH" else scenario, distance_m, rx_height_m)  # type: ignore[arg-type]


def _tr38901_sigma_db(
    scenario: str, los: bool, distance_m: float, frequency_mhz: float, tx_height_m: float, rx_height_m: float
) -> float:
    if scenario == "RMa":
        return _rural_sigma_db(los, distance_m, frequency_mhz, tx_height_m, rx_height_m)
    if scenario == "InH":
        return 3.0 if los else 8.03
    return 4.0 if los else (6.0 if scenario == "UMa" else 7.82)


def _tr38901_mast_under_roofs(scenario: str, los: bool, tx_height_m: float, h_roof_m: float) -> bool:
    return (scenario == "RMa") & (los == 0.0) & (h_roof_m > tx_height_m)


def _tr38901_ranges(scenario: str, los: bool) -> Ranges:
    if scenario == "RMa":
        return {"frequency_mhz": (500, 30_000), "distance_m": (10, 10_000 if los else 5000), "rx_height_m": (1, 10)}
    return {"distance_m": (1, 150)} if scenario == "InH" else {"distance_m": (10, 5000), "rx_height_m": (1.5, 22.5)}


def _tr38901_wiring(scenario: str) -> dict[str, str | None]:
    return dict.fromkeys(() if scenario == "RMa" else ("h_roof_m", "street_width_m"))


@model(
    "tr38901",
    "outdoor",
    "3GPP TR 38.901, Table 7.4.1-1",
    ranges={"frequency_mhz": (500, 100_000)},
    narrower=_tr38901_ranges,
    feed={"max_roof_ratio": "max_roof_ratio"},
    wiring=_tr38901_wiring,
    constants={"max_roof_ratio": _MAX_ROOF_RATIO},
    flag_conditions={Flag.height_range: _tr38901_mast_under_roofs},
    sigma=_tr38901_sigma_db,
    los_probability=_tr38901_los_probability,
)
def tr38901_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    los: bool,
    rx_height_m: Positive = 1.5,
    street_width_m: Positive = 20.0,
    h_roof_m: Positive = 5.0,
    scenario: Literal["UMa", "UMi", "RMa", "InH"] = "UMa",
    max_roof_ratio: Positive = inf,
) -> float:
    """5G, from 0.5 to 100 GHz: urban macro and micro, rural and indoor hotspot.

    The height of street clutter is 1 m throughout; the standard draws it at random for a high receiver in UMa.
    In RMa, the ratio of roof height to mast height is held at ``max_roof_ratio``, which on a map is 1.
    """
    gap_m2 = (tx_height_m - rx_height_m) ** 2
    slant_m = sqrt(distance_m**2 + gap_m2)
    log_d, log_f = log10(slant_m), log10(frequency_mhz * 0.001)
    if scenario == "RMa":
        break_m = _rural_breakpoint_m(frequency_mhz, tx_height_m, rx_height_m)
        los_db = _rural_los_db(slant_m, break_m, distance_m > break_m, frequency_mhz, h_roof_m)
        nlos_db = _macro_nlos_db(
            slant_m, frequency_mhz, tx_height_m, rx_height_m, h_roof_m, street_width_m, max_roof_ratio
        )
    elif scenario == "InH":
        los_db, nlos_db = 32.4 + 17.3 * log_d + 20.0 * log_f, 17.3 + 38.3 * log_d + 24.9 * log_f
    else:
        break_m = _breakpoint_m(frequency_mhz, _heights_over_cars_m2(tx_height_m, rx_height_m))
        beyond = log_d - 0.5 * log10(break_m**2 + gap_m2) if distance_m > break_m else 0.0
        if scenario == "UMa":
            los_db = 28.0 + 22.0 * log_d + 20.0 * log_f + 18.0 * beyond
            nlos_db = 13.54 + 39.08 * log_d + 20.0 * log_f - 0.6 * (rx_height_m - 1.5)
        else:
            los_db = 32.4 + 21.0 * log_d + 20.0 * log_f + 19.0 * beyond
            nlos_db = 22.4 + 35.3 * log_d + 21.3 * log_f - 0.3 * (rx_height_m - 1.5)
    return los_db if los else max(los_db, nlos_db)
