"""`covmap compare`."""

from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import Bin, Columns, Folder, Measurements, Overwrite, Settings, StudyFile, Threads, renames


def command(
    study: StudyFile,
    measurements: Measurements,
    out: Folder,
    model: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME", help="A model to rank in place of the study's, or `all`. May be repeated."),
    ] = None,
    bin_m: Bin = None,
    column: Columns = None,
    settings: Settings = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Score a study, or rank models, against measured levels."""
    from covmap.calibration.comparing import PAGE, compare
    from covmap.report.comparison_terminal import describe_comparison
    from covmap.study import Study

    with session() as progress:
        comparison = compare(
            Study.load(study, settings or ()),
            measurements,
            out,
            models=model or (),
            bin_m=bin_m,
            columns=renames(column),
            overwrite=overwrite,
            threads=threads,
            progress=progress,
        )
        show(describe_comparison(comparison), f"Wrote {out / PAGE}, with scores.csv and residuals.gpkg")
