"""Clutter along each path: the fraction over water, and the depth of woodland crossed."""

from typing import NamedTuple

import numpy as np

from covmap._jit import Array, OneOrEach, f32, helper, i32, kernel
from covmap._jit.extremes import greater, lesser
from covmap.geometry.culling import Antenna
from covmap.geometry.dem import Dem
from covmap.geometry.fan import Fan, to_quadrant
from covmap.geometry.profiles import Profiles, samples_of

UNKNOWN = 0  # the class where the clutter data has no value


class ClutterGrid(NamedTuple):
    """A grid of clutter class indices, stored as a `Dem`, and the properties of each class."""

    lattice: Dem
    is_water: Array
    canopy_m: Array  # 0 unless it is woodland
    obstacle_m: Array  # 0 for water and open land


def class_at(clutter: ClutterGrid, x_m: Array, y_m: Array) -> Array:
    out = np.empty(x_m.size, np.uint16)
    _classes_at(clutter.lattice, x_m, y_m, out)
    return out


def classes_along(clutter: ClutterGrid, profiles: Profiles, fan: Fan, antenna: Antenna) -> Array:
    out = np.empty(profiles.range_m.size, np.uint16)
    _classes_along(clutter.lattice, profiles, fan, antenna, out)
    return out


def water(profiles: Profiles, clutter: ClutterGrid, classes: Array) -> Array:
    """Two rows by sample: the fraction of the path over water, and the water's centroid as a fraction of the path."""
    out = np.zeros((2, classes.size), f32)
    _water(profiles, clutter.is_water.take(classes), out)
    return out


def woodland(
    profiles: Profiles, clutter: ClutterGrid, classes: Array, tx_height_m: float, rx_height_m: OneOrEach
) -> Array:
    """By sample, the length in metres of the direct path below the tree canopy."""
    out = np.zeros(classes.size, f32)
    scratch = np.empty((2, np.diff(profiles.first).max()), f32)
    _woodland(profiles, clutter.canopy_m.take(classes), f32(tx_height_m), profiles.by_ray(rx_height_m), scratch, out)
    return out


@helper
def class_in(lattice: Dem, x_m: float, y_m: float) -> int:
    column = int(np.floor((x_m - lattice.x_m) / lattice.width_m + 0.5)) - lattice.first_column
    row = int(np.floor((lattice.y_m - y_m) / lattice.height_m + 0.5)) - lattice.first_row
    rows, columns = lattice.elevation_m.shape
    return lattice.elevation_m[row, column] if 0 <= row < rows and 0 <= column < columns else UNKNOWN


@kernel
def _classes_at(lattice: Dem, x_m: Array, y_m: Array, out: Array) -> None:
    for k in range(out.size):
        out[k] = class_in(lattice, x_m[k], y_m[k])


@kernel
def _classes_along(lattice: Dem, profiles: Profiles, fan: Fan, antenna: Antenna, out: Array) -> None:
    for quadrant in range(4):
        for ray in range(fan.first_ray[quadrant], fan.first_ray[quadrant + 1]):
            east, north = to_quadrant(-quadrant, 1.0, float(fan.slope[ray]))
            classes = out[profiles.first[ray] : profiles.first[ray + 1]]
            for j in range(classes.size):
                u_m = profiles.start_m[ray] + j * profiles.step_m[ray] if j else 0.0
                classes[j] = class_in(lattice, antenna.x_m + u_m * east, antenna.y_m + u_m * north)


@kernel
def _water(profiles: Profiles, is_water: Array, out: Array) -> None:
    for ray in range(profiles.wanted.size):
        range_m, _, wet = samples_of(profiles, ray, is_water)
        first, length_m, moment_m2 = profiles.first[ray], 0.0, 0.0
        out[0, first] = wet[0]
        for j in range(1, range_m.size):
            step_m = 0.5 * (wet[j - 1] + wet[j]) * (range_m[j] - range_m[j - 1])
            length_m, moment_m2 = length_m + step_m, moment_m2 + step_m * 0.5 * (range_m[j - 1] + range_m[j])
            out[0, first + j] = lesser(length_m / range_m[j], 1.0)
            out[1, first + j] = moment_m2 / (greater(length_m, 1e-6) * range_m[j])


@kernel
def _woodland(
    profiles: Profiles, canopy_m: Array, tx_height_m: float, rx_heights_m: Array, scratch: Array, out: Array
) -> None:
    """Fill ``out`` with woodland depth. A sample counts for the part of its step under the canopy, for smoothness."""
    top_m, middle_m = scratch[0], scratch[1]
    for ray in range(profiles.wanted.size):
        range_m, ground_m, trees_m = samples_of(profiles, ray, canopy_m)
        wooded, step_m, rx_height_m = 0, range_m[2] - range_m[1], rx_heights_m[ray]
        for j in range(1, range_m.size):
            if trees_m[j] > 0:
                top_m[wooded], middle_m[wooded], wooded = ground_m[j] + trees_m[j] - tx_height_m, range_m[j], wooded + 1
            if j >= profiles.wanted[ray]:
                slope = (ground_m[j] + rx_height_m - tx_height_m) / range_m[j]
                per_rise, thousandths = f32(1000) / greater(abs(slope) * step_m, f32(0.5)), 0
                for k in range(wooded):  # whole numbers add up alike in any order
                    under = (top_m[k] - slope * middle_m[k]) * per_rise + f32(500)
                    thousandths += i32(lesser(greater(under, f32(0)), f32(1000)))
                own = 500 * (trees_m[j] > rx_height_m)  # half of the receiver's own step lies beyond it
                out[profiles.first[ray] + j] = greater(thousandths - own, 0) * 0.001 * step_m
