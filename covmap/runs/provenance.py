"""Hashes of a run's study, inputs and code, and the check of whether a folder already holds that run."""

import hashlib
import json
import os
import zlib
from collections.abc import Iterable, Iterator, Mapping
from pathlib import Path
from typing import Any

import geopandas as gpd
import pandas as pd
from pydantic import BaseModel

from covmap._jit.cache import fingerprint
from covmap.errors import InputError
from covmap.graph.digest import code_version, companions
from covmap.io.folder import SUMMARY, check_folder, read_summary
from covmap.io.text import sha256_of
from covmap.job.job import Job
from covmap.models.registry import Model
from covmap.threads import in_threads


def spare_inputs(job: Job, folder: Path, names: Iterable[str], *others: Any) -> None:
    """Raise `InputError` if an output would overwrite the study, an input file, or a path among ``others``."""
    if present := [folder / name for name in names if (folder / name).exists()]:
        for path in (job.study.place, *job.input_files, *others):
            if isinstance(path, str | os.PathLike) and Path(path).exists() and any(map(Path(path).samefile, present)):
                raise InputError(
                    f"{folder}: the output would replace its own input, {Path(path).name}. Choose another folder."
                )


def origin_of(job: Job, resolved: Mapping[str, Any], inputs: Mapping[str, str]) -> dict[str, str]:
    """Hashes of the study, the inputs and the code. Two runs with the same origin have the same pixels."""
    further = [sha256_of(each) for path in inputs for each in companions(Path(path))]
    formulas = [fingerprint((m.formula, m.sigma, m.los_probability, repr(m.ranges))) for m in user_models(job)]
    return {
        "study": _digest([json.dumps(resolved, sort_keys=True)]),
        "inputs": _digest([*inputs.values(), *further, *map(_hash_table, _tables_in(job.study))]),
        "code": _digest([code_version(), *formulas]),
    }


def user_models(job: Job) -> list[Model]:
    """The job's user-defined models."""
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


_CHANGES = {"study": "the study's keys", "inputs": "its input files", "code": "covmap or the model's code"}
_STYLES = (".qml", ".qgz")
_SAVED_BY_QGIS = (*_STYLES, ".gpkg")


def checksums(folder: Path, names: list[str], threads: int) -> dict[str, dict[str, int]]:
    return dict(zip(names, in_threads(_checksum, [folder / name for name in names], threads, "", None), strict=True))


def _checksum(path: Path) -> dict[str, int]:
    crc, size = 0, 0
    with path.open("rb") as file:
        while block := file.read(2**20):
            crc, size = zlib.crc32(block, crc), size + len(block)
    return {"bytes": size, "crc32": crc}


def is_current(folder: Path, origin: Mapping[str, str], files: list[str], update: bool) -> bool:
    """Whether the folder holds this run, complete. If not, raises `InputError` unless the run may be written there.

    A run that has only lost files may be made again. To replace any other needs ``update``.
    """
    try:
        summary = read_summary(folder)
        earlier, its_files = dict(summary.get("origin", {})), {SUMMARY, *summary["files"]}
        recorded = summary.get("checksums", {})
        sums = {folder / Path(name).name: (int(own["bytes"]), own) for name, own in recorded.items()}
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        check_folder(folder, files, False, 0)
        return False
    if "change" in summary:
        problem = "already holds a difference between two runs"
    elif changed := [words for key, words in _CHANGES.items() if earlier.get(key) != origin[key]]:
        what = " and ".join(changed) if earlier else "covmap"
        problem = f"already holds a run, and there has been a change to {what}"
    else:
        lost = {path for path, (size, _) in sums.items() if _is_lost(path, size)}
        edited = [path for path, (_, own) in sums.items() if path not in lost and _checksum(path) != own]
        if not lost and all(path.suffix in _SAVED_BY_QGIS for path in edited):
            return True
        if not edited:
            return False
        problem = f"already holds a run, but {edited[0].name} has been altered since"
    if not update:
        raise InputError(
            f"{folder}: {problem}. Pass --update to replace what is out of date, or --overwrite, or use another folder."
        )
    if foreign := [name for name in files if name not in its_files and (folder / name).exists()]:
        raise InputError(f"{folder}: {foreign[0]} is not from the earlier run. Move it, or pass --overwrite.")
    return False


def _is_lost(path: Path, size: int) -> bool:
    """Whether a file is missing or truncated. A style that QGIS has saved again may be shorter."""
    return not path.is_file() or path.stat().st_size < (1 if path.suffix in _STYLES else size)
