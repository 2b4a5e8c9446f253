"""`covmap plan`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from covmap.cli.console import session, show
from covmap.cli.options import CacheFolder, CacheSize, EachSector, Overwrite, Settings, StudyFile, Threads, open_cache


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text, show_default=False)


def command(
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
    from covmap.planning.planner import plan
    from covmap.report.decisions import describe_plan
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
