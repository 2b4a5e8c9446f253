"""`covmap.compare`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covmap.calibration import files
from covmap.calibration.comparison import Comparison, tabulate
from covmap.calibration.contenders import contenders
from covmap.calibration.doubts import doubt_levels, doubt_reuse
from covmap.calibration.measurements import open_measurements, read_measurements
from covmap.calibration.samples import binned, check_length, has_prediction, sample
from covmap.calibration.scores import score
from covmap.engine.runs.origin import spare_inputs
from covmap.engine.setup.job import open_job
from covmap.engine.threads import Progress
from covmap.io.folder import check_folder, drafted
from covmap.study.schema import Study, as_study

PAGE = "comparison.html"


def compare(
    study: Study | str | os.PathLike[str],
    measurements: Any,
    out: str | os.PathLike[str] | None = None,
    *,
    models: Sequence[Any] | str = (),
    bin_m: float | None = None,
    columns: Mapping[str, str] | None = None,
    overwrite: bool = False,
    threads: int | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """How far a study's levels are from measured ones.

    Parameters
    ----------
    study
        A `Study`, or the path of a study file.
    measurements
        Points as `predict` takes them, with ``measured_dbm`` or ``rsrp_dbm``.
    out
        A folder for the report, the scores and the residuals. Without it, nothing is written.
    models
        Models to rank in place of the study's, each as the key ``model`` takes it; or ``"all"`` that fit.
    bin_m
        The side of the squares to average in; 0 for none. By default only a raw log is binned.
    columns
        The table's own names for its columns, as ``{"measured_dbm": "RxLev"}``.
    """
    check_length("bin_m", bin_m)
    table, job = open_measurements(measurements, columns), open_job(as_study(study))
    if out is not None:
        spare_inputs(job, Path(out), [*files.TABLES, PAGE], measurements)
        check_folder(Path(out), [*files.TABLES, PAGE], overwrite, 0)
    jobs = contenders(job, [models] if isinstance(models, str | Mapping) else models)
    measured = read_measurements(table, job)
    ledger, levels = measured.ledger, {}
    for label, each in reversed(jobs.items()):  # the first model's sites and sight are kept, to group by
        rows, scene = sample(each, measured, {}, threads, progress)
        levels[f"by {label}"] = rows["predicted_dbm"]
    rows = rows.assign(**levels)[has_prediction(pd.DataFrame(levels).to_numpy(), ledger)]
    points = binned(rows, job, bin_m, ledger)
    ledger.require(len(points), 2, "a comparison")
    predictions = _ranked({label: points[f"by {label}"].to_numpy() for label in jobs}, points)
    leader = next(iter(predictions))
    comparison = Comparison(*tabulate(job, points, predictions, leader), leader, ledger)
    doubt_levels(job, measured, float(np.median(comparison.residuals["residual_db"])))
    doubt_reuse(job, points, ledger)
    if out is not None:
        with drafted(Path(out), PAGE) as draft:
            files.write_comparison(draft, comparison, scene, PAGE)
    return comparison


def _ranked(predictions: dict[str, Any], points: pd.DataFrame) -> dict[str, Any]:
    """By the error that an offset for each site would leave, since radiated power is so often wrong; then by RMSE."""

    def rank(label: str) -> tuple[float, float]:
        found = score(predictions[label], points["measured_dbm"].to_numpy(), points["code"].to_numpy())
        return round(found["std_within_sites_db"], 2), found["rmse_db"]

    return {label: predictions[label] for label in sorted(predictions, key=rank)}
