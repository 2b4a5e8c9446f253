"""The command line. Each command imports what it needs, so that ``--help`` answers at once."""

import gc
from typing import Annotated

import typer

from covmap import __version__
from covmap.cli import antenna, calibrate, check, compare, diff, explain, failures, init, models, plan, predict, run

app = typer.Typer(
    help="Radio coverage maps from building footprints, terrain and a table of sites.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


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


for _module in (init, check, run, predict, explain, compare, calibrate, plan, diff, failures, models, antenna):
    app.command(_module.__name__.rpartition(".")[2])(_module.command)


def main() -> None:
    # Imports and compilation make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(500_000)
    try:
        app(prog_name="covmap")
    finally:
        gc.freeze()
