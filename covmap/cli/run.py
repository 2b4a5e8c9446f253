"""`covmap run`."""

from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show, show_faults
from covmap.cli.options import CacheFolder, CacheSize, Overwrite, Settings, Threads, open_cache
from covmap.errors import InputError


def command(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY...", help="One study file or more.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="In a batch, each map gets a folder in it.")],
    settings: Settings = None,
    threads: Threads = None,
    cache: CacheFolder = None,
    cache_gb: CacheSize = None,
    overwrite: Overwrite = False,
    update: Annotated[bool, typer.Option("--update", help="Replace only the runs that are out of date.")] = False,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="Map on this Dask cluster.")] = None,
) -> None:
    """Map studies to GeoTIFF layers. Those already finished in DIR are kept."""
    from covmap.engine.runs.batch import COMPARISON, Batch
    from covmap.engine.runs.cluster import connect
    from covmap.report.comparison import describe_batch, describe_entry
    from covmap.report.terminal import describe_run

    with session() as progress:
        batch, kept = Batch(studies, out, settings or ()), open_cache(cache, cache_gb)
        with connect(scheduler) as client:
            options = {"update": update, "threads": threads, "client": client, "progress": progress}
            for done, (entry, result) in enumerate(batch.run(overwrite=overwrite, cache=kept, **options), start=1):
                if batch.is_single and entry.error:
                    raise entry.error
                if batch.is_single and result:
                    show(describe_run(result.summary, out, None if result.kept else entry.seconds))
                    return
                show_faults(entry.fault.splitlines())
                show(describe_entry(entry, done, len(batch.entries)))
        show(describe_batch(batch.table(), out / COMPARISON))
    if errors := [entry.error for entry in batch.entries if entry.error]:
        raise typer.Exit(2 if any(isinstance(error, InputError) for error in errors) else 1)
