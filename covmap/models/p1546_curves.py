"""The field-strength curves of ITU-R P.1546-6, and how to read between and beyond them.

Fields are in dBµV/m for 1 kW ERP. Sections and equations are those of the Recommendation's Annex 5.
The curves come as one flat array, of `TABLE_SHAPE` in C order.
"""

import math

import numpy as np
from numpy import arctan, exp, log, log10, power, sqrt

from covmap._jit import Array
from covmap.errors import InputError
from covmap.models.arguments import Percent, Positive
from covmap.models.basic import DEGREES_PER_RADIAN, between, log_share
from covmap.models.diffraction import edge_loss_db
from covmap.models.registry import model

P1546 = "ITU-R P.1546-6"

LAND, COLD_SEA, WARM_SEA = range(3)
TIMES_PCT = np.array([1.0, 10.0, 50.0])
FREQUENCIES_MHZ = np.array([100.0, 600.0, 2000.0])
DISTANCES_KM = np.r_[1:20, 20:100:5, 100:200:10, 200:1001:25].astype(np.float64)
HEIGHTS_M = np.array([10.0, 20.0, 37.5, 75.0, 150.0, 300.0, 600.0, 1200.0])
_BANDS, _ROWS, _COLUMNS = FREQUENCIES_MHZ.size, DISTANCES_KM.size, HEIGHTS_M.size
TABLE_SHAPE = (3, TIMES_PCT.size, _BANDS, _ROWS, _COLUMNS)  # surface, time, frequency, distance, height
TABLE_SIZE = math.prod(TABLE_SHAPE)
_FIGURES_PER_SURFACE = TIMES_PCT.size * _BANDS

GRAZING_LOSS_DB = 6.03  # J(0)
_NU_PER_DEGREE = np.array([1.35, 3.31, 6.0])  # Kν at each of FREQUENCIES_MHZ

# A place in a figure: the row before it, the share of the way to the next row, and the same for columns.
Place = tuple[int, float, int, float]


WHERE_PUBLISHED = (
    "ITU publishes the spreadsheet of P.1546's tabulated field strengths on ITU-R Study Group 3's page of "
    "software and data, https://www.itu.int/en/ITU-R/study-groups/rsg3/Pages/iono-tropo-spheric.aspx."
)


def at_least(value: float, low: float) -> float:
    """Unlike `max`, this keeps a NaN ``value`` whether compiled or not."""
    return low if value < low else value


def at_most(value: float, high: float) -> float:
    return high if value > high else value


def exceeded_deviate(probability_pct: float) -> float:
    """Qi: the standard normal value exceeded with this probability, by the Recommendation's approximation."""
    t = sqrt(-2.0 * log(0.01 * (100.0 - probability_pct if probability_pct > 50.0 else probability_pct)))
    size = t - (2.515517 + t * (0.802853 + t * 0.010328)) / (1.0 + t * (1.432788 + t * (0.189269 + t * 0.001308)))
    return -size if probability_pct > 50.0 else size


def _time_share(time_pct: float, first_pct: float, second_pct: float) -> float:
    first = exceeded_deviate(first_pct)
    return (exceeded_deviate(time_pct) - first) / (exceeded_deviate(second_pct) - first)


def free_space_dbuvm(distance_km: float) -> float:
    return 106.9 - 20.0 * log10(distance_km)


def sea_enhancement_db(distance_km: float, time_pct: float) -> float:
    """How far the field over the sea may exceed free space (§2)."""
    return 2.38 * (1.0 - exp(distance_km * (-1.0 / 8.94))) * log10(50.0 / time_pct)


def _open_sea_dbuvm(distance_km: float, time_pct: float) -> float:
    return free_space_dbuvm(distance_km) + sea_enhancement_db(distance_km, time_pct)


def fresnel_range_km(frequency_mhz: float, h1_m: float, h2_m: float) -> float:
    """D06: the longest path over a smooth earth that keeps 0.6 of the first Fresnel zone clear."""
    h1_m = at_least(h1_m, 0.0)
    flat_km, horizon_km = 0.0000389 * frequency_mhz * h1_m * h2_m, 4.1 * (sqrt(h1_m) + sqrt(h2_m))
    return at_least(flat_km * horizon_km / (flat_km + horizon_km), 0.001)


def _place(distance_km: float, h1_m: float) -> Place:
    """Beyond the figure, this is its last interval. Indices stay in range even for NaN."""
    if distance_km < 20.0:
        steps = at_least(distance_km - 1.0, 0.0)
    elif distance_km < 100.0:
        steps = 15.0 + 0.2 * distance_km
    elif distance_km < 200.0:
        steps = 25.0 + 0.1 * distance_km
    else:
        steps = 37.0 + 0.04 * distance_km if distance_km < 975.0 else 76.0
    row, column = int(steps), 0
    for k in range(1, _COLUMNS - 1):
        column += 1 if h1_m >= HEIGHTS_M[k] else 0
    along = log_share(distance_km, DISTANCES_KM[row], DISTANCES_KM[row + 1])
    return row, along, column, log_share(at_least(h1_m, 1.0), HEIGHTS_M[column], HEIGHTS_M[column + 1])


