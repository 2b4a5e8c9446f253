"""Tables of sites or points, from text files, point layers or Python."""

import csv
import io
import re
from collections.abc import Collection, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import geopandas as gpd
import numpy as np
import pandas as pd
import pyproj

from covmap._jit import Array
from covmap.errors import Faults, InputError, unknown
from covmap.io.crs import parse_crs
from covmap.io.text import read_text
from covmap.io.vectors import read_vector

MOST_BYTES = 500_000_000
SYNONYMS = {
    "longitude": "lon",
    "long": "lon",
    "lng": "lon",
    "latitude": "lat",
    "easting": "x",
    "northing": "y",
    "azimuth": "azimuth_deg",
}
_SEPARATORS = ",;\t|"
_LAYER_SUFFIXES = (".gpkg", ".geojson", ".json", ".shp", ".fgb", ".kml", ".gml", ".zip", ".parquet", ".geoparquet")
_EMPTY = ("", "na", "n/a", "nan", "null", "none", "#n/a")
_GROUPED = r"[-+]?[1-9]\d{0,2}%s\d{3}"


@dataclass
class Table:
    """Cells as they were written, and the standard name of each column.

    The frame's index gives each row's number as its author sees it.
    """

    name: str
    frame: pd.DataFrame
    columns: dict[str, str]  # standard name: name in the frame
    crs: pyproj.CRS | None = None
    separator: str = ","

    def __len__(self) -> int:
        return len(self.frame)

    def row_name(self, k: int) -> str:
        return f"row {self.frame.index[k]}"

    def place(self, k: int) -> str:
        return f"{self.name}, {self.row_name(k)}"

    def text(self, column: str) -> pd.Series:
        """A column as stripped text, with "" for an empty cell."""
        cells = self.frame[self.columns[column]]
        if pd.api.types.is_float_dtype(cells) and (cells.dropna() % 1 == 0).all():  # whole numbers with gaps
            cells = cells.astype("Int64")
        return cells.astype(str).where(cells.notna(), "").str.strip()

    @cached_property
    def _has_decimal_commas(self) -> bool:
        sample = self.frame.head(1000).astype(str).to_numpy().ravel()
        cells = (cell for cell in map(str, sample) if not re.fullmatch(_GROUPED % ",", cell))
        return any(re.fullmatch(r"\s*[-+]?\d+,\d+\s*", cell) for cell in cells)

    def numbers(self, column: str) -> tuple[Array, Array]:
        """A column's values, NaN where empty, and which cells are neither empty nor a number.

        ``1,800`` may be a thousand times ``1.800``, so it is a number only if the table shows its habit.
        """
        cells = self.frame[self.columns[column]]
        if pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells):
            values = cells.to_numpy(np.float64, na_value=np.nan)
            return values, np.isinf(values)
        text = self.text(column).str.replace("−", "-")
        plain = text.str.replace(",", ".")
        is_number = plain.str.fullmatch(r"[-+]?([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]{1,2})?")
        if column not in ("lon", "lat"):
            is_number &= ~text.str.fullmatch(_GROUPED % (r"\." if self._has_decimal_commas else ","))
        values = plain.where(is_number, "nan").to_numpy(object).astype(np.float64)
        return values, (~is_number & ~text.str.lower().isin(_EMPTY)).to_numpy()

    def typed_frame(self, text: Collection[str]) -> pd.DataFrame:
        """The table for Python: a column of plain numbers becomes numeric, unless it is among ``text``."""
        frame = self.frame.reset_index(drop=True)
        for key, column in self.columns.items():
            if key not in text and pd.api.types.is_string_dtype(frame[column]):
                values, bad = self.numbers(key)
                if not (bad.any() or self.text(key).str.match(r"0\d|\d{16}").any()):
                    frame[column] = values.astype(np.int64) if self.text(key).str.fullmatch(r"-?\d+").all() else values
        return frame

    def records(self, keys: Collection[str], text: Collection[str]) -> Iterator[dict[str, Any]]:
        """Each row's filled cells under ``keys``. A cell that should be a number and is not stays as it is."""
        columns: dict[str, list[Any]] = {}
        for key in (key for key in self.columns if key in keys):
            cells = self.frame[self.columns[key]].tolist()
            if key in text:
                columns[key] = [
                    c if isinstance(c, dict) else t or None for c, t in zip(cells, self.text(key), strict=True)
                ]
            else:
                values, bad = self.numbers(key)
                columns[key] = [
                    _unreadable(cell) if is_bad else None if np.isnan(value) else float(value)
                    for cell, value, is_bad in zip(cells, values, bad, strict=True)
                ]
        for k in range(len(self)):
            yield {key: cells[k] for key, cells in columns.items() if cells[k] is not None}


def _unreadable(cell: Any) -> Any:
    """Keep a later parser from reading what was refused here, such as 1.800 among decimal commas."""
    is_grouped = isinstance(cell, str) and re.fullmatch(_GROUPED % "[.,]", cell.strip())
    return f"{cell} (thousands or decimals?)" if is_grouped else cell


