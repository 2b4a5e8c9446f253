"""The command line. Each command imports what it needs, so that ``--help`` answers at once."""

import gc
from pathlib import Path
from typing import Annotated

import typer

from covmap import __version__
from covmap.errors import Faults, InputError

app = typer.Typer(
    help="Radio coverage maps from building footprints, terrain and a table of sites.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)

StudyFile = Annotated[Path, typer.Argument(metavar="STUDY", help="A study file.")]
Settings = Annotated[
    list[str] | None, typer.Option("--set", metavar="KEY.PATH=VALUE", help="Override a key of the study.")
]
Threads = Annotated[int | None, typer.Option(min=1, metavar="N", help="Default: one for each core.")]
Overwrite = Annotated[bool, typer.Option("--overwrite", help="Replace earlier output.")]


def _print_version(wanted: bool) -> None:
    if wanted:
        typer.echo(f"covmap {__version__}")
        raise typer.Exit


@app.callback()
def _options(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Show the version.")
    ] = False,
) -> None:
    pass


@app.command()
def init(folder: Annotated[Path, typer.Argument(metavar="DIR")]) -> None:
    """Write a runnable DIR/study.yaml with its data."""
    from covmap.cli.console import session, show
    from covmap.study.example import copy_example

    with session():
        study = copy_example(folder)
        show(f"Wrote {study}. Next:\n  covmap run {study} --out {folder / 'out'}")


@app.command()
def check(study: StudyFile, settings: Settings = None) -> None:
    """List every fault in the inputs, or give the size of the job."""
    from covmap.cli.console import session, show
    from covmap.engine.frame import check_size
    from covmap.engine.job import open_job
    from covmap.engine.mapping import layer_bytes
    from covmap.engine.scene import Scene
    from covmap.report.terminal import describe_job
    from covmap.study import Study

    with session():
        job = open_job(Study.load(study, settings or ()))
        faults = Faults()
        with faults.gather(str(study)):
            check_size(job.grid)
        with faults.gather():
            Scene(job, job.grid.bounds)
        faults.raise_any()
        show(describe_job(job, layer_bytes(job)), "No faults found.")


@app.command()
def run(
    studies: Annotated[list[Path], typer.Argument(metavar="STUDY...", help="One study file or more.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For several studies, each gets a folder in it.")],
    settings: Settings = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Map studies to GeoTIFF layers."""
    from time import perf_counter

    from covmap.cli.console import session, show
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


@app.command()
def predict(
    study: StudyFile,
    points: Annotated[
        Path, typer.Argument(help="A table with lon and lat, or x and y; perhaps site and height_m.")
    ],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    settings: Settings = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Give the level, the loss and the geometry at points."""
    from covmap.cli.console import session, show
    from covmap.engine.points import POINT_KEYS, predict_table, with_results
    from covmap.io.csv_out import check_csv_target, write_csv
    from covmap.io.tables import read_table
    from covmap.study import Study

    with session() as progress:
        check_csv_target(out, overwrite, ",building_separation_m,indoor_depth_m,flags")
        table = read_table(points, POINT_KEYS, {}, "points")
        results = predict_table(Study.load(study, settings or ()), table, threads, progress)
        write_csv(
            with_results(table.frame, table, results.round(4).assign(outage=results["outage"].round(7))), out
        )
        show(f"Wrote {len(results):,} points to {out}")


@app.command()
def explain(
    study: StudyFile,
    at: Annotated[str, typer.Option(metavar="X,Y", help="In the grid's CRS, or as longitude,latitude.")],
    site: Annotated[str | None, typer.Option(metavar="ID", help="Default: the best server.")] = None,
    settings: Settings = None,
) -> None:
    """Show one link: its profile, its geometry and each term of its loss."""
    from covmap.cli.console import session, show
    from covmap.engine import explain as link
    from covmap.engine.job import open_job
    from covmap.report.terminal import describe_link
    from covmap.study import Study

    with session():
        job = open_job(Study.load(study, settings or ()))
        show(describe_link(link.explain(job, link.point_at(job, at, site))))


@app.command()
def models(name: Annotated[str | None, typer.Argument(help="A model to describe in full.")] = None) -> None:
    """List the models."""
    from covmap.cli.console import session, show
    from covmap.models.registry import find_model
    from covmap.report.catalogue import describe_model, list_models

    with session():
        show(describe_model(find_model(name)) if name else list_models())


def main() -> None:
    # Imports and compilation make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(500_000)
    try:
        app(prog_name="covmap")
    finally:
        gc.freeze()
