"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

import typer

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override a key of the study.")
]
Threads = Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: one for each core.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
