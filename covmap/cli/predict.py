"""`covmap predict`."""

from pathlib import Path
from typing import Annotated

import typer

from covmap.cli.console import session, show
from covmap.cli.options import Columns, Overwrite, Settings, StudyFile, Threads, renames
from covmap.errors import Faults


def command(
    study: StudyFile,
    points: Annotated[Path, typer.Argument(help="A table with lon and lat, or x and y; perhaps site and height_m.")],
    out: Annotated[Path, typer.Option(metavar="FILE", help="The CSV file to write.")],
    column: Columns = None,
    settings: Settings = None,
    threads: Threads = None,
    overwrite: Overwrite = False,
) -> None:
    """Give the level, the loss and the geometry at points."""
    from covmap.engine.points import POINT_KEYS, predict_table, with_results
    from covmap.io.csv_out import check_csv_target, write_csv
    from covmap.io.tables import read_table
    from covmap.study import Study

    with session() as progress:
        check_csv_target(out, overwrite, ",building_separation_m,indoor_depth_m,flags")
        table = read_table(points, POINT_KEYS, renames(column), "points", faults=Faults())
        results = predict_table(Study.load(study, settings or ()), table, threads, progress)
        decimals = {name: 7 if name.endswith("outage") else 4 for name in results}
        write_csv(with_results(table.frame, table, results.round(decimals)), out)
        show(f"Wrote {len(results):,} points to {out}")
