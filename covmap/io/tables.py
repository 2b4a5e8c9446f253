"""Tables of sites or points, from text files, workbooks, point layers or Python."""

import re
from collections.abc import Collection, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj
import shapely

from covmap._jit import Array
from covmap.errors import ErrorCollector, InputError, require_file, unknown
from covmap.io.columns import Meaning, decimal_marks, find_column, match_columns, parse_numbers, spellings, squashed
from covmap.io.crs import parse_crs
from covmap.io.sheets import Wanted, is_workbook, read_delimited, read_qth, read_workbook, too_many_rows
from covmap.io.vectors import VECTOR_SUFFIXES, read_vector

MAX_ROWS = 10_000_000
_HEMISPHERES = {"lon": "EW", "lat": "NS"}


@dataclass
class Table:
    """Cells as they were written, and the standard name of each column.

    The frame's index gives each row's number as its author sees it.
    """

    name: str
    frame: pd.DataFrame
    columns: dict[str, str]  # standard name: name in the frame
    meanings: dict[str, Meaning] = field(default_factory=dict)  # of the columns that the caller knows
    crs: pyproj.CRS | None = None
    errors: ErrorCollector = field(default_factory=ErrorCollector)  # those that `read_table` was told to hold back

    def __len__(self) -> int:
        return len(self.frame)

    def row_name(self, k: int) -> str:
        return f"row {self.frame.index[k]}"

    def place(self, k: int) -> str:
        return f"{self.name}, {self.row_name(k)}"

    def heading(self, column: str, key: str) -> str:
        """The heading that ``column``, given under the study's ``key``, names."""
        if (heading := find_column(column, self.frame.columns)) is None:
            raise InputError(f"{self.name}: {key}: {unknown('column', column, map(str, self.frame.columns))}")
        return heading

    def text(self, column: str) -> pd.Series:
        """A column as stripped text, with "" for an empty cell."""
        return as_text(self.frame[self.columns[column]])

    @cached_property
    def _decimal_marks(self) -> set[str]:
        measures = (key for key, meaning in self.meanings.items() if meaning.unit or key in ("lon", "lat", "x", "y"))
        return set().union(*(decimal_marks(self.text(key)) for key in measures))

    def numbers(self, column: str) -> tuple[Array, Array]:
        """A column's values in its key's unit, NaN where empty, and which cells are neither empty nor a number."""
        values, bad = self._numbers_as_written(column)
        meaning = self.meanings.get(column, Meaning(column))
        return values * meaning.scale + meaning.offset, bad

    def _numbers_as_written(self, column: str) -> tuple[Array, Array]:
        written = self.frame[self.columns[column]]
        if pd.api.types.is_numeric_dtype(written) and not pd.api.types.is_bool_dtype(written):
            values = written.to_numpy(np.float64, na_value=np.nan)
            return values, np.isinf(values)
        unit, hemispheres = self.meanings.get(column, Meaning(column)).unit, _HEMISPHERES.get(column, "")
        return parse_numbers(self.text(column), unit, hemispheres, lambda: self._decimal_marks)

    def typed_frame(self, text: Collection[str]) -> pd.DataFrame:
        """The table for Python: a column of plain numbers becomes numeric, unless it is among ``text``."""
        frame = self.frame.reset_index(drop=True)
        for key, column in self.columns.items():
            if key not in text and pd.api.types.is_string_dtype(frame[column]):
                (values, bad), written = self._numbers_as_written(key), self.text(key)
                if not (bad.any() or written.str.match(r"0\d|\d{16}").any()):
                    frame[column] = values.astype(np.int64) if written.str.fullmatch(r"-?\d+").all() else values
        return frame

    def records(self, keys: Collection[str], text: Collection[str]) -> Iterator[dict[str, Any]]:
        """Each row's filled cells under ``keys``. A cell that should be a number and is not is given as text."""
        columns: dict[str, list[Any]] = {}
        for key in (key for key in self.columns if key in keys):
            written = self.frame[self.columns[key]].tolist()
            if key in text:
                cells = zip(written, self.text(key), strict=True)
                columns[key] = [cell if isinstance(cell, dict) else stripped or None for cell, stripped in cells]
            else:
                values, bad = self.numbers(key)
                columns[key] = [
                    _unreadable(cell) if is_bad else value if value == value else None
                    for cell, value, is_bad in zip(written, values.tolist(), bad.tolist(), strict=True)
                ]
        for k in range(len(self)):
            yield {key: column[k] for key, column in columns.items() if column[k] is not None}