def _curve_pair_dbuvm(tables: Array, figure: int, place: Place) -> tuple[float, float]:
    """The curves for the heights on either side of a place, at its distance (§5)."""
    row, along, column, _ = place
    near = (figure * _ROWS + row) * _COLUMNS + column
    far = near + _COLUMNS
    return between(tables[near], tables[far], along), between(tables[near + 1], tables[far + 1], along)


def _sunken_mast_db(h1_m: float, band: int) -> float:
    """The gain for an antenna below the ground round it, seen as an edge 9 km away (§4.3 b)."""
    return GRAZING_LOSS_DB - edge_loss_db(_NU_PER_DEGREE[band] * DEGREES_PER_RADIAN * arctan(h1_m * (-1.0 / 9000.0)))


def _low_land_dbuvm(at_10_m_dbuvm: float, at_20_m_dbuvm: float, h1_m: float, band: int) -> float:
    """The field over land for h1 under 10 m (§4.2)."""
    at_0_m_dbuvm = at_10_m_dbuvm + 0.5 * (at_10_m_dbuvm - at_20_m_dbuvm + _sunken_mast_db(-10.0, band))
    if h1_m < 0.0:
        return at_0_m_dbuvm + _sunken_mast_db(h1_m, band)
    return between(at_0_m_dbuvm, at_10_m_dbuvm, 0.1 * h1_m)


def _figure_dbuvm(
    tables: Array, figure: int, place: Place, distance_km: float, h1_m: float, time_pct: float, ceiling_dbuvm: float
) -> float:
    """The field at any h1, for the surface, time and frequency of one figure (§4)."""
    lower_dbuvm, upper_dbuvm = _curve_pair_dbuvm(tables, figure, place)
    field_dbuvm = between(lower_dbuvm, upper_dbuvm, place[3])
    if not h1_m < 10.0:
        return at_most(field_dbuvm, ceiling_dbuvm)
    band = figure % _BANDS
    as_land_dbuvm = _low_land_dbuvm(lower_dbuvm, upper_dbuvm, h1_m, band)
    if figure < _FIGURES_PER_SURFACE:
        return as_land_dbuvm
    clear_km = fresnel_range_km(FREQUENCIES_MHZ[band], h1_m, 10.0)
    clear_at_20_m_km = fresnel_range_km(FREQUENCIES_MHZ[band], 20.0, 10.0)
    if distance_km >= clear_at_20_m_km:
        return between(as_land_dbuvm, field_dbuvm, clear_at_20_m_km / distance_km)
    if distance_km <= clear_km:
        return at_most(_open_sea_dbuvm(distance_km, time_pct), ceiling_dbuvm)
    lower_dbuvm, upper_dbuvm = _curve_pair_dbuvm(tables, figure, _place(clear_at_20_m_km, h1_m))
    share = log_share(distance_km, clear_km, clear_at_20_m_km)
    return between(_open_sea_dbuvm(clear_km, time_pct), between(lower_dbuvm, upper_dbuvm, place[3]), share)


def _surface_dbuvm(
    tables: Array,
    surface: int,
    distance_km: float,
    frequency_mhz: float,
    h1_m: float,
    time_pct: float,
    ceiling_dbuvm: float,
) -> float:
    """The field over one surface, from the four figures round the frequency (§6) and the time (§7)."""
    place = _place(distance_km, h1_m)
    band, period = (0 if frequency_mhz < 600.0 else 1), (0 if time_pct < 10.0 else 1)
    # No indexing here, so that a loop at one frequency and time works these out once.
    low_mhz, high_mhz = (600.0, 2000.0) if band else (100.0, 600.0)
    low_pct, high_pct = (10.0, 50.0) if period else (1.0, 10.0)
    higher, longer = log_share(frequency_mhz, low_mhz, high_mhz), _time_share(time_pct, low_pct, high_pct)
    total_dbuvm = 0.0
    for k in range(2):
        figure = surface * _FIGURES_PER_SURFACE + (period + k) * _BANDS + band
        field_dbuvm = between(
            _figure_dbuvm(tables, figure, place, distance_km, h1_m, time_pct, ceiling_dbuvm),
            _figure_dbuvm(tables, figure + 1, place, distance_km, h1_m, time_pct, ceiling_dbuvm),
            higher,
        )
        if frequency_mhz > 2000.0:
            field_dbuvm = at_most(field_dbuvm, ceiling_dbuvm)
        total_dbuvm += field_dbuvm * (longer if k else 1.0 - longer)
    return total_dbuvm


