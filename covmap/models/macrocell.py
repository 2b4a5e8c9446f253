"""Fits to measurements round masts above the roofs: Hata's family and its kin."""

from typing import Any, Literal

from numpy import log10, power, sqrt

from covmap.models.arguments import Positive
from covmap.models.basic import COST_231, clamp, free_space_db, interpolate, rounded_free_space_db
from covmap.models.registry import model

Environment = Literal["urban", "suburban", "quasi-open", "open"]
City = Literal["medium", "large"]

_RANGES = {"distance_m": (1000, 20_000), "tx_height_m": (30, 200), "rx_height_m": (1, 10)}
QUASI_OPEN = "the 5 dB between open and quasi-open land is from memory"


def _wiring(effective_height: bool = True) -> dict[str, str]:
    return {"tx_height_m": "hata_height_m"} if effective_height else {}


_FROM_THE_LAND: dict[str, Any] = {"feed": {"env": "hata_env"}, "wiring": _wiring}


def area_gain_db(frequency_mhz: float, env: Environment) -> float:
    """Hata's correction in dB for land that is not urban."""
    log_f = log10(frequency_mhz)
    if env == "urban":
        return 0.0
    if env == "suburban":
        return 2.0 * log10(frequency_mhz / 28.0) ** 2 + 5.4
    return 4.78 * log_f**2 - 18.33 * log_f + (40.94 if env == "open" else 35.94)


def rx_height_gain_db(frequency_mhz: float, rx_height_m: float, city: City) -> float:
    """Hata's a(hm). He gives no large-city form between 200 and 400 MHz; 300 is the usual switch."""
    if city == "medium":
        log_f = log10(frequency_mhz)
        return (1.1 * log_f - 0.7) * rx_height_m - (1.56 * log_f - 0.8)
    if frequency_mhz < 300.0:
        return 8.29 * log10(1.54 * rx_height_m) ** 2 - 1.1
    return 3.2 * log10(11.75 * rx_height_m) ** 2 - 4.97


def mast_and_range_db(log_distance_km: float, tx_height_m: float) -> float:
    """The terms in mast height and distance that the whole family shares."""
    log_h = log10(tx_height_m)
    return (44.9 - 6.55 * log_h) * log_distance_km - 13.82 * log_h


@model(
    "hata",
    "outdoor",
    "Hata, IEEE Trans. VT 29(3), 1980",
    ranges={"frequency_mhz": (150, 1500), **_RANGES},
    unconfirmed=QUASI_OPEN,
    **_FROM_THE_LAND,
)
def hata_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    rx_height_m: Positive = 1.5,
    env: Environment = "urban",
    city: City = "medium",
) -> float:
    """Okumura-Hata: macrocells up to 1500 MHz, with no need of buildings."""
    return (
        69.55
        + 26.16 * log10(frequency_mhz)
        + mast_and_range_db(log10(distance_m * 0.001), tx_height_m)
        - rx_height_gain_db(frequency_mhz, rx_height_m, city)
        - area_gain_db(frequency_mhz, env)
    )


@model(
    "cost231-hata",
    "outdoor",
    f"{COST_231}, §4.4",
    ranges={"frequency_mhz": (1500, 2000), **_RANGES},
    unconfirmed=QUASI_OPEN,
    **_FROM_THE_LAND,
)
def cost231_hata_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    rx_height_m: Positive = 1.5,
    metropolitan: bool = False,
    env: Environment = "urban",
    city: City = "medium",
) -> float:
    """Hata's model carried to 2000 MHz.

    The report has only the defaults of ``env`` and ``city``; their other values are Hata's own terms.
    """
    return (
        46.3
        + 33.9 * log10(frequency_mhz)
        + mast_and_range_db(log10(distance_m * 0.001), tx_height_m)
        - rx_height_gain_db(frequency_mhz, rx_height_m, city)
        - area_gain_db(frequency_mhz, env)
        + (3.0 if metropolitan else 0.0)
    )


def stretched_log_distance(distance_m: float, stretch: float) -> float:
    """log d[km], raised beyond 20 km to the power that ITU-R P.529 gives."""
    log_km = log10(distance_m * 0.001)
    if distance_m <= 20_000.0:
        return log_km
    return log_km * power(log_km, stretch * power(max(log_km - 1.30103, 1e-9), 0.8))


def _extended_hata_sigma_db(distance_m: float, below_roofs: bool = False) -> float:
    peak_db = 17.0 if below_roofs else 12.0
    return interpolate(distance_m, (40.0, 100.0, 200.0, 600.0), (3.5, peak_db, peak_db, 9.0))


