"""The commands that compare, calibrate and plan."""

from pathlib import Path
from typing import Annotated, Any

import typer

from covmap.cli.console import session, show
from covmap.cli.options import (
    Bin,
    CacheFolder,
    CacheSize,
    Columns,
    EachSector,
    Folder,
    Measurements,
    Overwrite,
    Settings,
    StudyFile,
    Threads,
    open_cache,
    renames,
)


def compare_command(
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
    from covmap.calibration.compare import PAGE, compare
    from covmap.cli.study_output import describe_comparison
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


def calibrate_command(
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
    from covmap.calibration.calibrate import PAGE, calibrate
    from covmap.cli.study_output import describe_calibration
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


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def plan_command(
    study: StudyFile,
    out: Annotated[Path, _option("DIR", "For sites.csv, study.yaml and the curve of coverage.")],
    count: Annotated[int | None, _option("K", "Add this many sites, to cover the most.")] = None,
    target: Annotated[float | None, _option("SHARE", "Or cover this share, as 0.95, at the least cost.")] = None,
    fixed: Annotated[list[str] | None, _option("ID,...", "Sites that stay as they are.")] = None,
    servers: Annotated[int, _option("N", "Count only what this many sectors cover. Default: 1.")] = 1,
    spacing_m: Annotated[float, _option("M", "The least distance from a new site to any other.")] = 0.0,
    each_sector: EachSector = False,
    roofs: Annotated[int | None, _option("N", "Make N candidates on roofs, in place of the study's.")] = None,
    ceilings: Annotated[int | None, _option("N", "Or on the ceilings of the floor plan.")] = None,
    like: Annotated[str | None, _option("ID", "The site that they copy. Default: the first.")] = None,
    tune: Annotated[list[str] | None, _option("azimuth,tilt", "Turn or tilt the sectors that are not fixed.")] = None,
    tune_for: Annotated[str, _option("coverage|sinr", "What tuning improves. Default: coverage.")] = "coverage",
    time_limit_s: Annotated[float | None, _option("S", "For proving the optimum. Default: 5 or more.")] = None,
    settings: Settings = None,
    threads: Threads = None,
    cache: CacheFolder = None,
    cache_gb: CacheSize = None,
    overwrite: Overwrite = False,
) -> None:
    """Choose sites from candidates, and tune them."""
    from covmap.cli.study_output import describe_plan
    from covmap.planning.planner import plan
    from covmap.study import Study

    with session() as progress:
        chosen = plan(
            Study.load(study, settings or ()),
            out,
            count=count,
            target=target,
            fixed=",".join(fixed or ()),
            servers=servers,
            spacing_m=spacing_m,
            each_sector=each_sector,
            roofs=roofs,
            ceilings=ceilings,
            like=like,
            tune=",".join(tune or ()),
            tune_for=tune_for,
            time_limit_s=time_limit_s,
            overwrite=overwrite,
            threads=threads,
            cache=open_cache(cache, cache_gb),
            progress=progress,
        )
        show(describe_plan(chosen.summary, chosen.curve["added"].tolist()[1:], out))


def diff_command(
    before: Annotated[Path, typer.Argument(metavar="DIR_A", help="The run to start from.")],
    after: Annotated[Path, typer.Argument(metavar="DIR_B", help="The run to set against it.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the layers of change, which are B less A.")],
    overwrite: Overwrite = False,
) -> None:
    """Map what changed between two runs."""
    from covmap.cli.study_output import describe_difference
    from covmap.planning.difference import diff

    with session():
        show(describe_difference(diff(before, after, out, overwrite=overwrite).summary, out))


def failures_command(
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
    from covmap.cli.study_output import describe_failures
    from covmap.io.folder import check_csv_target, write_csv
    from covmap.planning.failures import LAST_COLUMN, failures
    from covmap.study import Study

    with session() as progress:
        if out:
            check_csv_target(out, overwrite, LAST_COLUMN)
        loaded, kept = Study.load(study, settings or ()), open_cache(cache, cache_gb)
        table = failures(loaded, each_sector=each_sector, threads=threads, cache=kept, progress=progress)
        if out:
            write_csv(table, out)
        show(describe_failures(table))
