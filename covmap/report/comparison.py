"""What `covmap run` prints for a batch."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import pandas as pd
from rich import box
from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from covmap.engine.runs.batch import Entry
from covmap.engine.runs.summary import percent

_FIGURES: dict[str, tuple[str, Callable[[Any], str]]] = {
    "covered_share": ("covered", percent),
    "covered_area_km2": ("km²", "{:,.3f}".format),
    "demand_covered_share": ("demand", percent),
}


def _plain(value: object) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def describe_entry(entry: Entry, done: int, total: int) -> str:
    said = {"mapped": f"mapped in {entry.seconds:.1f} s", "kept": "up to date, skipped"}
    return f"[{done}/{total}] {entry.folder}: {said.get(entry.status, entry.status)}"


def describe_batch(rows: pd.DataFrame, path: Path) -> RenderableType:
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False)
    labels = list(rows.columns[: rows.columns.get_loc("status") + 1])
    labels = labels[1:] if rows.study.nunique() == 1 else labels
    figures = {key: form for key, form in _FIGURES.items() if key in rows}
    for label in labels:
        table.add_column(Text(label.replace(".", ".\n", 1)), overflow="fold")
    for heading, _ in figures.values():
        table.add_column(heading, justify="right", no_wrap=True)
    for row in rows.to_dict("records"):
        forms = dict.fromkeys(labels, _plain) | {key: form for key, (_, form) in figures.items()}
        texts = (Text("" if pd.isna(row[key]) else form(row[key])) for key, form in forms.items())
        table.add_row(*texts, style="red" if row["status"] == "failed" else None)
    counts = ", ".join(f"{count} {status}" for status, count in rows.status.value_counts(sort=False).items())
    where = f" The table is in {path}." if rows.covered_share.notna().any() else ""
    return Group(table, Text(f"{counts}.{where}"))
