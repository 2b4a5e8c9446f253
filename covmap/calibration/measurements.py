"""Reads measured levels, and counts the rows that are of no use."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from covmap._jit import Array
from covmap.errors import ErrorCollector, InputError, WarningLog, listing
from covmap.io.crs import LOCAL
from covmap.io.tables import Table, read_table
from covmap.job.job import Job
from covmap.runs.points import POINT_KEYS, Points, read_points

LEVEL_KEYS = ("measured_dbm", "rsrp_dbm")
_LEVELS_DBM = (-200.0, 30.0)  # a logger marks a missing level with 0, or with a number beyond these


@dataclass
class RowCounts:
    """What became of a table's rows."""

    name: str
    rows: int
    dropped: dict[str, int] = field(default_factory=dict)  # by reason
    bin_m: float = 0.0

    def drop(self, reason: str, unwanted: Array) -> Array:
        """Count the ``unwanted``, and return the others."""
        if count := int(unwanted.sum()):
            self.dropped[reason] = self.dropped.get(reason, 0) + count
        return ~unwanted

    @property
    def losses(self) -> str:
        return "; ".join(f"{count:,} {reason}" for reason, count in self.dropped.items())

    def require(self, count: int, least: int, purpose: str) -> None:
        if count < least:
            binned = f" after binning to {self.bin_m:g} m" if self.bin_m else ""
            why = f" Dropped: {self.losses}." if self.dropped else ""
            raise InputError(
                f"{self.name}: too few points: {count} usable{binned}, and {purpose} needs at least {least}.{why}"
            )


@dataclass
class Measurements:
    points: Points
    level_dbm: Array
    is_rsrp: bool
    row_counts: RowCounts


def open_measurements(source: Any, columns: Mapping[str, str] | None) -> Table:
    """The table, with the faults that need no study to see."""
    source = Path(source) if isinstance(source, str | os.PathLike) else source
    source = source if isinstance(source, Path | pd.DataFrame) else pd.DataFrame(source)
    table = read_table(source, (*POINT_KEYS, *LEVEL_KEYS), columns or {}, "measurements", errors=ErrorCollector())
    if not table.columns.keys() & LEVEL_KEYS:
        raise InputError(
            f"{table.name}: has no column measured_dbm. Rename the column of levels, or map it with "
            f"--column measured_dbm=NAME. It has: {listing(list(map(str, table.frame.columns)), 30)}."
        )
    return table


def read_measurements(table: Table, job: Job, log: WarningLog) -> Measurements:
    key = next(key for key in LEVEL_KEYS if key in table.columns)
    (level_dbm, unreadable), row_counts = table.numbers(key), RowCounts(table.name, len(table))
    _refuse_losses(table.name, key, level_dbm)
    if key == "rsrp_dbm" and np.isnan(job.radios["subcarriers_db"][1:]).all():
        raise InputError(
            f"{table.name}: rsrp_dbm needs network.technology: lte or nr, to relate it to the carrier's power. "
            "If the sites' power is that of the reference signal, map it with --column measured_dbm=rsrp_dbm."
        )
    first = f", such as '{table.text(key)[unreadable].iloc[0]:.20}'" if unreadable.any() else ""
    reasons = {
        f"with a level that is not a number{first}": unreadable,
        "with no level": np.isnan(level_dbm),
        "with an impossible level": (level_dbm < _LEVELS_DBM[0]) | (level_dbm > _LEVELS_DBM[1]) | (level_dbm == 0),
        "with no position": _lacks_position(table, job),
    }
    kept = np.ones(len(table), bool)
    for reason, unwanted in reasons.items():
        kept &= row_counts.drop(reason, unwanted & kept)
    points = read_points(replace(table, frame=table.frame[kept]), job)
    row_counts.require(points.x_m.size, 2, "a comparison")
    if len(job.transmitters) > 1 and (unnamed := int((points.code == 0).sum())):
        log.add(f"{table.name}: {unnamed:,} rows name no site, so each is taken to be from the model's best server.")
    return Measurements(points, level_dbm[kept], key == "rsrp_dbm", row_counts)


def _refuse_losses(name: str, key: str, level_dbm: Array) -> None:
    """No receiver logs a milliwatt, so positive numbers are something else, unless they mark missing levels."""
    plausible = level_dbm[(abs(level_dbm) < 250) & (level_dbm != 0)]
    if plausible.size and (median := np.median(plausible)) > 0:
        raise InputError(
            f"{name}: {key} is positive, with a median of {median:.4g}, so it looks like path loss, not a level. "
            "Give received levels in dBm, such as -85: the EIRP less the loss. Or has the minus sign been lost?"
        )


def _lacks_position(table: Table, job: Job) -> Array:
    """A receiver with no fix logs nothing, or 0° north and 0° east. Other faults are for `read_points` to name."""
    keys = next((pair for pair in (("x", "y"), ("lon", "lat")) if set(pair) <= table.columns.keys()), None)
    if keys is None:
        return np.zeros(len(table), bool)
    (x, bad_x), (y, bad_y) = map(table.numbers, keys)
    in_degrees = job.crs is not LOCAL and (keys[0] == "lon" or bool(table.crs and table.crs.is_geographic))
    return (np.isnan(x) & ~bad_x) | (np.isnan(y) & ~bad_y) | (in_degrees & (x == 0) & (y == 0))
