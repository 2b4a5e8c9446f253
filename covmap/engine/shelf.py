"""Keeps costly things for the threads to share, within a limit on memory."""

import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable
from concurrent.futures import Future
from typing import Any


class Shelf:
    """The first thread to ask for a thing makes it, while others wait. The least lately used goes first."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self._lock = max_bytes, threading.Lock()
        self._things: OrderedDict[Hashable, Future[Any]] = OrderedDict()
        self._bytes: dict[Hashable, int] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._things

    def is_being_made(self, key: Hashable) -> bool:
        return (thing := self._things.get(key)) is not None and not thing.done()

    def get(self, key: Hashable, make: Callable[[], Any]) -> Any:
        """What ``make`` returns has ``nbytes``, or is None."""
        mine: Future[Any] = Future()
        with self._lock:
            thing = self._things.setdefault(key, mine)
            self._things.move_to_end(key)
        if thing is mine:
            try:
                thing.set_result(make())
            except BaseException as error:
                thing.set_exception(error)
                raise
            with self._lock:
                self._bytes[key] = getattr(thing.result(), "nbytes", 0)
                for old in [old for old in self._things if old in self._bytes and old != key]:
                    if sum(self._bytes.values()) > self._max_bytes:
                        del self._things[old], self._bytes[old]
        return thing.result()
