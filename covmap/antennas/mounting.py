"""The direction of a receiver in an antenna's frame, after azimuth and downtilt; and parametric sector gain."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
from numpy import arctan2, sqrt

from covmap._jit import Array
from covmap._jit.fuse import Formula, Formulas
from covmap.models.basic import DEGREES_PER_RADIAN
from covmap.models.budget import tr38901_antenna_dbi

_AXES, _OFFSETS = ("right", "forward", "up"), ("east", "north", "rise")


def rotation(azimuth_deg: float, tilt_deg: float) -> Array:
    """The matrix from east, north and up to the right, forward and up of an antenna tilted down along its azimuth."""
    (sin_a, cos_a), (sin_t, cos_t) = ((math.sin(r), math.cos(r)) for r in map(math.radians, (azimuth_deg, tilt_deg)))
    return np.array([[cos_a, -sin_a, 0], [sin_a * cos_t, cos_a * cos_t, -sin_t], [sin_a * sin_t, cos_a * sin_t, cos_t]])


def frame_constants(matrix: Array) -> dict[str, float]:
    """The constants of `DIRECTION`."""
    names = (f"{axis} per {offset}" for axis in _AXES for offset in _OFFSETS)
    return dict(zip(names, matrix.ravel().tolist(), strict=True))


def _dot(east_m: float, north_m: float, rise_m: float, per_east: float, per_north: float, per_rise: float) -> float:
    return east_m * per_east + north_m * per_north + rise_m * per_rise


def _length_m(forward_m: float, right_m: float) -> float:
    return sqrt(forward_m**2 + right_m**2)


def _angle_deg(opposite_m: float, adjacent_m: float) -> float:
    return arctan2(opposite_m, adjacent_m) * DEGREES_PER_RADIAN


# Gives ``az_deg``, clockwise from the boresight, and ``el_deg``, upwards.
DIRECTION: Formulas = {
    **{
        f"{axis}_m": Formula(_dot, ("east_m", "north_m", "rise_m", *(f"{axis} per {offset}" for offset in _OFFSETS)))
        for axis in _AXES
    },
    "level_m": Formula.of(_length_m),
    "az_deg": Formula(_angle_deg, ("right_m", "forward_m")),
    "el_deg": Formula(_angle_deg, ("up_m", "level_m")),
}


@dataclass(frozen=True)
class SectorAntenna:
    """A 3GPP TR 38.901 sector pattern. An infinite ``beamwidth_deg`` is omnidirectional."""

    azimuth_deg: float
    tilt_deg: float
    electrical_tilt_deg: float
    beamwidth_deg: float
    vertical_beamwidth_deg: float
    front_to_back_db: float
    # The formulas for ``antenna_gain_db`` from the receiver's ``east_m``, ``north_m`` and ``rise_m``.
    steps: ClassVar[Formulas] = {**DIRECTION, "antenna_gain_db": Formula.of(tr38901_antenna_dbi)}

    def constants(self, true_north_deg: float) -> dict[str, float]:
        """The constants of `steps`, where true north lies ``true_north_deg`` clockwise of grid north."""
        return frame_constants(rotation(self.azimuth_deg + true_north_deg, self.tilt_deg)) | {
            "tilt_deg": self.electrical_tilt_deg,
            "gmax_dbi": 0.0,
            "hbw_deg": self.beamwidth_deg,
            "vbw_deg": self.vertical_beamwidth_deg,
            "amax_db": self.front_to_back_db,
            "sla_db": 30.0,
        }
