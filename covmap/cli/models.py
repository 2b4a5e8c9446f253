"""`covmap models`."""

from typing import Annotated

import typer

from covmap.cli.console import session, show


def command(name: Annotated[str | None, typer.Argument(help="A model to describe in full.")] = None) -> None:
    """List the models."""
    from covmap.models.registry import find_model
    from covmap.report.catalogue import describe_model, list_models

    with session():
        show(describe_model(find_model(name)) if name else list_models())
