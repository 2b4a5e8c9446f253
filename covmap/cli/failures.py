"""`covmap failures`."""

from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import CacheFolder, CacheSize, EachSector, Overwrite, Settings, StudyFile, Threads, open_cache


def command(
    study: StudyFile,
    out: Annotated[Path | None, typer.Option(metavar="FILE", help="A CSV file for the whole table.")] = None,
    each_sector: EachSector = False,
    settings: Settings = None,
    threads: Threads = None,
    cache: CacheFolder = None,
    cache_gb: CacheSize = None,
    overwrite: Overwrite = False,
) -> None:
    """List the coverage that each site's failure would cost."""
    from covmap.io.csv_out import check_csv_target, write_csv
    from covmap.planning.failures import LAST_COLUMN, failures
    from covmap.report.decisions import describe_failures
    from covmap.study import Study

    with session() as progress:
        if out:
            check_csv_target(out, overwrite, LAST_COLUMN)
        loaded, kept = Study.load(study, settings or ()), open_cache(cache, cache_gb)
        table = failures(loaded, each_sector=each_sector, threads=threads, cache=kept, progress=progress)
        if out:
            write_csv(table, out)
        show(describe_failures(table))
