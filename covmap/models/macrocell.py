"""Hata's fits to Okumura's measurements, for masts above the roofs."""

from typing import Literal

from numpy import log10

from covmap.models.arguments import Positive
from covmap.models.basic import COST_231
from covmap.models.registry import model

Environment = Literal["urban", "suburban", "quasi-open", "open"]
City = Literal["medium", "large"]

_RANGES = {"distance_m": (1000, 20_000), "tx_height_m": (30, 200), "rx_height_m": (1, 10)}
_QUASI_OPEN = "the 5 dB between open and quasi-open land is from memory"


def area_gain_db(frequency_mhz: float, env: Environment) -> float:
    """How much less is lost outside a city."""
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
    unconfirmed=_QUASI_OPEN,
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
    unconfirmed=_QUASI_OPEN,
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
