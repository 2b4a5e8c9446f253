"""Atomic writing of output folders and CSV files."""

import errno
import json
import re
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import filelock
import pandas as pd

from covmap.errors import InputError

SUMMARY = "summary.json"
SUMMARY_FORMAT = 1  # of a run, and of a difference between runs
_DRAFT, _RUN_DRAFT, _LOCK, _MOVES = ".covmap-", ".covmap-run-", ".lock", ".moves"
_SIDECARS = (".aux.xml", ".ovr", ".msk", "-wal", "-shm")  # left by GDAL and QGIS


def read_summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / SUMMARY).read_bytes())


def earlier_files(folder: Path) -> list[str]:
    """The file names of the run in a folder, if it holds one."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        return [name for name in read_summary(folder)["files"] if isinstance(name, str)]
    return []


def write_summary(summary: dict[str, Any], folder: Path) -> None:
    (folder / SUMMARY).write_text(json.dumps(summary, indent=2, ensure_ascii=False, allow_nan=False) + "\n", "utf-8")


def check_folder(folder: Path, names: list[str], overwrite: bool, bytes_needed: int) -> None:
    """Raise `InputError` if the folder cannot take files of these names and this size."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing}: is a file. The output must be a folder.")
    if not overwrite and (present := [name for name in [SUMMARY, *names] if (folder / name).exists()]):
        raise InputError(f"{folder}: already holds {present[0]}. Pass --overwrite, or choose another folder.")
    if blocked := [name for name in [SUMMARY, *names] if (folder / name).is_dir()]:
        raise InputError(f"{folder / blocked[0]}: is a folder, where a file must go. Move it, or write elsewhere.")
    if bytes_needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{folder}: the grid is too large for the disk: it needs {bytes_needed / 1e6:,.1f} MB, "
            f"and {free / 1e6:,.1f} MB is free. Make room, or use a coarser grid.resolution_m, narrower grid.bounds "
            "or fewer layers."
        )


@contextmanager
def draft_folder(folder: Path, alone: bool = False) -> Iterator[Path]:
    """A hidden folder inside ``folder``, on the same disk. If the process is killed, `recover` removes it.

    Only one at a time may be ``alone``.
    """
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=_RUN_DRAFT if alone else _DRAFT, dir=folder))
    except OSError as error:
        if error.errno in (errno.ENOSPC, errno.EDQUOT):
            raise
        raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
    try:
        with _locked(draft):
            if alone and any(other != draft for other in folder.glob(f"{_RUN_DRAFT}*")):
                raise InputError(f"{folder}: another run is writing here. Wait for it, or choose another folder.")
            yield draft
    finally:
        _clear(draft)


def recover(folder: Path) -> None:
    """Remove the drafts of processes that have died, after moving into place any that was complete."""
    for draft in folder.glob(f"{_DRAFT}*/"):
        with suppress(OSError):  # the lock of a living process times out, which is an OSError too
            if not draft.is_symlink():
                with _locked(draft):
                    _move(draft)
                _clear(draft)


@contextmanager
def _locked(draft: Path) -> Iterator[None]:
    """Hold a draft's lock, which the OS frees if the process dies. Does nothing on a file system without locks."""
    lock = filelock.FileLock(draft / _LOCK, timeout=0)
    with suppress(NotImplementedError):
        lock.acquire()
    try:
        yield
    finally:
        lock.release()


def _clear(draft: Path) -> None:
    if not (draft / _MOVES).exists():  # else it is complete, and `recover` will finish the job
        shutil.rmtree(draft, ignore_errors=True)


def drop_sidecars(path: Path) -> None:
    for suffix in _SIDECARS:
        if (stale := Path(f"{path}{suffix}")).is_file():
            stale.unlink()


@contextmanager
def drafted(folder: Path, seal: str) -> Iterator[Path]:
    """A draft folder, whose files move into ``folder`` once all are written. The one named ``seal`` moves last."""
    with draft_folder(folder) as draft:
        yield draft
        for file in sorted(draft.glob("[!.]*"), key=lambda file: file.name == seal):
            drop_sidecars(folder / file.name)
            file.replace(folder / file.name)


def publish(draft: Path, folder: Path, names: list[str]) -> None:
    """Move finished files into place, and remove those of an earlier run. The summary moves last.

    The moves are listed first, so that `recover` can resume them.
    """
    earlier = earlier_files(folder)
    stale = [f"{name}{suffix}" for name in {*earlier, *names} for suffix in _SIDECARS]
    moves = {"remove": [SUMMARY, *stale, *(set(earlier) - set(names))], "move": [*names, SUMMARY]}
    (listed := draft / f"{_MOVES}.part").write_text(json.dumps(moves))
    listed.replace(draft / _MOVES)
    _move(draft)


def _move(draft: Path) -> None:
    if (draft / _MOVES).exists() and (draft / SUMMARY).exists():
        moves = json.loads((draft / _MOVES).read_bytes())
        for name in moves["remove"]:
            if name == Path(name).name and (stale := draft.parent / name).is_file():
                stale.unlink()
        for name in moves["move"]:
            if name == Path(name).name and (draft / name).exists():
                (draft / name).replace(draft.parent / name)
    (draft / _MOVES).unlink(missing_ok=True)


# Text that a spreadsheet would run as a formula. A signed number is not.
_FORMULA = re.compile(r"(?![-+][\d.,]*(?:[eE][-+]?\d+)?\s*$)\s*[=+\-@]|[\t\r]")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    if len(frame):
        frame = frame.apply(lambda cells: cells if pd.api.types.is_numeric_dtype(cells) else cells.map(_as_text))
    with draft_folder(path.parent) as draft:
        frame.rename(columns=_as_text).to_csv(draft / path.name, index=False, lineterminator="\n")
        (draft / path.name).replace(path)


def check_csv_target(path: Path, overwrite: bool, own_column: str) -> None:
    """Raise `InputError` unless the file may be replaced: covmap's own files have ``own_column`` in the header."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give --out the name of a file.")
    if path.exists() and path.stat().st_size and not overwrite:
        with path.open("rb") as file:
            if own_column.encode() not in file.readline(100_000):
                raise InputError(f"{path}: exists, and covmap did not write it. Pass --overwrite, or use another name.")
