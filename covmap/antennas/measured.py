"""The 3-D gain of an antenna from a pattern file, interpolated from its horizontal and vertical cuts.

The attenuation is that of the horizontal cut plus that of the vertical. Ahead, the vertical cut is its
front half. Behind, it blends into the back half, which is first moved to meet the front half at the
horizon: the horizontal cut has counted the front-to-back ratio already. The sum stops at the deepest
value that either cut shows, since real side lobes do not add up to 80 dB.
"""

from dataclasses import dataclass
from typing import Any, ClassVar
from weakref import WeakKeyDictionary

import numpy as np

from covmap._jit import Array
from covmap._jit.fuse import Formula, Formulas
from covmap._jit.lookup import as_table, interpolate
from covmap.antennas.mounting import DIRECTION, frame_constants, rotation
from covmap.antennas.pattern import STEPS_PER_DEGREE, Pattern

_PER_DEGREE = float(STEPS_PER_DEGREE)
_TABLES: WeakKeyDictionary[Pattern, dict[str, Any]] = WeakKeyDictionary()  # shared by all the sites of a pattern


def _tables(pattern: Pattern) -> dict[str, Any]:
    az_deg, el_deg = (np.arange(-end * STEPS_PER_DEGREE, end * STEPS_PER_DEGREE + 1) / _PER_DEGREE for end in (180, 90))
    vertical, round_db = pattern.vertical, pattern.horizontal.at(az_deg)
    front_db = vertical.at(-el_deg)
    back_db = np.maximum(vertical.at(180 + el_deg) - vertical.at(180) + vertical.at(0), 0)
    behind = np.maximum(-np.cos(np.radians(az_deg[::STEPS_PER_DEGREE])), 0)[:, None]
    # Cuts that peak in different halves would leave no direction at the antenna's gain.
    min_db = (front_db[::5] + behind * (back_db - front_db)[::5]).min(axis=1)
    peak_db = float((round_db + np.interp(az_deg, az_deg[::STEPS_PER_DEGREE], min_db)).min())
    return {
        "round_db": as_table(round_db - peak_db),
        "front_db": as_table(front_db),
        "back_db": as_table(back_db),
        "deepest_db": max(vertical.loss_db.max(), round_db.max() + vertical.at(0) - peak_db),
    }


def _behind(forward_m: float, level_m: float) -> float:
    """0 in the front half, rising to 1 straight behind."""
    return max(-forward_m, 0.0) / (level_m + 1e-20)


def _gain_db(
    az_deg: float,
    el_deg: float,
    behind: float,
    lowered_deg: float,
    round_db: Array,
    front_db: Array,
    back_db: Array,
    deepest_db: float,
) -> float:
    height = (el_deg + lowered_deg + 90.0) * _PER_DEGREE
    ahead_db = interpolate(front_db, height)
    vertical_db = ahead_db + behind * (interpolate(back_db, height) - ahead_db)
    return 0.0 - min(max(interpolate(round_db, (az_deg + 180.0) * _PER_DEGREE) + vertical_db, 0.0), deepest_db)


@dataclass(frozen=True)
class MeasuredAntenna:
    """A mounted pattern. ``electrical_tilt_deg`` is the total electrical downtilt; 0 keeps the file's own."""

    pattern: Pattern
    azimuth_deg: float
    tilt_deg: float
    electrical_tilt_deg: float
    # The formulas for ``antenna_gain_db`` from the receiver's ``east_m``, ``north_m`` and ``rise_m``.
    steps: ClassVar[Formulas] = {**DIRECTION, "behind": Formula.of(_behind), "antenna_gain_db": Formula.of(_gain_db)}

    def constants(self, true_north_deg: float) -> dict[str, Any]:
        """The constants of `steps`, where true north lies ``true_north_deg`` clockwise of grid north."""
        matrix = rotation(self.azimuth_deg + true_north_deg, self.tilt_deg)
        if self.pattern.lean:
            matrix = rotation(-self.pattern.lean[0], 0) @ rotation(*self.pattern.lean) @ matrix
        lowered_deg = self.electrical_tilt_deg - self.pattern.tilt_deg if self.electrical_tilt_deg else 0.0
        if self.pattern not in _TABLES:
            _TABLES[self.pattern] = _tables(self.pattern)
        return frame_constants(matrix) | _TABLES[self.pattern] | {"lowered_deg": lowered_deg}
