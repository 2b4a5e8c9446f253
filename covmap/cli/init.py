"""`covmap init`."""

from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show


def command(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a runnable DIR/study.yaml with its data."""
    from covmap.study.example import copy_example

    with session():
        study = copy_example(folder)
        show(f"Wrote {study}. Next:\n  covmap run {study} --out {folder / 'out'}")
