"""The files that `compare` and `calibrate` both write."""

from pathlib import Path

import numpy as np

from covmap.calibration.comparison import Comparison
from covmap.engine.world.scene import Scene
from covmap.io.csv_out import write_csv
from covmap.io.gpkg import write_layer

TABLES = SCORES, RESIDUALS = "scores.csv", "residuals.gpkg"


def write_comparison(folder: Path, comparison: Comparison, scene: Scene, page: str) -> None:
    from covmap.report.comparison_page import comparison_page  # matplotlib is slow to import

    points = comparison.residuals
    write_csv(comparison.scores.round(3), folder / SCORES)
    columns = dict(points.drop(columns="geometry").round(2))
    write_layer(folder / RESIDUALS, "residuals", "Point", np.asarray(points.geometry), columns, scene.job.crs)
    (folder / page).write_bytes(comparison_page(comparison, scene))