def _sea_dbuvm(
    tables: Array,
    surface: int,
    distance_km: float,
    frequency_mhz: float,
    h1_m: float,
    time_pct: float,
    ceiling_dbuvm: float,
) -> float:
    """The field over the sea. Under 100 MHz, short paths follow the Fresnel clearance instead of the curves (§6)."""
    read_km = distance_km
    if frequency_mhz < 100.0:
        read_km = at_least(distance_km, fresnel_range_km(600.0, h1_m, 10.0))
    field_dbuvm = _surface_dbuvm(tables, surface, read_km, frequency_mhz, h1_m, time_pct, ceiling_dbuvm)
    if not read_km > distance_km:
        return field_dbuvm
    clear_km = fresnel_range_km(frequency_mhz, h1_m, 10.0)
    if distance_km <= clear_km:
        return at_most(_open_sea_dbuvm(distance_km, time_pct), ceiling_dbuvm)
    return between(_open_sea_dbuvm(clear_km, time_pct), field_dbuvm, log_share(distance_km, clear_km, read_km))


def curve_field_dbuvm(
    tables: Array,
    distance_km: float,
    frequency_mhz: float,
    h1_m: float,
    time_pct: float,
    sea_fraction: float,
    warm: bool,
    ceiling_dbuvm: float,
) -> float:
    """The field before any correction, on a path of 1 km or more over land, sea or both (§8)."""
    land_dbuvm = 0.0
    if sea_fraction < 1.0:
        land_dbuvm = _surface_dbuvm(tables, LAND, distance_km, frequency_mhz, h1_m, time_pct, ceiling_dbuvm)
    if sea_fraction <= 0.0:
        return land_dbuvm
    surface = WARM_SEA if warm else COLD_SEA
    over_sea_m = at_least(h1_m, 3.0 if sea_fraction < 1.0 else 1.0)
    sea_dbuvm = _sea_dbuvm(tables, surface, distance_km, frequency_mhz, over_sea_m, time_pct, ceiling_dbuvm)
    if sea_fraction >= 1.0:
        return sea_dbuvm
    weight = at_least(1.0 - power(1.0 - sea_fraction, 2.0 / 3.0), 0.0)
    return between(land_dbuvm, sea_dbuvm, power(weight, at_least(1.0 + (sea_dbuvm - land_dbuvm) / 40.0, 1.0)))


@model("p1546-interp", "term", f"{P1546}, Annex 5, §4.1 and §5 to §7", whole=True)
def p1546_interp_dbuvm(
    frequency_mhz: Positive,
    distance_m: Positive,
    h1_m: Positive,
    time_pct: Percent,
    f_nodes_mhz: Array,
    d_nodes_km: Array,
    h_nodes_m: Array,
    time_nodes_pct: Array,
    e_dbuvm: Array,
) -> float:
    """Field strength in dBµV/m between the nodes of a table, by the rules of P.1546.

    ``e_dbuvm`` is nested [time][frequency][height][distance]. Beyond the nodes it is extrapolated from
    the nearest two, and along an axis with one node it is constant. No ceiling is applied.
    """
    axes = (
        ("time_pct", time_pct, "time_nodes_pct", time_nodes_pct, _time_share),
        ("frequency_mhz", frequency_mhz, "f_nodes_mhz", f_nodes_mhz, log_share),
        ("h1_m", h1_m, "h_nodes_m", h_nodes_m, log_share),
        ("distance_m", distance_m * 0.001, "d_nodes_km", d_nodes_km, log_share),
    )
    field_dbuvm = np.asarray(e_dbuvm, np.float64)
    shape = tuple(np.size(axis[3]) for axis in axes)
    if field_dbuvm.shape != shape:
        raise InputError(f"e_dbuvm must be [time][frequency][height][distance], {shape}, not {field_dbuvm.shape}.")
    for name, value, nodes_name, nodes, share in axes:
        if np.ndim(value):
            raise InputError(f"{name} must be one number.")
        if np.ndim(nodes) != 1 or not len(nodes) or not np.all(np.diff(nodes, prepend=0) > 0):
            raise InputError(f"{nodes_name} must be a list of numbers above 0, each greater than the last.")
        if len(nodes) == 1:
            field_dbuvm = field_dbuvm[0]
        else:
            k = int(np.searchsorted(nodes[1:-1], value))
            field_dbuvm = np.asarray(between(field_dbuvm[k], field_dbuvm[k + 1], share(value, nodes[k], nodes[k + 1])))
    return float(field_dbuvm)
