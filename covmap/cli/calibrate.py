"""`covmap calibrate`."""

from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import Bin, Columns, Folder, Measurements, Overwrite, Settings, StudyFile, Threads, renames


def command(
    study: StudyFile,
    measurements: Measurements,
    out: Folder,
    method: Annotated[str, typer.Option(metavar="linear|neural", help="`neural` needs scikit-learn.")] = "linear",
    bin_m: Bin = None,
    block_m: Annotated[
        float | None, typer.Option(metavar="M", help="The side of the blocks held out for scoring. Default: about 50.")
    ] = None,
    column: Columns = None,
    settings: Settings = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Fit a study to measured levels, and write the fitted study."""
    from covmap.calibration.calibrating import PAGE, calibrate
    from covmap.report.comparison_terminal import describe_calibration
    from covmap.study import Study

    with session() as progress:
        result = calibrate(
            Study.load(study, settings or ()),
            measurements,
            out,
            method=method,
            bin_m=bin_m,
            block_m=block_m,
            columns=renames(column),
            overwrite=overwrite,
            threads=threads,
            progress=progress,
        )
        show(describe_calibration(result), "", result.verdict, f"Wrote {result.path}, and its report {out / PAGE}")
