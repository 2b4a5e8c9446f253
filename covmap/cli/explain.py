"""`covmap explain`."""

from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import Settings, StudyFile


def command(
    study: StudyFile,
    at: Annotated[str, typer.Option(metavar="X,Y", help="In the grid's CRS, or as longitude,latitude.")],
    site: Annotated[str | None, typer.Option(metavar="ID", help="Default: the best server.")] = None,
    plot: Annotated[Path | None, typer.Option(metavar="FILE", help="Draw it too, as PNG, SVG or PDF.")] = None,
    settings: Settings = None,
) -> None:
    """Show one link: its profile, its geometry and each term of its loss."""
    from covmap.engine import explain as link
    from covmap.engine.setup.job import open_job
    from covmap.report.terminal import describe_link
    from covmap.study import Study

    with session():
        if plot:
            from covmap.report.link_plot import check_plot_file, plot_link

            check_plot_file(plot)
        job = open_job(Study.load(study, settings or ()))
        explanation = link.explain(job, link.point_at(job, at, site))
        show(describe_link(explanation))
        if plot:
            plot_link(explanation, plot)
