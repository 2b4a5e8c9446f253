"""Keeps what one run measured for the next."""

import hashlib
import math
import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from covmap.errors import InputError
from covmap.io.digest import build_version, digest
from covmap.io.store import Arrays, DiskStore, MemoryStore
from covmap.study.schema import Study

Value = TypeVar("Value")
DEFAULT_GB = 2.0


class Cache:
    """A prepared scene, and its masts' path losses and antenna gains, for any number of studies to share.

    Pass it to `covmap.run` or `covmap.plan` as ``cache``. Whatever a study changes is computed again, and the pixels
    are always those of a fresh run.

    Parameters
    ----------
    folder
        Keep the losses and gains there, for other processes too, and not in memory.
    most_gb
        The most that they may take. The latest scene is kept in memory besides.
    """

    def __init__(self, folder: str | os.PathLike[str] | None = None, most_gb: float = DEFAULT_GB) -> None:
        if not (isinstance(most_gb, int | float) and 0 <= most_gb < math.inf):
            raise InputError(f"the size of a cache must be a number of gigabytes, not {most_gb!r}.")
        self._folder, self._most_gb = None if folder is None else Path(folder).absolute(), most_gb
        self._store = DiskStore(self._folder, most_gb * 1e9) if self._folder else MemoryStore(most_gb * 1e9)
        self._latest: dict[str, tuple[str, Any]] = {}
        self._version = build_version()

    def __reduce__(self) -> tuple[Callable[[], "Cache"], tuple[()]]:
        """Another process shares the folder, but not the memory."""
        return partial(Cache, self._folder, self._most_gb if self._folder else 0.0), ()


class Recall:
    """One run's use of a cache. With none, everything is made afresh and no key is worked out."""

    def __init__(self, cache: Cache | None = None, study: Study | None = None) -> None:
        if not isinstance(cache, Cache | None):
            raise InputError(f"cache must be a covmap.Cache, not {cache!r}. For a folder, give covmap.Cache(folder).")
        self.cache, self._sources = cache, ""
        if cache and study:
            cache._store.begin_run()
            self._sources = digest(
                study.buildings, study.terrain, study.clutter and study.clutter.model_copy(update={"model": None})
            )

    def latest(self, kind: str, key: tuple[Any, ...], make: Callable[[], Value]) -> Value:
        """Something that follows from ``key`` and the buildings, terrain and land cover. One of each kind is kept."""
        if self.cache is None:
            return make()
        kept, name = self.cache._latest, digest(self._sources, key)
        if (found := kept.get(kind, ("", None)))[0] != name:
            found = kept[kind] = "", None  # frees its memory first
            found = kept[kind] = name, make()
        return found[1]

    def arrays(self, key: Callable[[], str], make: Callable[[], Arrays]) -> Arrays:
        """Arrays that follow from the key alone. Nothing may write to them."""
        if self.cache is None:
            return make()
        name = hashlib.sha256(f"{self.cache._version} {key()}".encode()).hexdigest()
        if (entry := self.cache._store.get(name)) is None:
            self.cache._store.put(name, entry := make())
        return entry
