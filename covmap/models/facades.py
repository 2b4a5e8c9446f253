"""Into a building by a particular wall, door or window, or straight through it."""

import numpy as np
from numpy import cos, inf, isnan, log10, sin, sqrt

from covmap._jit import Array
from covmap.layers import Flag
from covmap.models.arguments import NotNegative, Positive, QuarterTurn
from covmap.models.basic import COST_231, DEGREES_PER_RADIAN, free_space_db, rounded_free_space_db
from covmap.models.entry import cost231_o2i_nlos_db
from covmap.models.registry import Entrances, model

_SECOND_HAND = "the formula rests on one secondary account"


def _unlit(entrance_lit: float) -> bool:
    return entrance_lit != 1.0


def _facade_rank_db(
    entrance_slant_m: float,
    entrance_square_m: float,
    entrance_depth_m: float,
    walls: float,
    wge_db: float,
    wi_db: float,
    alpha_db_per_m: float,
) -> float:
    return cost231_o2i_los_db(
        1000.0, entrance_slant_m, entrance_square_m, entrance_depth_m, walls, 0.0, wge_db, wi_db, alpha_db_per_m
    )


_BY_FACADE = {
    "source": f"{COST_231}, §4.6",
    "ranges": {"frequency_mhz": (800, 2000)},
    "feed": {"h_m": "height_over_reference_m", "most_gain_db": "outdoor_excess_db"},
    "constants": {"entrance_rule": Entrances("facades", _facade_rank_db)},
    "unconfirmed": "its ranges are from memory",
}


@model("cost231-o2i", "entry", **_BY_FACADE)  # type: ignore[arg-type]
def cost231_o2i_db(
    outdoor_loss_db: float,
    frequency_mhz: Positive,
    indoor_depth_m: NotNegative,
    entrance_lit: bool = False,
    entrance_slant_m: Positive = 1.0,
    entrance_square_m: NotNegative = 1.0,
    entrance_depth_m: NotNegative = 0.0,
    land_loss_db: float = 0.0,
    walls: NotNegative = 0.0,
    we_db: float = 7.0,
    wge_db: float = 20.0,
    nlos_wge_db: float = 4.0,
    wi_db: float = 7.0,
    alpha_db_per_m: float = 0.6,
    h_m: float = 0.0,
    gh_db_per_m: float = 1.4,
    most_gain_db: float = inf,
) -> float:
    """``cost231-o2i-los`` in a building with a facade in LOS, and ``cost231-o2i-nlos`` in any other."""
    if entrance_lit == 1.0:
        entrance = entrance_slant_m, entrance_square_m, entrance_depth_m
        return land_loss_db + cost231_o2i_los_db(frequency_mhz, *entrance, walls, we_db, wge_db, wi_db, alpha_db_per_m)
    fabric = we_db, nlos_wge_db, wi_db, alpha_db_per_m
    return cost231_o2i_nlos_db(
        outdoor_loss_db, indoor_depth_m, walls, h_m, 0.0, *fabric, gh_db_per_m, 0.0, most_gain_db
    )


@model("cost231-o2i-los", "entry", mapped=cost231_o2i_db, flag_conditions={Flag.no_line_of_sight: _unlit}, **_BY_FACADE)  # type: ignore[arg-type]
def cost231_o2i_los_db(
    frequency_mhz: Positive,
    s_m: Positive,
    dperp_m: NotNegative,
    indoor_depth_m: NotNegative,
    walls: NotNegative = 0.0,
    we_db: float = 7.0,
    wge_db: float = 20.0,
    wi_db: float = 7.0,
    alpha_db_per_m: float = 0.6,
) -> float:
    """The whole path through a facade in LOS, with a loss that grows as the ray grazes it.

    ``s_m`` runs from the site to the point of the wall nearest the receiver, and ``dperp_m`` square to the
    wall's plane. A map takes the best facade in LOS; with none it takes ``cost231-o2i-nlos``, and flags that.
    """
    grazing = (1.0 - dperp_m / s_m) ** 2
    inside_db = max(wi_db * walls, alpha_db_per_m * (indoor_depth_m - 2.0) * grazing)
    return rounded_free_space_db(s_m + indoor_depth_m, frequency_mhz) + we_db + wge_db * grazing + inside_db


def _opening_rank_db(
    entrance_slant_m: float,
    entrance_outer_deg: float,
    entrance_inner_deg: float,
    entrance_depth_m: float,
    wge_db: float,
    wgi_db: float,
    alpha_db_per_m: float,
) -> float:
    outdoor_db = free_space_db(entrance_slant_m, 1000.0)
    return miura_db(
        outdoor_db, entrance_outer_deg, entrance_inner_deg, entrance_depth_m, 0.0, wge_db, wgi_db, alpha_db_per_m
    )


def _shut(entrance_lit: float) -> bool:
    return isnan(entrance_lit)


