"""`covmap diff`."""

from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import Overwrite


def command(
    before: Annotated[Path, typer.Argument(metavar="DIR_A", help="The run to start from.")],
    after: Annotated[Path, typer.Argument(metavar="DIR_B", help="The run to set against it.")],
    out: Annotated[Path, typer.Option(metavar="DIR", help="For the layers of change, which are B less A.")],
    overwrite: Overwrite = False,
) -> None:
    """Map what changed between two runs."""
    from covmap.planning.difference import diff
    from covmap.report.decisions import describe_difference

    with session():
        show(describe_difference(diff(before, after, out, overwrite=overwrite).summary, out))
