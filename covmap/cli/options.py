"""The arguments that several commands share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from covmap.errors import InputError

if TYPE_CHECKING:
    from covmap.graph.cache import Cache

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override a key of the study.")
]
Threads = Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: one for each core.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]
EachSector = Annotated[bool, typer.Option("--each-sector", help="Take sectors one by one, and not mast by mast.")]
CacheFolder = Annotated[
    Path | None, typer.Option("--cache", metavar="DIR", help="Keep path losses there, for later commands to reuse.")
]
CacheSize = Annotated[float | None, typer.Option(metavar="GB", help="The most that the cache may hold. Default: 2.")]
Folder = Annotated[Path, typer.Option(metavar="DIR", help="The folder to write.")]
Columns = Annotated[
    list[str] | None, typer.Option(metavar="KEY=NAME", help="The table's own name for a column, as x=Rechtswert.")
]
Measurements = Annotated[
    Path,
    typer.Argument(metavar="MEASUREMENTS", help="A table with lon and lat, or x and y; measured_dbm; perhaps site."),
]
Bin = Annotated[
    float | None, typer.Option(metavar="M", help="Average in squares this wide; 0 for none. Default: 5, for a raw log.")
]


def renames(columns: list[str] | None) -> dict[str, str]:
    if bare := [pair for pair in columns or () if "=" not in pair]:
        raise InputError(f"--column {bare[0]}: write covmap's name and then the table's, as measured_dbm=RxLev.")
    return dict(pair.partition("=")[::2] for pair in columns or ())


def open_cache(folder: Path | None, most_gb: float | None) -> "Cache | None":
    from covmap.graph.cache import DEFAULT_GB, Cache

    if folder is None and most_gb is not None:
        raise InputError("--cache-gb is the size of a cache. Give its folder as --cache DIR.")
    return None if folder is None else Cache(folder, DEFAULT_GB if most_gb is None else most_gb)
