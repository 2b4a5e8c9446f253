"""Decides what to do with a folder that already holds a run."""

import zlib
from collections.abc import Mapping
from pathlib import Path

from covmap.engine.threads import in_threads
from covmap.errors import InputError
from covmap.io.folder import SUMMARY, check_folder, read_summary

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
    """Whether the folder holds this very run, whole. If it does not, raises unless the run may be written there.

    A run that has only lost files may be made again. To replace any other needs ``update``.
    """
    try:
        summary = read_summary(folder)
        earlier, its_files = dict(summary.get("origin", {})), {SUMMARY, *summary["files"]}
        sums = {
            folder / Path(name).name: (int(own["bytes"]), own) for name, own in summary.get("checksums", {}).items()
        }
    except (OSError, ValueError, KeyError, TypeError, AttributeError):
        check_folder(folder, files, False, 0)
        return False
    if "change" in summary:
        problem = "already holds a difference between two runs"
    elif changed := [words for key, words in _CHANGES.items() if earlier.get(key) != origin[key]]:
        problem = (
            f"already holds a run, and there has been a change to {' and '.join(changed) if earlier else 'covmap'}"
        )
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
    """Missing or cut short. A style that was saved again may well be shorter."""
    return not path.is_file() or path.stat().st_size < (1 if path.suffix in _STYLES else size)
