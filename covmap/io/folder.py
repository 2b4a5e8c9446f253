"""The output folder: results appear whole or not at all."""

import json
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from covmap.errors import InputError

SUMMARY = "summary.json"
_SIDECARS = (".aux.xml", ".ovr", ".msk", "-wal", "-shm")  # left by GDAL and QGIS


def read_summary(folder: Path) -> dict[str, Any]:
    return json.loads((folder / SUMMARY).read_bytes())


def check_folder(folder: Path, names: list[str], overwrite: bool, bytes_needed: int) -> None:
    """Refuse, before any work, a folder that cannot take files of these names."""
    existing = next(path for path in (folder, *folder.absolute().parents) if path.exists())
    if not existing.is_dir():
        raise InputError(f"{existing}: is a file. The output must be a folder.")
    if not overwrite and (present := [name for name in [SUMMARY, *names] if (folder / name).exists()]):
        raise InputError(f"{folder}: already holds {present[0]}. Pass --overwrite, or choose another folder.")
    if bytes_needed > (free := shutil.disk_usage(existing).free):
        raise InputError(
            f"{folder}: the grid is too large: it needs {bytes_needed / 1e9:.1f} GB of disk, and {free / 1e9:.1f} GB "
            "is free. Use a coarser grid.resolution_m, narrower grid.bounds or fewer layers."
        )


@contextmanager
def draft_folder(folder: Path) -> Iterator[Path]:
    """A hidden folder inside ``folder``, on the same disk, that is removed whatever happens."""
    try:
        folder.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=".covmap-", dir=folder))
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
    try:
        yield draft
    finally:
        shutil.rmtree(draft, ignore_errors=True)


def drop_sidecars(path: Path) -> None:
    for suffix in _SIDECARS:
        if (stale := Path(f"{path}{suffix}")).is_file():
            stale.unlink()


def publish(draft: Path, folder: Path, names: list[str]) -> None:
    """Move finished files into place, and drop those of an earlier run. The summary comes last, as the seal."""
    earlier: list[str] = []
    with suppress(OSError, ValueError, KeyError, TypeError):
        earlier = [name for name in read_summary(folder)["files"] if name == Path(name).name]
    (folder / SUMMARY).unlink(missing_ok=True)
    for name in {*earlier, *names}:
        drop_sidecars(folder / name)
        if name not in names and (folder / name).is_file():
            (folder / name).unlink()
    for name in [*names, SUMMARY]:
        (draft / name).replace(folder / name)
