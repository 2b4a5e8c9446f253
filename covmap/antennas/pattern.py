"""An antenna pattern as its maker publishes it: two cuts and a gain."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple, Self

import numpy as np

from covmap._jit import Array

STEPS_PER_DEGREE = 20
CIRCLE_DEG = np.arange(360 * STEPS_PER_DEGREE) / STEPS_PER_DEGREE


class Cut(NamedTuple):
    """Attenuation below the cut's own peak, at each of `CIRCLE_DEG`."""

    loss_db: Array

    @classmethod
    def through(cls, angle_deg: Any, loss_db: Any) -> Self:
        """Linear in dB between the given angles, right round the circle."""
        sampled_db = np.interp(CIRCLE_DEG, angle_deg, loss_db, period=360)
        return cls(sampled_db - sampled_db.min())

    def at(self, angle_deg: Any) -> Array:
        return self.loss_db[np.rint(np.multiply(angle_deg, STEPS_PER_DEGREE)).astype(int) % CIRCLE_DEG.size]

    def lobe(self, depth_db: float) -> tuple[float, float]:
        """The middle, from -180° to 180°, and the width of the main lobe, down to ``depth_db``.

        Of equal peaks, the one nearest to 0° counts.
        """
        peaks = np.flatnonzero(self.loss_db < 1e-9)
        peak = peaks[np.minimum(peaks, CIRCLE_DEG.size - peaks).argmin()]
        beyond = np.flatnonzero(np.roll(self.loss_db, -peak) > depth_db + 1e-9)
        if not beyond.size:
            return 0.0, 360.0
        last, first = beyond[0] - 1, beyond[-1] + 1 - CIRCLE_DEG.size
        middle_deg = (peak + (first + last) / 2) / STEPS_PER_DEGREE
        return float((middle_deg + 180) % 360 - 180), float((last - first) / STEPS_PER_DEGREE)


FLAT = Cut(np.zeros(CIRCLE_DEG.size))


@dataclass(frozen=True, eq=False)
class Pattern:
    """``horizontal`` runs clockwise from the boresight, seen from above; ``vertical`` from the horizon ahead, down."""

    name: str
    format: str
    files: tuple[Path, ...]
    horizontal: Cut
    vertical: Cut
    gain_dbi: float | None = None
    band_mhz: tuple[float, float] | None = None  # the same twice, for one frequency
    lean: tuple[float, float] | None = None  # SPLAT! files hold their mounting: the azimuth and size of a tilt
    remarks: tuple[str, ...] = ()

    @cached_property
    def tilt_deg(self) -> float:
        """How far the peak lies below the horizon."""
        middle_deg = self.vertical.lobe(0.0)[0]
        return middle_deg if abs(middle_deg) <= 90 else float(np.copysign(180, middle_deg)) - middle_deg

    @cached_property
    def front_to_back_db(self) -> float:
        return float(self.horizontal.at(self.horizontal.lobe(0.0)[0] + 180))

    @property
    def band(self) -> str:
        return "-".join(f"{mhz:g}" for mhz in dict.fromkeys(self.band_mhz)) + " MHz" if self.band_mhz else "not stated"

    def suits(self, frequency_mhz: float) -> bool:
        """Whether the frequency is within 10% of the file's one frequency, or within 2% of its range."""
        if self.band_mhz is None:
            return True
        low_mhz, high_mhz = self.band_mhz
        slack = 0.1 if low_mhz == high_mhz else 0.02
        return low_mhz * (1 - slack) <= frequency_mhz <= high_mhz * (1 + slack)
