"""A sector antenna on its mast: the pattern, turned to its azimuth and tilted."""

import math
from dataclasses import dataclass

from numpy import arctan2, sqrt

from covmap._jit.fuse import Recipe, Step
from covmap.models.antenna import tr38901_antenna_dbi
from covmap.models.basic import DEGREES_PER_RADIAN


@dataclass(frozen=True)
class Sector:
    """An infinite ``beamwidth_deg`` is an antenna that radiates alike all round."""

    azimuth_deg: float
    tilt_deg: float
    electrical_tilt_deg: float
    beamwidth_deg: float
    vertical_beamwidth_deg: float
    front_to_back_db: float

    @property
    def steps(self) -> Recipe:
        """How ``antenna_gain_db`` follows from the receiver's ``east_m``, ``north_m`` and ``rise_m``."""
        return _GAIN

    def constants(self, true_north_deg: float) -> dict[str, float]:
        """The constants of `steps`, where true north lies ``true_north_deg`` clockwise of grid north."""
        azimuth, tilt = math.radians(self.azimuth_deg + true_north_deg), math.radians(self.tilt_deg)
        return {
            "sin_azimuth": math.sin(azimuth),
            "cos_azimuth": math.cos(azimuth),
            "sin_tilt": math.sin(tilt),
            "cos_tilt": math.cos(tilt),
            "tilt_deg": self.electrical_tilt_deg,
            "gmax_dbi": 0.0,
            "hbw_deg": self.beamwidth_deg,
            "vbw_deg": self.vertical_beamwidth_deg,
            "amax_db": self.front_to_back_db,
            "sla_db": 30.0,
        }


def _along(first_m: float, second_m: float, sine: float, cosine: float) -> float:
    return first_m * cosine - second_m * sine


def _across(first_m: float, second_m: float, sine: float, cosine: float) -> float:
    return first_m * sine + second_m * cosine


def _azimuth_deg(forward_m: float, right_m: float) -> float:
    return arctan2(right_m, forward_m) * DEGREES_PER_RADIAN


def _elevation_deg(forward_m: float, right_m: float, up_m: float) -> float:
    return arctan2(up_m, sqrt(forward_m**2 + right_m**2)) * DEGREES_PER_RADIAN


# Two rotations carry the receiver into the antenna's frame: about the mast, then about the tilt axis.
_GAIN: Recipe = {
    "right_m": Step(_along, ("east_m", "north_m", "sin_azimuth", "cos_azimuth")),
    "ahead_m": Step(_across, ("east_m", "north_m", "sin_azimuth", "cos_azimuth")),
    "forward_m": Step(_along, ("ahead_m", "rise_m", "sin_tilt", "cos_tilt")),
    "up_m": Step(_across, ("ahead_m", "rise_m", "sin_tilt", "cos_tilt")),
    "az_deg": Step.of(_azimuth_deg),
    "el_deg": Step.of(_elevation_deg),
    "antenna_gain_db": Step.of(tr38901_antenna_dbi),
}
