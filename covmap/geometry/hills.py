"""How far the ground obstructs each path."""

import math

import numpy as np

from covmap._jit import Array, f32, helper, kernel
from covmap._jit.extremes import greater
from covmap.geometry.profiles import Profiles, tabulate
from covmap.models.diffraction import EFFECTIVE_EARTH_RADIUS_M, NO_OBSTRUCTION, bullington_obstructions

_NO_GROUND_M = -1e5  # a void hides nothing; the path is flagged instead


def obstructions(profiles: Profiles, tx_height_m: float, rx_height_m: float) -> Array:
    """Bullington's obstruction at each sample. It is positive just where the ground cuts the line of sight."""
    longest = np.diff(profiles.first).max()
    scratch = np.empty(longest, f32), np.empty(longest, np.int32)
    return tabulate(profiles, _obstructions, tx_height_m, f32(rx_height_m), *scratch)


@helper
def curved_levels(range_m: Array, ground_m: Array, tx_height_m: float, out_m: Array) -> None:
    """The ground relative to the antenna, on a curved earth."""
    for j in range(range_m.size):
        drop_m = range_m[j] ** 2 * f32(0.5 / EFFECTIVE_EARTH_RADIUS_M)
        out_m[j] = f32(_NO_GROUND_M) if math.isnan(ground_m[j]) else ground_m[j] - f32(tx_height_m) - drop_m


@helper
def hold_over_voids(ground_m: Array, wanted: int, table: Array, unknown: float) -> None:
    """Give a sample in a void the value of a neighbour with ground, for the receivers between the two."""
    for j in range(greater(wanted, 1), table.size):
        if math.isnan(ground_m[j]):
            if j + 1 < table.size and not math.isnan(ground_m[j + 1]):
                table[j] = table[j + 1]
            else:
                table[j] = unknown if math.isnan(ground_m[j - 1]) or j == wanted else table[j - 1]


@kernel
def _obstructions(
    profiles: Profiles, tx_height_m: float, rx_height_m: float, scratch_m: Array, hull: Array, out: Array
) -> None:
    for ray in range(profiles.wanted.size):
        first, last = profiles.first[ray], profiles.first[ray + 1]
        range_m, ground_m, level_m = (
            profiles.range_m[first:last],
            profiles.ground_m[first:last],
            scratch_m[: last - first],
        )
        curved_levels(range_m, ground_m, tx_height_m, level_m)
        bullington_obstructions(range_m, level_m, rx_height_m, profiles.wanted[ray], hull, out[first:last])
        hold_over_voids(ground_m, profiles.wanted[ray], out[first:last], NO_OBSTRUCTION)
