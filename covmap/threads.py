"""Runs independent pieces of work on a pool of threads."""

import os
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from covmap.errors import InputError

Item = TypeVar("Item")
Outcome = TypeVar("Outcome")

# Called with the name of a stage, the number of steps done, and the total number of steps.
Progress = Callable[[str, int, int], None]


def count_threads(threads: int | None) -> int:
    if threads is not None and threads < 1:
        raise InputError(f"threads must be 1 or more, not {threads}.")
    return threads or (len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1)


def with_progress(items: Iterable[Item], total: int, stage: str, progress: Progress | None) -> Iterator[Item]:
    """Yield the items, and report progress before the first and at each one."""
    report = progress or (lambda *_: None)
    report(stage, 0, total)
    for done, item in enumerate(items, start=1):
        report(stage, done, total)
        yield item


def in_threads(
    work: Callable[[Item], Outcome], items: Iterable[Item], threads: int, stage: str, progress: Progress | None
) -> Iterator[Outcome]:
    """Yield ``work(item)`` for each item, in order. An exception or an interrupt cancels the items not yet begun."""
    items, pool = list(items), ThreadPoolExecutor(threads)
    try:
        yield from with_progress(pool.map(work, items), len(items), stage, progress)
    finally:
        pool.shutdown(cancel_futures=True)
