"""The strongest of three ways to a receiver: round the buildings, through them, or over their roofs."""

from collections.abc import Mapping
from typing import Annotated

from numpy import inf, isnan, log10, nan, power

from covmap.models.arguments import NEEDED_ON_MAP, NotNegative, Positive
from covmap.models.basic import free_space_db, given_or
from covmap.models.corners import ROUTE_REACH_M, fade_db
from covmap.models.indoor import multi_wall_db
from covmap.models.registry import Routing, model
from covmap.models.rooftop import over_roofs_db

_TURN_DB = 15.0
# Scattering fills the deepest shadows of a town: the loss stays under a law of exponent 3.5 from 1 m.
_DEEPEST_DB_PER_DECADE = 15.0


def deepest_shadow_db(distance_m: float) -> float:
    return _DEEPEST_DB_PER_DECADE * log10(distance_m)


def max_through_m(options: Mapping[str, float]) -> float:
    """A longer way through the buildings is never the strongest, within 10 km of a site outdoors."""
    return float(deepest_shadow_db(10_000.0) / max(options["through_db_per_m"], 1e-9))


def _turning_db(turning_deg: float, length_m: float, frequency_mhz: float, turn_db: float) -> float:
    """An edge's shadow deepens with the path's length in wavelengths. ``turn_db`` holds for 200 m at 2 GHz."""
    return turn_db * (1.0 / 90.0) * turning_deg * power(length_m * frequency_mhz * (1.0 / 400_000.0), 0.3)


def _settings(frequency_mhz: float, turn_db: float = _TURN_DB) -> tuple[float, ...]:
    return frequency_mhz, turn_db, 0.0


def _add_turn(
    turning_deg: float, spare: float, turn_deg: float, _leg_m: float, _a: float, _b: float, _c: float
) -> tuple[float, float]:
    return turning_deg + turn_deg, spare


def _route_db(turning_deg: float, _: float, length_m: float, frequency_mhz: float, turn_db: float, _c: float) -> float:
    """Over free space at 1 m. Infinite once the route can no longer be the strongest."""
    over_db = _turning_db(turning_deg, length_m, frequency_mhz, turn_db) + fade_db(length_m)
    return over_db + 20.0 * log10(length_m) if over_db < deepest_shadow_db(ROUTE_REACH_M) else inf


LEAST_TURNING = Routing(_settings, _add_turn, _route_db)


@model(
    "dominant-path",
    "outdoor",
    "covmap's own, after the idea of Wölfle, Wahl, Wertz, Wildbolz and Landstorfer, GeMiC 2005",
    ranges={"frequency_mhz": (700, 6000), "distance_m": (1, 5000)},
    feed={
        "tx_height_m": "height_over_built_ground_m",
        "h_roof_m": "roof_to_clear_m",
        "through_m": "under_roofs_m",
        "walls_db": "own_walls_db",
        "floors": "floors_crossed",
        "route_m": "route_m",
        "turning_deg": "route_first",
        "route_walls_db": "route_walls_db",
    },
    constants={"routing": LEAST_TURNING},
)
def dominant_path_db(
    distance_m: Positive,
    frequency_mhz: Positive,
    slant_distance_m: Positive = nan,
    tx_height_m: Positive = nan,
    rx_height_m: Positive = 1.5,
    h_roof_m: Positive = nan,
    through_m: Annotated[NotNegative, NEEDED_ON_MAP] = 0.0,
    walls_db: NotNegative = 0.0,
    floors: NotNegative = 0.0,
    route_m: Positive = nan,
    turning_deg: NotNegative = 0.0,
    route_walls_db: NotNegative = 0.0,
    turn_db: NotNegative = _TURN_DB,
    through_db_per_m: NotNegative = 0.5,
) -> float:
    """Free space, plus the least of the losses round the corners, through the buildings and over the roofs.

    Round: a route ``route_m`` long that turns ``turning_deg`` in all. A right angle costs ``turn_db`` on 200 m
    at 2 GHz, and that grows as the 0.3 power of length and frequency. Through: ``through_m`` of the straight
    line lies inside buildings, and a floor plan adds ``walls_db`` and ``floors``. Over: COST-Walfisch-Ikegami on
    roofs ``h_roof_m`` high, up to 15 log(distance). Leave out ``route_m`` or ``h_roof_m`` to shut that way.
    """
    slant_m = given_or(slant_distance_m, distance_m)
    free_db = free_space_db(slant_m, frequency_mhz)
    through_db = multi_wall_db(slant_m, frequency_mhz, 0.0, 0.0, floors) + walls_db + through_db_per_m * through_m
    round_db = free_db + 20.0 * log10(route_m / distance_m) + route_walls_db + fade_db(route_m)
    round_db += _turning_db(turning_deg, route_m, frequency_mhz, turn_db)
    over_db = min(
        over_roofs_db(distance_m, frequency_mhz, tx_height_m, rx_height_m, h_roof_m), deepest_shadow_db(slant_m)
    )
    min_db = through_db if isnan(route_m) else min(through_db, round_db)
    return min_db if isnan(h_roof_m + tx_height_m) else min(min_db, free_db + over_db)
