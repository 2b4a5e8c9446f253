"""Losses from the walls and floors on the straight line."""

from numpy import power

from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import COST_231, free_space_db
from covmap.models.registry import model


@model("multi-wall", "walls", f"{COST_231}, §4.7", feed={"distance_m": "slant_distance_m", "heavy_walls": "wall_count"})
def multi_wall_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    light_walls: NotNegative = 0.0,
    heavy_walls: NotNegative = 0.0,
    floors: NotNegative = 0.0,
    lc_db: float = 0.0,
    lw1_db: float = 3.4,
    lw2_db: float = 6.9,
    lf_db: float = 18.3,
    b: float = 0.46,
) -> float:
    """Free space plus a loss for each wall and floor crossed.

    ``distance_m`` is the straight-line distance. The default losses were fitted at 1800 MHz. On a map
    every wall of a footprint is a heavy wall, and costs ``lw2_db``.
    """
    floors_db = lf_db * power(floors, (floors + 2.0) / (floors + 1.0) - b) if floors > 0.0 else 0.0
    walls_db = light_walls * lw1_db + heavy_walls * lw2_db
    return free_space_db(distance_m, frequency_mhz) + lc_db + walls_db + floors_db
