"""The terminal: results on standard output; progress, warnings and errors on standard error."""

import codecs
import gc
import io
import logging
import os
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import typer
from rich.console import Console, Group, RenderableType
from rich.progress import BarColumn, Progress, TaskID, TaskProgressColumn, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from covmap.errors import CovmapWarning, InputError

_MAX_ERRORS_SHOWN = 500
_output, _errors = Console(highlight=False, markup=False, emoji=False), Console(stderr=True, highlight=False)


_IN_ASCII = {"σ": "sigma", "−": "-", "–": "-", "…": "...", "×": "x", "°": "deg", "²": "2", "≥": ">=", "≤": "<="}


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """Characters that the terminal lacks, as ASCII: a symbol's name, a letter without its accent, or an escape."""
    assert isinstance(error, UnicodeEncodeError)
    spelt = (
        _IN_ASCII.get(character)
        or unicodedata.normalize("NFKD", character).encode("ascii", "ignore").decode()
        or character.encode("ascii", "backslashreplace").decode()
        for character in error.object[error.start : error.end]
    )
    return "".join(spelt), error.end


codecs.register_error("covmap.spell_out", _spell_out)


def accept_any_text() -> None:
    """Make the output streams take any character. On Windows a redirected one has a code page, such as cp1252."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper) and stream.errors != "covmap.spell_out":
            stream.reconfigure(errors="covmap.spell_out")


def show(*things: RenderableType) -> None:
    accept_any_text()
    for thing in things:
        _output.print(thing, soft_wrap=isinstance(thing, str))


def facts(rows: Iterable[tuple[str, str]], title: str = "") -> RenderableType:
    table = Table.grid(padding=(0, 2), pad_edge=bool(title))
    table.add_column(style="dim", no_wrap=True)
    table.add_column(overflow="fold")
    for label, value in rows:
        table.add_row(Text(label), Text(value))
    return Group(Text(f"\n{title}", "bold"), table) if title else table


def _say(label: str, style: str, message: object) -> None:
    _errors.print(Text.assemble((label, style), str(message)), soft_wrap=True)


def show_errors(errors: Sequence[str]) -> None:
    for problem in errors[:_MAX_ERRORS_SHOWN]:
        _say("Error: ", "bold red", problem)
    if len(errors) > _MAX_ERRORS_SHOWN:
        _say("", "", f"... and {len(errors) - _MAX_ERRORS_SHOWN:,} more.")


class _CompileLog(logging.Handler):
    """Says once that kernels are being compiled, and counts them beside the progress bar."""

    def __init__(self, bars: Progress, task: TaskID) -> None:
        super().__init__()
        self._bars, self._task, self._count = bars, task, 0

    def emit(self, record: logging.LogRecord) -> None:
        if not self._count:
            _say("", "", record.getMessage())
        self._count += 1
        self._bars.update(self._task, note=f"compiling kernel {self._count}")


def progress_in_lines(step_percent: int) -> Callable[[str, int, int], None]:
    """A callback that gives progress as whole lines, such as ``Terrain: 40%``, for a log or another program."""
    last = ""

    def progress(stage: str, done: int, total: int) -> None:
        nonlocal last
        if (line := f"{stage}: {100 * done // max(total, 1) // step_percent * step_percent}%") != last:
            print(last := line, file=sys.stderr, flush=True)

    return progress


@contextmanager
def session() -> Iterator[Callable[[str, int, int], None]]:
    """Run a command: bad input ends it with status 2 and no traceback. Yields a callback for progress."""
    if not gc.isenabled():
        gc.freeze()
        gc.enable()
    title, note = TextColumn("{task.description}"), TextColumn("{task.fields[note]}")
    columns = title, BarColumn(), TaskProgressColumn(), TimeRemainingColumn(), note
    bars = Progress(*columns, console=_errors, transient=True, disable=not _errors.is_terminal, redirect_stdout=False)
    task = bars.add_task("", note="")

    def progress(stage: str, done: int, total: int) -> None:
        if done == 0:
            bars.reset(task, description=stage, total=total)
            bars.start()
        bars.update(task, completed=done, note="")
        if done == total and not bars.disable:
            bars.stop()

    def show_warning(message: Warning | str, *_: Any, **__: Any) -> None:
        _say("Warning: ", "yellow", message)

    compile_log, handler = logging.getLogger("covmap.compile"), _CompileLog(bars, task)
    compile_log.setLevel(logging.INFO)
    compile_log.addHandler(handler)
    try:
        with warnings.catch_warnings(action="always", category=CovmapWarning):
            warnings.showwarning = show_warning
            yield progress_in_lines(1) if os.environ.get("COVMAP_PROGRESS") == "lines" else progress
    except InputError as error:
        show_errors(error.faults)
        raise typer.Exit(2) from None
    except OSError as error:  # a full disk, say
        _say("Error: ", "bold red", error.__cause__ or error)
        raise typer.Exit(1) from None
    finally:
        compile_log.removeHandler(handler)
        if bars.live.is_started:
            bars.stop()
