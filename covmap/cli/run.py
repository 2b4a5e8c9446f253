"""`covmap run`."""

from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import Overwrite, Settings, Threads
from covmap.errors import Faults, InputError


def command(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY...", help="One study file or more.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For several studies, each gets a folder in it.")],
    settings: Settings = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Map studies to GeoTIFF layers."""
    from time import perf_counter

    from covmap.engine import mapping
    from covmap.report.terminal import describe_run
    from covmap.study import Study

    with session() as progress:
        if len({path.stem for path in studies}) < len(studies):
            raise InputError("two studies have the same file name, and would share a folder. Rename one.")
        faults = Faults()
        for path in studies:
            with faults.gather():
                start, folder = perf_counter(), out if len(studies) == 1 else out / path.stem
                study = Study.load(path, settings or ())
                result = mapping.run(study, folder, overwrite=overwrite, threads=threads, progress=progress)
                show(describe_run(result.summary, folder, perf_counter() - start))
        faults.raise_any()
