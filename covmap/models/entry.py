"""From outdoors into a building."""

from numpy import inf

from covmap.models.arguments import NotNegative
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
