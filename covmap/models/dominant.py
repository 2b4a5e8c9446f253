"""The strongest of three ways to a receiver: round the buildings, through them, or over their roofs."""

from numpy import isnan, log10, nan, power

from covmap.models.arguments import NotNegative, Positive
from covmap.models.basic import free_space_db, given_or
from covmap.models.indoor import multi_wall_db
from covmap.models.registry import Routing, model
from covmap.models.rooftop import over_roofs_db

_TURN_DB = 15.0


def _db_per_deg(frequency_mhz: float, turn_db: float) -> float:
    return turn_db * (1.0 / 90.0) * power(frequency_mhz * (1.0 / 2000.0), 0.3)


def _settings(frequency_mhz: float, turn_db: float = _TURN_DB) -> tuple[float, ...]:
    return _db_per_deg(frequency_mhz, turn_db), 0.0, 0.0


def _add_turn(
    turning_deg: float, spare: float, turn_deg: float, leg_m: float, db_per_deg: float, _b: float, _c: float
) -> tuple[float, float]:
    return turning_deg + turn_deg, spare


def _route_db(turning_deg: float, _spare: float, length_m: float, db_per_deg: float, _b: float, _c: float) -> float:
    return db_per_deg * turning_deg + 20.0 * log10(length_m)


LEAST_TURNING = Routing(_settings, _add_turn, _route_db)


@model(
    "dominant-path",
    "outdoor",
    "covmap's own, after the idea of Wölfle, Wahl, Wertz, Wildbolz and Landstorfer, GeMiC 2005",
    ranges={"frequency_mhz": (700, 6000), "distance_m": (1, 5000)},
    feed={
        "tx_height_m": "height_over_town_m",
        "h_roof_m": "roof_to_clear_m",
        "through_m": "under_roofs_m",
        "walls_db": "own_walls_db",
        "floors": "floors_crossed",
        "route_m": "route_m",
        "turning_deg": "route_first",
        "route_walls_db": "route_walls_db",
    },
    routing=LEAST_TURNING,
)
def dominant_path_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    slant_distance_m: Positive = nan,
    tx_height_m: Positive = nan,
    rx_height_m: Positive = 1.5,
    h_roof_m: Positive = nan,
    through_m: NotNegative = 0.0,
    walls_db: NotNegative = 0.0,
    floors: NotNegative = 0.0,
    route_m: Positive = nan,
    turning_deg: NotNegative = 0.0,
    route_walls_db: NotNegative = 0.0,
    turn_db: NotNegative = _TURN_DB,
    through_db_per_m: NotNegative = 0.5,
) -> float:
    """Free space, plus the least of the losses round the corners, through the buildings and over the roofs.

    Round: a route ``route_m`` long that turns ``turning_deg`` in all. A right angle costs ``turn_db`` at 2 GHz,
    and that grows as the 0.3 power of frequency. Through: ``through_m`` of the straight line lies inside
    buildings, and a floor plan adds ``walls_db`` and ``floors``. Over: COST-Walfisch-Ikegami on roofs
    ``h_roof_m`` high. Leave out ``route_m`` or ``h_roof_m`` to shut that way.
    """
    slant_m = given_or(slant_distance_m, distance_m)
    free_db = free_space_db(slant_m, frequency_mhz)
    through_db = multi_wall_db(slant_m, frequency_mhz, 0.0, 0.0, floors) + walls_db + through_db_per_m * through_m
    detour_db = _route_db(turning_deg, 0.0, route_m / distance_m, _db_per_deg(frequency_mhz, turn_db), 0.0, 0.0)
    over_db = free_db + over_roofs_db(distance_m, frequency_mhz, tx_height_m, rx_height_m, h_roof_m)
    least_db = min(through_db, given_or(free_db + detour_db + route_walls_db, through_db))
    return least_db if isnan(h_roof_m + tx_height_m) else min(least_db, over_db)
