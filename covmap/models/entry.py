"""From outdoors into a building."""

from typing import Literal

from numpy import inf, log10, power

from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import COST_231
from covmap.models.registry import model

# Entry models start from the outdoor loss at this height.
REFERENCE_HEIGHT_M = 2.0


@model(
    "cost231-o2i-nlos",
    "entry",
    f"{COST_231}, §4.6",
    ranges={"frequency_mhz": (800, 2000)},
    feed={"h_m": "height_over_reference_m", "most_gain_db": "outdoor_excess_db"},
    unconfirmed="the usual values of wge_db and gn_db are from memory",
)
def cost231_o2i_nlos_db(
    outdoor_loss_db: float,
    indoor_depth_m: NotNegative,
    walls: NotNegative = 0.0,
    h_m: float = 0.0,
    floor: float = 0.0,
    we_db: float = 7.0,
    wge_db: float = 4.0,
    wi_db: float = 7.0,
    alpha_db_per_m: float = 0.6,
    gh_db_per_m: float = 1.4,
    gn_db: float = 2.0,
    most_gain_db: float = inf,
) -> float:
    """Street-level loss, plus the outer wall and the depth indoors, less a gain with height.

    ``walls`` counts inner walls. The gain follows ``floor`` if that is not 0, and otherwise ``h_m``,
    the height above the outdoor reference. It stops at ``most_gain_db``: on a map, where the outdoor
    part reaches free space.
    """
    gain_db = min(gn_db * floor if floor != 0.0 else gh_db_per_m * h_m, most_gain_db)
    return outdoor_loss_db + we_db + wge_db + max(wi_db * walls, alpha_db_per_m * indoor_depth_m) - gain_db


def _tr38901_sigma_db(building: str) -> float:
    """The standard gives the legacy model 7 dB in all, which is this much on top of UMa's 6."""
    return 4.4 if building == "low" else (6.5 if building == "high" else 3.6)


@model(
    "tr38901-o2i",
    "entry",
    "3GPP TR 38.901, §7.4.3.1",
    ranges={"frequency_mhz": (500, 100_000)},
    sigma=_tr38901_sigma_db,
)
def tr38901_o2i_db(
    frequency_mhz: Positive,
    indoor_depth_m: NotNegative = 0.0,
    outdoor_loss_db: float = 0.0,
    building: Literal["low", "high", "legacy"] = "low",
) -> float:
    """Entry through glass and concrete, up to 100 GHz: ``low`` has plain glass, and ``high`` mostly coated glass.

    ``legacy`` is a flat 20 dB, for bands under 6 GHz.
    """
    frequency_ghz = 0.001 * frequency_mhz
    glazed, glass_db = (0.3, 2.0 + 0.2 * frequency_ghz) if building == "low" else (0.7, 23.0 + 0.3 * frequency_ghz)
    passed = glazed * power(10.0, -0.1 * glass_db) + (1.0 - glazed) * power(10.0, -0.5 - 0.4 * frequency_ghz)
    return outdoor_loss_db + (20.0 if building == "legacy" else 5.0 - 10.0 * log10(passed)) + 0.5 * indoor_depth_m