@model(
    "miura",
    "entry",
    "Miura, Oda and Taga, Proc. IEEE PIMRC, 2002",
    feed={
        "outdoor_loss_db": "entrance_loss_db",
        "theta_deg": "entrance_outer_deg",
        "phi_deg": "entrance_inner_deg",
        "indoor_depth_m": "window_depth_m",
    },
    constants={"entrance_rule": Entrances("centres of openings", _opening_rank_db)},
    flag_conditions={Flag.no_line_of_sight: _unlit, Flag.fallback_geometry: _shut},
    unconfirmed=_SECOND_HAND,
)
def miura_db(
    outdoor_loss_db: float,
    theta_deg: float,
    phi_deg: float,
    indoor_depth_m: NotNegative,
    we_db: float = 17.2,
    wge_db: float = 20.0,
    wgi_db: float = 20.0,
    alpha_db_per_m: float = 0.348,
) -> float:
    """Entry by doors and windows alone. The angles, outside and inside, are from the wall's normal.

    It was measured in one building at 8.45 GHz. A map takes the best opening in LOS; failing
    that, flagged, one in NLOS; and in a building with none, the nearest wall head-on.
    """
    outer_db = wge_db * (1.0 - cos(theta_deg / DEGREES_PER_RADIAN)) ** 2
    inner_db = wgi_db * sin(abs(phi_deg) / DEGREES_PER_RADIAN)
    return outdoor_loss_db + we_db + outer_db + inner_db + alpha_db_per_m * indoor_depth_m


def _between_bands(frequency_mhz: float) -> bool:
    return min(abs(frequency_mhz - 900.0), min(abs(frequency_mhz - 1800.0), abs(frequency_mhz - 2300.0))) > 100.0


@model(
    "de-toledo",
    "entry",
    "de Toledo, Turkmani and Parsons, IEEE Personal Commun. 5(2), 1998",
    ranges={"frequency_mhz": (800, 2400), "tx_height_m": (25, 50)},
    feed={"distance_m": "direct_distance_m", "area_m2": "footprint_m2", "sides": "lit_sides"},
    flag_conditions={Flag.frequency_range: _between_bands},
    unconfirmed=f"{_SECOND_HAND}; the area may be the room's, and the sides fractional",
)
def de_toledo_db(distance_m: Positive, frequency_mhz: Positive, area_m2: Positive, sides: NotNegative) -> float:
    """A fit for the whole path, from the floor's area and the number of sides in LOS.

    It has fits for 900, 1800 and 2300 MHz, which must not be interpolated: the nearest is used.
    """
    if frequency_mhz < 1350.0:
        return -37.7 + 40.0 * log10(distance_m) + 17.6 * log10(area_m2) - 27.5 * sides
    if frequency_mhz < 2050.0:
        return -27.9 + 40.0 * log10(distance_m) + 23.3 * log10(area_m2) - 20.9 * sides
    return -7.9 + 40.0 * log10(distance_m) + 16.1 * log10(area_m2) - 27.3 * sides


def face_loss_db(sine: float, eps_r: float) -> float:
    """The power reflected at one face of a wall, met at a grazing angle with this sine."""
    root = sqrt(eps_r - 1.0 + sine**2)
    return -10.0 * log10(4.0 * sine * root / (sine + root) ** 2)


def _de_jong_mapped_db(
    outdoor_loss_db: float,
    transmission_db: float,
    eps_r: Positive = 5.0,
    alpha_db_per_m: float = 2.1,
    wall_db: float = 0.0,
    through: bool = True,
) -> float:
    """The form for maps: ``eps_r`` and ``alpha_db_per_m`` are already in ``transmission_db``."""
    return outdoor_loss_db + transmission_db + wall_db


@model(
    "de-jong",
    "entry",
    "de Jong, Koelen and Herben, IEEE Trans. VT 53(2), 2004",
    mapped=_de_jong_mapped_db,
    whole=True,
    unconfirmed=f"{_SECOND_HAND}, and the square in its transmission coefficient is from memory",
)
def de_jong_db(
    outdoor_loss_db: Array,
    indoor_depth_m: NotNegative,
    grazing_deg: QuarterTurn,
    eps_r: Positive = 5.0,
    alpha_db_per_m: float = 2.1,
    wall_db: float = 0.0,
) -> Array:
    """A straight ray into or through buildings, losing at each wall and along the way. Tested at 1.9 GHz.

    The last axis of ``grazing_deg`` lists the walls crossed; 90 is head-on. On a map, an outdoor pixel takes
    the ray through the buildings where that beats the outdoor model, unless ``through`` is false.
    """
    faces_db = np.sum(face_loss_db(np.sin(np.radians(np.atleast_1d(grazing_deg))), eps_r), axis=-1)
    return outdoor_loss_db + alpha_db_per_m * indoor_depth_m + faces_db + wall_db