def as_text(written: pd.Series) -> pd.Series:
    """A column as stripped text, without spreadsheet escapes: ``="007"`` and ``'007`` become ``007``."""
    if pd.api.types.is_float_dtype(written) and (written.dropna().abs() < 1e15).all() and not (written % 1 > 0).any():
        written = written.astype("Int64")  # whole numbers with gaps
    text = written.astype(object).where(written.notna(), "").astype(str).str.strip().str.strip("\u200b\ufeff")
    if text.str.contains("[\u0300-\u036f\u1100-\u11ff\u3099\u309a]").any():
        text = text.str.normalize("NFC")  # macOS may write é as two characters
    if text.str.startswith(('="', "'")).any():
        text = text.str.replace(r'^="(.*)"$', r"\1", regex=True).str.replace(r"^'([-+=@0-9])", r"\1", regex=True)
    return text


def _unreadable(cell: Any) -> Any:
    """The cell, annotated if its separator is ambiguous so that a later parser does not accept it."""
    is_grouped = isinstance(cell, str) and re.fullmatch(r"[-+]?\d{1,3}[.,]\d{3}", cell.strip())
    return f"{cell} (thousands or decimals?)" if is_grouped else cell


def read_table(
    source: Path | pd.DataFrame,
    keys: Collection[str],
    renames: Mapping[str, str],
    name: str,
    *,
    layer: str | None = None,
    encoding: str | None = None,
    ignore: Collection[str] = (),
    max_rows: int = MAX_ROWS,
    errors: ErrorCollector | None = None,
) -> Table:
    """Read a table. ``keys`` are the columns that the caller knows; ``renames`` gives the table's names for some.

    With ``errors``, a row with too many cells is recorded there and left out, so that the rest can be checked too.
    """
    ragged = errors or ErrorCollector()
    wanted = Wanted({*spellings(keys), *map(squashed, [*renames, *renames.values()])}, max_rows, ragged)
    if isinstance(source, pd.DataFrame):
        frame = source.set_axis(range(1, len(source) + 1))
    else:
        name, frame = str(source), _read_file(source, wanted, layer, encoding, name)
    if errors is None:
        ragged.raise_any()
    if len(frame) > max_rows:
        raise too_many_rows(name, max_rows)
    if frame.columns.has_duplicates:
        raise InputError(f"{name}: has two columns named '{frame.columns[frame.columns.duplicated()][0]}'. Keep one.")
    table = Table(name, frame, {}, errors=ragged)
    ignored = [table.heading(column, "ignore") for column in ignore]
    table.columns, table.meanings = match_columns(frame.columns.drop(ignored), keys, renames, name)
    if isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name is not None:
        _locate_by_geometry(table)
    return table


def _read_file(path: Path, wanted: Wanted, layer: str | None, encoding: str | None, key: str) -> pd.DataFrame:
    require_file(path)
    if path.suffix.lower() == ".qth":
        return read_qth(path)
    if is_workbook(path):
        return read_workbook(path, wanted, layer, key)
    if path.suffix.lower() in VECTOR_SUFFIXES:
        frame = read_vector(path, layer, key, "Point", needs_geometry=False)
        return frame.set_axis(range(1, len(frame) + 1))
    return read_delimited(path, wanted, encoding)


def _locate_by_geometry(table: Table) -> None:
    points = table.frame.geometry
    shapes = np.asarray(points.array)
    if (wrong := np.flatnonzero((shapely.get_dimensions(shapes) != 0) | (points.count_coordinates() != 1))).size:
        raise InputError(*(f"{table.place(k)}: its geometry is not a point." for k in wrong[:500]))
    others = {key: column for key, column in table.columns.items() if key not in _HEMISPHERES and column != points.name}
    crs = parse_crs(points.crs) if points.crs else None
    table.crs = None if crs is None or crs.name.lower().startswith("undefined") else crs
    table.frame = pd.DataFrame(table.frame).drop(columns=points.name)
    for key, values in zip("xy", shapely.get_coordinates(shapes).T, strict=True):
        others[key] = f"geometry_{key}" if key in table.frame else key
        table.frame[others[key]] = values
    table.columns = others
    table.meanings = {key: meaning for key, meaning in table.meanings.items() if key in others}
