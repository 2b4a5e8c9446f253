"""Finds every fault that a run would, without mapping."""

import warnings

from covmap.analysis.census import ZonalStatistics
from covmap.engine.runs.crew import Threads
from covmap.engine.runs.mapping import tile_side
from covmap.engine.runs.survey import InputScan
from covmap.engine.setup.frame import check_size
from covmap.engine.setup.job import Job, open_job
from covmap.engine.threads import Progress
from covmap.engine.world.scene import Scene
from covmap.errors import CovmapWarning, ErrorCollector
from covmap.study.saving import vary
from covmap.study.schema import Study
from covmap.study.sweep import variants_of


def check(study: Study, progress: Progress | None = None) -> tuple[Job, int]:
    """The job, and how many variants were checked. Of a sweep, the job and the warnings are the first variant's."""
    if study.sweep is None:
        return _check_one(study, progress), 0
    errors, first, variants = ErrorCollector(), None, variants_of(study.sweep)
    for name, variant in variants.items():
        with errors.gather(), warnings.catch_warnings(action="ignore" if first else None, category=CovmapWarning):
            job = _check_one(vary(study, name, variant), progress)
            first = first or job
    errors.raise_any()
    assert first is not None
    return first, len(variants)


def _check_one(study: Study, progress: Progress | None) -> Job:
    job, errors, crew = open_job(study), ErrorCollector(), None
    with errors.gather(study.place):
        check_size(job.grid)
        crew = Threads(job, 1, tile_side(job.grid, 1), progress)
    with errors.gather():
        ZonalStatistics.of(job)
    with errors.gather():
        if crew and crew.whole:
            Scene(job, job.grid.bounds)
        elif crew:
            InputScan(job, crew).close()
    errors.raise_any()
    return job
