"""The commands that map a study, or parts of it."""

import shutil
from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show, show_errors
from covmap.cli.options import (
    CacheFolder,
    CacheSize,
    Columns,
    Overwrite,
    Settings,
    StudyFile,
    Threads,
    open_cache,
    renames,
)
from covmap.errors import ErrorCollector, InputError

_EXAMPLE = "san-francisco"
_PACKAGE = Path(__file__).parents[1]


def init_command(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a runnable DIR/study.yaml with its data."""

    with session():
        study = _copy_example(folder)
        show(f"Wrote {study}. Next:\n  covmap run {study} --out {folder / 'out'}")


def check_command(study: StudyFile, settings: Settings = None) -> None:
    """List every fault in the inputs, or give the size of the job."""
    from covmap.cli.map_output import describe_job
    from covmap.runs.mapping import check, layer_bytes
    from covmap.study import Study

    with session() as progress:
        job, variants = check(Study.load(study, settings or ()), progress)
        swept = f" in the {variants:,} variants of the sweep; the figures are those of the first" if variants else ""
        show(describe_job(job, layer_bytes(job)), f"No faults found{swept}.")


def run_command(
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
    from covmap.cli.map_output import describe_batch, describe_entry, describe_run
    from covmap.runs.batch import COMPARISON, Batch
    from covmap.runs.executors import connect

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
                show_errors(entry.problem.splitlines())
                show(describe_entry(entry, done, len(batch.entries)))
        show(describe_batch(batch.table(), out / COMPARISON))
    if errors := [entry.error for entry in batch.entries if entry.error]:
        raise typer.Exit(2 if any(isinstance(error, InputError) for error in errors) else 1)


def predict_command(
    study: StudyFile,
    points: Annotated[Path, typer.Argument(help="A table with lon and lat, or x and y; perhaps site and height_m.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    column: Columns = None,
    settings: Settings = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Give the level, the loss and the geometry at points."""
    from covmap.io.folder import check_csv_target, write_csv
    from covmap.io.tables import read_table
    from covmap.runs.points import POINT_KEYS, predict_table, with_results
    from covmap.study import Study

    with session() as progress:
        check_csv_target(out, overwrite, ",building_separation_m,indoor_depth_m,flags")
        table = read_table(points, POINT_KEYS, renames(column), "points", errors=ErrorCollector())
        results = predict_table(Study.load(study, settings or ()), table, threads, progress)
        decimals = {name: 7 if name.endswith("outage") else 4 for name in results}
        write_csv(with_results(table.frame, table, results.round(decimals)), out)
        show(f"Wrote {len(results):,} points to {out}")


def explain_command(
    study: StudyFile,
    at: Annotated[str, typer.Option(metavar="X,Y", help="In the grid's CRS, or as longitude,latitude.")],
    site: Annotated[str | None, typer.Option(metavar="ID", help="Default: the best server.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it too, as PNG, SVG or PDF.")] = None,
    settings: Settings = None,
) -> None:
    """Show one link: its profile, its geometry and each term of its loss."""
    from covmap.cli.map_output import describe_link
    from covmap.job.job import open_job
    from covmap.runs import explain as link
    from covmap.study import Study

    with session():
        if plot:
            from covmap.runs.link_plot import check_plot_file, plot_link

            check_plot_file(plot)
        job = open_job(Study.load(study, settings or ()))
        explanation = link.explain(job, link.point_at(job, at, site))
        show(describe_link(explanation))
        if plot:
            plot_link(explanation, plot)


def _copy_example(folder: Path) -> Path:
    """Put the example study and its data in ``folder``, and return the study's path."""
    root = _PACKAGE / "_example" if (_PACKAGE / "_example").is_dir() else _PACKAGE.parent  # a wheel, or a checkout
    data = sorted((root / "data" / _EXAMPLE).iterdir())
    if taken := [name for name in ("study.yaml", *(file.name for file in data)) if (folder / name).exists()]:
        raise InputError(f"{folder}: already holds {taken[0]}. Choose another folder.")
    try:
        folder.mkdir(parents=True, exist_ok=True)
        for file in data:
            shutil.copyfile(file, folder / file.name)
        text = (root / "configs" / f"{_EXAMPLE}.yaml").read_text("utf-8")
        (folder / "study.yaml").write_text(text.replace(f"../data/{_EXAMPLE}/", ""), "utf-8")
    except OSError as error:
        raise InputError(f"{folder}: cannot be written: {error.strerror}.") from None
    return folder / "study.yaml"
