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
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Columns = Annotated[
    list[str] | None, typer.Option(metavar="KEY=NAME", help="The table's own name for a column, as x=Rechtswert.")
]
Measurements = Annotated[Path, typer.Argument(help="A table with lon and lat, or x and y; measured_dbm; perhaps site.")]
Bin = Annotated[
    float | None, typer.Option(metavar="M", help="Average in squares this wide; 0 for none. Default: 5, for a raw log.")
]


def renames(columns: list[str] | None) -> dict[str, str]:
    return dict(pair.partition("=")[::2] for pair in columns or ())
