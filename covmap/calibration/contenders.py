"""The models that a comparison sets side by side."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from pydantic import ValidationError

from covmap.engine.setup.job import Job
from covmap.engine.setup.stations import make_stations
from covmap.errors import Faults, InputError, listing
from covmap.models.registry import MODELS, load_plugins
from covmap.study.choices import ModelChoice
from covmap.study.fields import worded
from covmap.study.sites import SiteList
from covmap.study.yaml_file import parse


def own_label(job: Job) -> str:
    names = listing(list(dict.fromkeys(station.outdoor.model.name for station in job.stations)), 3)
    return f"{names}, calibrated" if job.study.calibration else names


def contenders(job: Job, models: Sequence[Any]) -> dict[str, Job]:
    """The job with each model at every site, uncalibrated, by label. With no models, it is the job as it is."""
    faults, jobs = Faults(), {own_label(job): job} if job.study.calibration or not models else {}
    for model in (each for given in models for each in _one_by_one(given)):
        with faults.gather(f"--model {model}"):
            keys = parse(model, "it") if isinstance(model, str) else model
            jobs |= dict(_fitting(job) if keys == "all" else [_with_model(job, keys)])
    faults.raise_any()
    return jobs


def _one_by_one(given: Any) -> list[Any]:
    """Bare names may have commas between them."""
    return [name.strip() for name in given.split(",")] if isinstance(given, str) and ":" not in given else [given]


def _with_model(job: Job, keys: Any) -> tuple[str, Job]:
    try:
        model = ModelChoice.model_validate(keys)
    except ValidationError as error:
        raise InputError(*worded(error)) from None
    study = job.study.model_copy(update={"model": model, "calibration": None})
    sites = SiteList(station.site.model_copy(update={"model": None}) for station in job.stations)
    sites.source, (x_m, y_m) = study.place, np.array([(each.x_m, each.y_m) for each in job.stations]).T
    has_footprints = job.buildings is not None and len(job.buildings.shapes) > 0
    stations = make_stations(study, sites, x_m, y_m, job.crs, has_footprints, job.clutter, job.plan)
    options = ", ".join(f"{name}={value}" for name, value in model.options.items())
    return f"{model.name} ({options})" if options else model.name, replace(job, study=study, stations=stations)


def _fitting(job: Job) -> Iterator[tuple[str, Job]]:
    """Each model of a whole path that runs on this study with its default options, in every site's band."""
    load_plugins()
    for name, model in MODELS.items():
        low_mhz, high_mhz = model.ranges.get("frequency_mhz", (0, float("inf")))
        is_for_it = {"outdoor": not job.plan or name == "free-space", "walls": bool(job.plan)}.get(model.kind)
        if is_for_it and all(low_mhz <= station.site.frequency_mhz <= high_mhz for station in job.stations):
            with suppress(InputError):
                yield _with_model(job, name)
