"""ITU's spreadsheet of the field-strength curves of Recommendation P.1546."""

import io
import math
import re
from functools import lru_cache
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from covmap._jit import Array
from covmap.errors import InputError, require_file
from covmap.models import p1546_curves as curves

Cells = dict[tuple[int, int], Any]  # by row and column, from 0

_MAX_BYTES = 20_000_000
_FIRST_ROW, _FIRST_COLUMN = 6, 2  # the fields start in C7, under the heights and beside the distances
_ROWS, _COLUMNS = _FIRST_ROW + curves.DISTANCES_KM.size, _FIRST_COLUMN + curves.HEIGHTS_M.size
_FIELD_LIMITS_DBUVM = (-200, 120)
_SURFACES = {
    "Land": [curves.LAND],
    "Sea": [curves.COLD_SEA, curves.WARM_SEA],
    "Cold Sea": [curves.COLD_SEA],
    "Warm Sea": [curves.WARM_SEA],
}
_PATHS_AND_TIMES = [("Land", 50), ("Land", 10), ("Land", 1), ("Sea", 50), *product(("Cold Sea", "Warm Sea"), (10, 1))]
_FIGURES = {f"Figure {k}": facts for k, facts in enumerate(product(curves.FREQUENCIES_MHZ, _PATHS_AND_TIMES), 1)}


def read_p1546_tables(path: str | Path) -> Array:
    """The curves in an .xls or .xlsx file, as the flat float64 array that the model `p1546` takes.

    The array is read-only, because callers share it until the file changes.
    """
    path = Path(path)
    require_file(path)
    if not path.is_file():
        raise InputError(f"{path}: is not a file. {curves.WHERE_PUBLISHED}")
    try:
        status = path.stat()
        if status.st_size > _MAX_BYTES:
            raise InputError(f"is larger than the limit of {_MAX_BYTES / 1e6:g} MB for this kind of file.")
        return _read(path.resolve(), status.st_mtime_ns, status.st_size)
    except OSError as error:
        raise InputError(f"{path}: cannot be read: {error.strerror}.") from None
    except InputError as error:
        raise InputError(f"{path}: {error} {curves.WHERE_PUBLISHED}") from None


@lru_cache(maxsize=8)
def _read(path: Path, mtime_ns: int, size_bytes: int) -> Array:
    sheets = _sheets(path.read_bytes())
    tables = np.empty(curves.TABLE_SHAPE)
    for name, (frequency_mhz, (surface, time_pct)) in _FIGURES.items():
        if name not in sheets:
            raise InputError(f"has no sheet '{name}'; it needs 'Figure 1' to 'Figure {len(_FIGURES)}'.")
        try:
            _check_headings(sheets[name], frequency_mhz, time_pct, surface)
            fields_dbuvm = _fields_dbuvm(sheets[name])
        except InputError as error:
            raise InputError(f"sheet '{name}', {error}") from None
        period = np.searchsorted(curves.TIMES_PCT, time_pct)
        band = np.searchsorted(curves.FREQUENCIES_MHZ, frequency_mhz)
        tables[_SURFACES[surface], period, band] = fields_dbuvm
    tables.flags.writeable = False
    return tables.ravel()


def _sheets(data: bytes) -> dict[str, Cells]:
    """The figures in a workbook, whose format is told from its first bytes."""
    if not data.startswith((b"PK", b"\xd0\xcf\x11\xe0")):
        raise InputError("is not an Excel workbook (.xls or .xlsx).")
    try:
        sheets = _xlsx_rows(data) if data.startswith(b"PK") else _xls_rows(data)
    except Exception as error:  # on a damaged file, both libraries raise almost anything
        raise InputError(f"cannot be opened as an Excel workbook ({error or type(error).__name__}).") from None
    return {
        name: {(r, c): value for r, row in enumerate(rows) for c, value in enumerate(row)}
        for name, rows in sheets.items()
    }


def _xls_rows(data: bytes) -> dict[str, list[Any]]:
    import xlrd

    def value(cell: Any) -> Any:  # xlrd gives errors and truth values as numbers
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    with xlrd.open_workbook(file_contents=data, logfile=io.StringIO()) as book:
        return {
            sheet.name: [list(map(value, sheet.row(r)[:_COLUMNS])) for r in range(min(sheet.nrows, _ROWS))]
            for sheet in book.sheets()
            if sheet.name in _FIGURES
        }


def _xlsx_rows(data: bytes) -> dict[str, list[Any]]:
    import openpyxl

    book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    return {
        sheet.title: list(sheet.iter_rows(max_row=_ROWS, max_col=_COLUMNS, values_only=True))
        for sheet in book.worksheets
        if sheet.title in _FIGURES
    }


def _check_headings(cells: Cells, frequency_mhz: float, time_pct: float, surface: str) -> None:
    in_ghz = re.search("ghz", str(cells.get((1, 1))), re.IGNORECASE)
    frequency = f"{frequency_mhz / 1000:g} GHz" if in_ghz else f"{frequency_mhz:g} MHz"
    for row, words in ((1, frequency), (3, surface)):
        if "".join(str(cells.get((row, 1))).lower().split()) != "".join(words.lower().split()):
            raise _cell_error(cells, row, 1, f"'{words}'")
    numbers = [(2, 1, time_pct, "the time percentage")]
    numbers += [(_FIRST_ROW - 1, c, value, "the height") for c, value in enumerate(curves.HEIGHTS_M, _FIRST_COLUMN)]
    numbers += [
        (r, _FIRST_COLUMN - 1, value, "the distance") for r, value in enumerate(curves.DISTANCES_KM, _FIRST_ROW)
    ]
    for row, column, value, meaning in numbers:
        if _number(cells, row, column) != value:
            raise _cell_error(cells, row, column, f"{meaning} {value:g}")


def _fields_dbuvm(cells: Cells) -> Array:
    """One figure, as [distance, height]."""
    low, high = _FIELD_LIMITS_DBUVM
    fields_dbuvm = np.empty(curves.TABLE_SHAPE[-2:])
    for row, column in product(range(_FIRST_ROW, _ROWS), range(_FIRST_COLUMN, _COLUMNS)):
        value = _number(cells, row, column)
        if not low <= value <= high:
            raise _cell_error(cells, row, column, f"a field strength from {low} to {high} dBµV/m")
        fields_dbuvm[row - _FIRST_ROW, column - _FIRST_COLUMN] = value
    return fields_dbuvm


def _number(cells: Cells, row: int, column: int) -> float:
    value: Any = cells.get((row, column))
    return value if type(value) in (int, float) else math.nan


def _cell_error(cells: Cells, row: int, column: int, wanted: str) -> InputError:
    value = cells.get((row, column))
    found = "is empty" if value in (None, "") else f"holds {value!r:.40}"
    return InputError(f"cell {chr(ord('A') + column)}{row + 1}: {found}, but should hold {wanted}.")