def plain_name(column: object) -> str:
    """``Height (m)`` becomes ``height_m``."""
    return re.sub(r"[\W_]+", "_", str(column).lower()).strip("_")


def read_table(source: Path | pd.DataFrame, keys: Collection[str], renames: Mapping[str, str], name: str) -> Table:
    """``keys`` are the columns that the caller knows; ``renames`` gives the table's own names for some."""
    separator = ","
    if isinstance(source, pd.DataFrame):
        frame = source.set_axis(range(1, len(source) + 1))
    elif source.suffix.lower() in _LAYER_SUFFIXES:
        name, frame = str(source), read_vector(source, None, name, "Point")
        frame.index += 1
    else:
        known = {*keys, *SYNONYMS, *map(plain_name, [*renames, *renames.values()])}
        name, (frame, separator) = str(source), _read_delimited(source, known)
    table = Table(name, frame, _standard_names(frame, renames, name), separator=separator)
    if isinstance(frame, gpd.GeoDataFrame) and frame.active_geometry_name is not None:
        _locate_by_geometry(table)
    return table


def table_from_rows(rows: Sequence[Mapping[str, Any]], name: str, renames: Mapping[str, str]) -> Table:
    frame = pd.DataFrame(list(rows), index=range(1, len(rows) + 1), dtype=object)
    return Table(name, frame, _standard_names(frame, renames, name))


def _locate_by_geometry(table: Table) -> None:
    points = table.frame.geometry
    if (strange := np.flatnonzero((points.geom_type != "Point") | points.is_empty)).size:
        raise InputError(*(f"{table.place(k)}: its geometry is not a point." for k in strange[:20]))
    others = {
        key: column for key, column in table.columns.items() if key not in ("lon", "lat") and column != points.name
    }
    table.crs = parse_crs(points.crs) if points.crs else None
    table.frame = pd.DataFrame(table.frame).drop(columns=points.name)
    for key, values in (("x", points.x), ("y", points.y)):
        others[key] = f"geometry_{key}" if key in table.frame else key
        table.frame[others[key]] = values
    table.columns = others


def _standard_names(frame: pd.DataFrame, renames: Mapping[str, str], name: str) -> dict[str, str]:
    faults, columns = Faults(), dict[str, str]()
    written = {plain_name(column): column for column in frame.columns}
    for key, column in renames.items():
        if plain_name(column) not in written and plain_name(key) in written:  # given the other way round
            key, column = column, key
        if column in frame.columns or plain_name(column) in written:
            columns[key] = column if column in frame.columns else written[plain_name(column)]
        else:
            faults.add(f"{name}: columns.{key}: {unknown('column', column, map(str, frame.columns))}")
    renamed = dict(columns)
    for column in frame.columns:
        key = plain_name(column)
        key = SYNONYMS[key] if key in SYNONYMS and SYNONYMS[key] not in written else key
        if key and key not in renamed and column not in renamed.values():
            if key in columns:
                faults.add(f"{name}: the columns '{columns[key]}' and '{column}' both mean {key}. Keep one.")
            columns[key] = column
    faults.raise_any()
    return columns


def _read_delimited(path: Path, known: Collection[str]) -> tuple[pd.DataFrame, str]:
    """The header is the line, and the separator the mark, that show the most known columns."""
    text = read_text(path, MOST_BYTES)
    *head, _ = (text[:200_000] + "\n").split("\n", 50)
    try:
        score, line, separator = max(
            (sum(plain_name(cell) in known for cell in next(csv.reader([words], delimiter=mark), [])), -k, mark)
            for k, words in enumerate(head)
            for mark in _SEPARATORS
        )
        if score == 0:
            raise InputError(f"{path}: has no header row with known columns, such as lon and lat, or x and y.")
        reader = csv.reader(
            io.StringIO(text.split("\n", -line)[-1]), delimiter=separator, skipinitialspace=True, strict=True
        )
        header = [cell.strip() for cell in next(reader)]
        rows = {reader.line_num - line: cells for cells in reader if "".join(cells).strip()}  # noqa: B035 - it counts on
    except csv.Error as error:
        raise InputError(f"{path}: is not a table: {error}. Look for a stray quotation mark.") from None
    while not header[-1]:
        header.pop()
    faults, width = Faults(), len(header)
    for number, cells in list(rows.items()):
        if len(cells) != width:
            if cells[0].startswith("#"):
                del rows[number]
                continue
            if "".join(cells[width:]).strip():
                faults.add(
                    f"{path}, row {number}: has {len(cells)} cells, and the header {width}. Is a '{separator}' astray?"
                )
            rows[number] = (cells + [""] * width)[:width]
    faults.raise_any()
    return pd.DataFrame(list(rows.values()), index=list(rows), columns=header, dtype=str), separator