@model(
    "extended-hata",
    "outdoor",
    "Report ITU-R SM.2028; ERC Report 68",
    ranges={"frequency_mhz": (30, 3000), "distance_m": (0, 100_000), "tx_height_m": (0, 200)},
    sigma=_extended_hata_sigma_db,
    **_FROM_THE_LAND,
    unconfirmed=f"the rule between 40 and 100 m, and the floor, are from memory; {QUASI_OPEN}",
)
def extended_hata_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    rx_height_m: Positive = 1.5,
    env: Environment = "urban",
) -> float:
    """Hata's model carried to 30-3000 MHz, to short and long range, and to low antennas.

    This is the CEPT model, not NTIA's of the same name. ``below_roofs`` raises its shadow fading σ near the mast.
    """
    high_m, low_m = max(max(tx_height_m, rx_height_m), 1.0), max(min(tx_height_m, rx_height_m), 1.0)
    log_f, held_mhz = log10(frequency_mhz), clamp(frequency_mhz, 150.0, 2000.0)
    band_db = 69.6 + 26.2 * log10(held_mhz) if frequency_mhz <= 1500.0 else 46.3 + 33.9 * log10(held_mhz)
    band_db += (20.0 if frequency_mhz < 150.0 else 10.0) * (log_f - log10(held_mhz))
    log_km = stretched_log_distance(max(distance_m, 100.0), 0.14 + 1.87e-4 * frequency_mhz + 1.07e-3 * high_m)
    far_db = (
        band_db
        + mast_and_range_db(log_km, max(high_m, 30.0))
        - rx_height_gain_db(frequency_mhz, min(low_m, 10.0), "medium")
        + 20.0 * log10(max(30.0 / high_m, 1.0) / max(low_m * 0.1, 1.0))
        - area_gain_db(held_mhz, env)
    )
    near_db = rounded_free_space_db(sqrt(distance_m**2 + (high_m - low_m) ** 2), frequency_mhz)
    at_40_m_db = rounded_free_space_db(sqrt(1600.0 + (high_m - low_m) ** 2), frequency_mhz)
    share = min((log10(distance_m * 0.001) + 1.39794) / 0.39794, 1.0)
    return near_db if distance_m <= 40.0 else max(at_40_m_db + share * (far_db - at_40_m_db), near_db)


def _sui_sigma_db(terrain: str) -> float:
    return 10.6 if terrain == "A" else (9.6 if terrain == "B" else 8.2)


@model(
    "sui",
    "outdoor",
    "Erceg et al., IEEE JSAC 17(7), 1999; IEEE 802.16.3c-01/29r4",
    ranges={"frequency_mhz": (1900, 4000), "distance_m": (100, 8000), "tx_height_m": (10, 80), "rx_height_m": (2, 10)},
    sigma=_sui_sigma_db,
    includes=("clutter", "trees"),
)
def sui_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    tx_height_m: Positive,
    rx_height_m: Positive = 2.0,
    terrain: Literal["A", "B", "C"] = "B",
) -> float:
    """Stanford University Interim: fixed links in suburbs.

    Terrain A is hilly and wooded, C flat with few trees, and B between. Under 100 m it is free space.
    """
    if distance_m < 100.0:
        return free_space_db(distance_m, frequency_mhz)
    if terrain == "A":
        exponent = 4.6 - 0.0075 * tx_height_m + 12.6 / tx_height_m
    elif terrain == "B":
        exponent = 4.0 - 0.0065 * tx_height_m + 17.1 / tx_height_m
    else:
        exponent = 3.6 - 0.005 * tx_height_m + 20.0 / tx_height_m
    return (
        free_space_db(100.0, frequency_mhz)
        + 10.0 * exponent * log10(distance_m * 0.01)
        + 6.0 * log10(frequency_mhz / 2000.0)
        - (20.0 if terrain == "C" else 10.8) * log10(rx_height_m * 0.5)
    )


_KITAO: dict[str, Any] = {
    "source": "Kitao and Ichitsubo, IEICE Trans. Commun. E91-B(6), 2008",
    "ranges": {"frequency_mhz": (400, 8000), "distance_m": (100, 1000), "tx_height_m": (10, 100)},
    "unconfirmed": "the formula rests on one secondary account, its units are inferred and its ranges from memory",
}


@model("kitao-ichitsubo-1", "outdoor", **_KITAO)
def kitao_ichitsubo_1_db(
    distance_m: Positive, frequency_mhz: Positive, tx_height_m: Positive, rx_height_m: Positive = 1.5
) -> float:
    """Urban NLOS paths up to 8 GHz, with a term for the receiver's height."""
    heights_db = 30.0 * log10(tx_height_m) + 5.0 * log10(rx_height_m / 1.5)
    return 54.0 + 40.0 * log10(distance_m) + 21.7 * log10(frequency_mhz * 0.001) - heights_db


@model("kitao-ichitsubo-2", "outdoor", **_KITAO)
def kitao_ichitsubo_2_db(distance_m: Positive, frequency_mhz: Positive, tx_height_m: Positive) -> float:
    """Urban NLOS paths up to 8 GHz, for a receiver at street level."""
    return 55.4 + 42.7 * log10(distance_m) - 32.7 * log10(tx_height_m) + 20.7 * log10(frequency_mhz * 0.001)
