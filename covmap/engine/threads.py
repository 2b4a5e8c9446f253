"""Runs independent pieces of work on a pool of threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from covmap.errors import InputError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Told the name of a stage, how many of its steps are done, and how many it has.
Progress = Callable[[str, int, int], None]


def count_threads(threads: int | None) -> int:
    if threads is not None and threads < 1:
        raise InputError(f"threads must be 1 or more, not {threads}.")
    return threads or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def in_threads(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int, stage: str, progress: Progress | None
) -> Iterator[Outcome]:
    """The outcomes in order. A failure or an interrupt cancels the work that has not begun."""
    items, report = list(items), progress or (lambda *_: None)
    report(stage, 0, len(items))
    pool = ThreadPoolExecutor(threads)
    try:
        for done, outcome in enumerate(pool.map(work, items), start=1):
            report(stage, done, len(items))
            yield outcome
    finally:
        pool.shutdown(cancel_futures=True)
