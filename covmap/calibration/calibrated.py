"""The outcome of a calibration."""

from dataclasses import dataclass
from pathlib import Path
from statistics import NormalDist

from covmap.calibration.comparison import Comparison
from covmap.engine.setup.features import MATERIAL
from covmap.study.calibration import Calibration
from covmap.study.schema import Study

STAGES = ("before", "with offsets", "with the correction", "calibrated")
RELIABILITY = 0.9
_LEAST_GAIN_DB, _LEAST_GAIN = 0.1, 0.02


@dataclass
class Calibrated(Comparison):
    """Its models are the `STAGES` of the fit. Every point is predicted by a fit that left out its block."""

    path: Path  # of the study that was written
    calibration: Calibration
    block_m: float
    assumed_walls_db: dict[str, float]

    @property
    def study(self) -> Study:
        return Study.load(self.path)

    @property
    def walls_db(self) -> dict[str, float]:
        """The loss of one wall, for each material that was fitted."""
        terms = self.calibration.terms
        assumed = self.assumed_walls_db.items()
        return {name: loss_db + terms[MATERIAL + name].weight for name, loss_db in assumed if MATERIAL + name in terms}

    @property
    def reliability(self) -> float:
        """The share of points whose level reached the one that was promised with 90% reliability."""
        margin_db = NormalDist().inv_cdf(RELIABILITY) * self.residuals["sigma_db"]
        return float((self.residuals["residual_db"] <= margin_db).mean())

    def _beats(self, stage: str) -> bool:
        rmse_db = self.overall["rmse_db"]
        return bool(rmse_db[stage] - rmse_db[self.leader] > max(_LEAST_GAIN_DB, _LEAST_GAIN * rmse_db[stage]))

    @property
    def helps(self) -> bool:
        return self._beats(STAGES[0])

    @property
    def verdict(self) -> str:
        before_db, offset_db, _, after_db = self.overall["rmse_db"]
        figures = f"on held-out blocks, the RMSE is {before_db:.1f} dB before and {after_db:.1f} dB after"
        if not self.helps:
            return f"The fit does not help: {figures}. Keep the study as it was."
        only = "" if self._beats(STAGES[1]) else f" The sites' offsets alone do as well, at {offset_db:.1f} dB."
        return f"The fit helps: {figures}.{only}"
