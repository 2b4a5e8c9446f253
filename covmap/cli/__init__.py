"""The command line. Each command imports what it needs, so that ``--help`` answers at once."""

import gc
from typing import Annotated

import typer

from covmap._version import __version__
from covmap.cli import catalogue_commands, map_commands, study_commands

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


for _module in (map_commands, study_commands, catalogue_commands):
    for _name, _function in vars(_module).items():
        if _name.endswith("_command"):
            app.command(_name.removesuffix("_command"))(_function)


def main() -> None:
    # Imports and compilation make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(500_000)
    try:
        app(prog_name="covmap")
    finally:
        gc.freeze()
