"""Writes a table as CSV that is safe to open in a spreadsheet."""

import re
from pathlib import Path

import pandas as pd

from covmap.errors import InputError
from covmap.io.folder import draft_folder

# Text that a spreadsheet would run as a formula. A signed number is not.
_FORMULA = re.compile(r"(?![-+][\d.,]*(?:[eE][-+]?\d+)?\s*$)\s*[=+\-@]|[\t\r]")


def _as_text(cell: object) -> object:
    return f"'{cell}" if isinstance(cell, str) and _FORMULA.match(cell) else cell


def write_csv(frame: pd.DataFrame, path: Path) -> None:
    safe = (
        frame.apply(lambda cells: cells if pd.api.types.is_numeric_dtype(cells) else cells.map(_as_text))
        if len(frame)
        else frame
    )
    with draft_folder(path.parent) as draft:
        safe.rename(columns=_as_text).to_csv(draft / path.name, index=False, lineterminator="\n")
        (draft / path.name).replace(path)


def check_csv_target(path: Path, overwrite: bool, own_column: str) -> None:
    """Refuse to replace, unasked, a file other than one of ours, known by ``own_column`` in its header."""
    if path.is_dir():
        raise InputError(f"{path}: is a folder. Give --out the name of a file.")
    if path.exists() and path.stat().st_size and not overwrite:
        with path.open("rb") as file:
            if own_column.encode() not in file.readline(100_000):
                raise InputError(
                    f"{path}: exists, and is not one that covmap wrote. Pass --overwrite, or choose another name."
                )
