"""What a run is made from, as hashes: the study, the contents of its inputs, and the code."""

import hashlib
import json
import os
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
from pydantic import BaseModel

from covmap._jit.cache import fingerprint
from covmap.engine.setup.job import Job
from covmap.errors import InputError
from covmap.io.digest import code_version, companions
from covmap.io.text import sha256_of
from covmap.models.registry import Model


def hash_inputs(job: Job) -> dict[str, str]:
    """The SHA-256 of every file that the study names."""
    return {str(path): sha256_of(path) for path in input_files(job)}


def input_files(job: Job) -> list[Path]:
    study = job.study
    sources = [
        study.sites.path,
        study.buildings and study.buildings.path,
        study.clutter and study.clutter.path,
        study.demand and study.demand.path,
        study.zones and study.zones.path,
        study.grid.like,
        *job.site_files,
        *(raster.path for raster in (*job.terrain, *job.pinned_rasters.values())),
    ]
    return list(dict.fromkeys(source for source in sources if isinstance(source, Path)))


def spare_inputs(job: Job, folder: Path, names: Iterable[str], *others: Any) -> None:
    """Refuse to write over the study, a file that it names, or any of ``others`` that is a path."""
    if present := [folder / name for name in names if (folder / name).exists()]:
        for path in (job.study.place, *input_files(job), *others):
            if isinstance(path, str | os.PathLike) and Path(path).exists() and any(map(Path(path).samefile, present)):
                raise InputError(
                    f"{folder}: the output would replace its own input, {Path(path).name}. Choose another folder."
                )


def origin_of(job: Job, resolved: Mapping[str, Any], inputs: Mapping[str, str]) -> dict[str, str]:
    """Two runs with the same origin have the same pixels."""
    further = [sha256_of(each) for path in inputs for each in companions(Path(path))]
    formulas = [fingerprint((m.formula, m.sigma, m.los_probability, repr(m.ranges))) for m in foreign_models(job)]
    return {
        "study": _digest([json.dumps(resolved, sort_keys=True)]),
        "inputs": _digest([*inputs.values(), *further, *map(_hash_table, _tables_in(job.study))]),
        "code": _digest([code_version(), *formulas]),
    }


def foreign_models(job: Job) -> list[Model]:
    """Those of the job's models that are not covmap's own."""
    used = {c.model.name: c.model for each in job.transmitters for c in (each.outdoor, each.indoor, each.clutter) if c}
    return [model for model in used.values() if not model.is_built_in]


def _digest(texts: Iterable[str]) -> str:
    return hashlib.sha256("\0".join(texts).encode()).hexdigest()[:32]


def _tables_in(value: Any) -> Iterator[pd.DataFrame]:
    if isinstance(value, pd.DataFrame):
        yield value
    elif isinstance(value, BaseModel | dict):
        for each in dict(value).values():
            yield from _tables_in(each)


def _hash_table(table: pd.DataFrame) -> str:
    if isinstance(table, gpd.GeoDataFrame) and table.active_geometry_name is not None:
        return _digest([table.crs.to_wkt() if table.crs else "", _hash_table(table.to_wkb(hex=True))])
    return _digest([table.to_csv()])
