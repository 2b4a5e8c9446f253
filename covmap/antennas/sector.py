"""A sector antenna on its mast: the pattern, turned to its azimuth and tilted."""

from dataclasses import dataclass

from covmap._jit.fuse import Formula, Formulas
from covmap.antennas.mounting import DIRECTION, frame_constants, rotation
from covmap.models.antenna import tr38901_antenna_dbi

_GAIN: Formulas = {**DIRECTION, "antenna_gain_db": Formula.of(tr38901_antenna_dbi)}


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
    def steps(self) -> Formulas:
        """How ``antenna_gain_db`` follows from the receiver's ``east_m``, ``north_m`` and ``rise_m``."""
        return _GAIN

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
