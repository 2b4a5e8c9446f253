"""What `compare` and `calibrate` print."""

from rich.console import Group, RenderableType
from rich.table import Column, Table
from rich.text import Text

from covmap.calibration.calibrated import Calibrated
from covmap.calibration.comparison import Comparison
from covmap.report import comparison_words as words
from covmap.report.terminal import facts

_MOST_ROWS = 25


def _table(grid: words.Grid) -> RenderableType:
    first, *others = grid.heading
    columns = Column(first, overflow="fold"), *(Column(name, justify="right", no_wrap=True) for name in others)
    table = Table(*columns, box=None, header_style="dim", pad_edge=False)
    for row in grid.rows[:_MOST_ROWS]:
        table.add_row(*map(Text, row))
    more = [Text(f"... and {len(grid.rows) - _MOST_ROWS:,} more, in scores.csv")] * (len(grid.rows) > _MOST_ROWS)
    return Group(Text(f"\n{grid.title}", "bold"), table, *more)


def describe_comparison(comparison: Comparison) -> RenderableType:
    grids = words.overall_grid(comparison), *words.group_grids(comparison, comparison.leader)
    return Group(facts(words.point_facts(comparison)), *map(_table, grids), Text(f"\n{words.KEY}", "dim"))


def describe_calibration(result: Calibrated) -> RenderableType:
    return Group(
        facts(words.point_facts(result)),
        _table(words.overall_grid(result)),
        Text(words.KEY, "dim"),
        facts(words.fit_facts(result), "The fit to all the points"),
    )
