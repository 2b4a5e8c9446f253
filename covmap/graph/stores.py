"""LRU caches with a limit in bytes: one for the threads of a run, and two that keep arrays from run to run.

The last two evict nothing that the present run has used. A run that does not fit keeps what it stored first:
otherwise each entry would be evicted just before the next run came to it.
"""

import json
import os
import re
import shutil
import threading
import time
import uuid
import zlib
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable
from concurrent.futures import Future
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from covmap._jit import Array
from covmap.errors import InputError

Arrays = dict[str, Array]  # flat arrays of 4-byte numbers, all of one length
_FORMAT = b"covmap cache 1"
_OWN_FILE = re.compile(r"[0-9a-f]{64}\.(covmap|[0-9a-f]{32}\.tmp)")
_CHECKSUM_BYTES, _HEAD_BYTES = 4, 512
# A process counts the folder again after writing a twentieth of the bound, which leaves room for another to do so.
_FULL, _TRIMMED, _ALLOWANCE = 0.9, 0.8, 0.05


class LruCache:
    """Thread-safe LRU cache. Each value is computed once, and only those that have ``nbytes`` are ever evicted."""

    def __init__(self, max_bytes: int) -> None:
        self._max_bytes, self._lock = max_bytes, threading.Lock()
        self._values: OrderedDict[Hashable, Future[Any]] = OrderedDict()
        self._bytes: dict[Hashable, int] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self._values

    def get(self, key: Hashable, compute: Callable[[], Any], idle_tasks: Iterable[Callable[[], None]] = ()) -> Any:
        """The value for ``key``. While another thread computes it, this one calls ``idle_tasks``."""
        own: Future[Any] = Future()
        with self._lock:
            future = self._values.setdefault(key, own)
            self._values.move_to_end(key)
        if future is own:
            try:
                future.set_result(compute())
            except BaseException as error:
                future.set_exception(error)
                raise
            self._evict(key, getattr(future.result(), "nbytes", 0))
        tasks = iter(idle_tasks)
        while not future.done() and (task := next(tasks, None)):
            task()
        return future.result()

    def _evict(self, newest: Hashable, size: int) -> None:
        with self._lock:
            self._bytes[newest] = size
            for old in [key for key in self._values if self._bytes.get(key) and key != newest]:
                if sum(self._bytes.values()) > self._max_bytes:
                    del self._values[old], self._bytes[old]


class MemoryStore:
    """Arrays by key, in memory."""

    def __init__(self, max_bytes: float) -> None:
        self._max_bytes, self._bytes, self._run, self._lock = max_bytes, 0, 0, threading.Lock()
        self._entries: OrderedDict[str, tuple[Arrays, int]] = OrderedDict()  # with the run that last used each

    def begin_run(self) -> None:
        self._run += 1

    def get(self, key: str) -> Arrays | None:
        with self._lock:
            if (found := self._entries.pop(key, None)) is None:
                return None
            self._entries[key] = found[0], self._run
            return found[0]

    def put(self, key: str, entry: Arrays) -> None:
        with self._lock:
            needed = _size(entry)
            while self._bytes + needed > self._max_bytes:
                if not self._entries or next(iter(self._entries.values()))[1] == self._run:
                    return
                self._bytes -= _size(self._entries.popitem(last=False)[1][0])
            if key not in self._entries:
                self._entries[key], self._bytes = (entry, self._run), self._bytes + needed


def _size(entry: Arrays) -> int:
    return _HEAD_BYTES + sum(values.nbytes for values in entry.values())


class DiskStore:
    """Arrays by key, one file each. Files are written atomically, so processes need no lock to share the folder.

    A file has a checksum of its key and its contents, the arrays' names and types as JSON, and then the arrays.
    One that cannot be read or written only costs its computation.
    """

    def __init__(self, folder: Path, max_bytes: float) -> None:
        self._folder, self._max_bytes, self._lock = folder, max_bytes, threading.Lock()
        try:
            folder.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"{folder}: cannot be a cache: {error.strerror}. Name a writable folder.") from None
        self.begin_run()

    def begin_run(self) -> None:
        with self._lock:
            self._start_ns, self._allowance, self._is_full = time.time_ns(), 0.0, False
            with suppress(OSError):
                self._trim(0)

    def get(self, key: str) -> Arrays | None:
        path = self._folder / f"{key}.covmap"
        try:
            stored = np.fromfile(path, np.uint8)
        except OSError:
            return None
        if stored[:_CHECKSUM_BYTES].tobytes() != _checksum(key, stored[_CHECKSUM_BYTES:].data):
            return None
        with suppress(OSError):
            _mark_used(path)
        types = json.loads(stored[_CHECKSUM_BYTES:_HEAD_BYTES].tobytes())
        arrays = stored[_HEAD_BYTES:].reshape(len(types), -1)
        return {name: values.view(dtype) for (name, dtype), values in zip(types.items(), arrays, strict=True)}

    def put(self, key: str, entry: Arrays) -> None:
        head = json.dumps({name: values.dtype.str for name, values in entry.items()}).encode()
        parts: list[Any] = [head.ljust(_HEAD_BYTES - _CHECKSUM_BYTES), *(values.data for values in entry.values())]
        draft = self._folder / f"{key}.{uuid.uuid4().hex}.tmp"
        with suppress(OSError):
            if len(head) <= _HEAD_BYTES - _CHECKSUM_BYTES and self._reserve(_size(entry)):
                try:
                    with draft.open("wb") as file:
                        file.writelines([_checksum(key, *parts), *parts])
                    _mark_used(draft)
                    draft.replace(self._folder / f"{key}.covmap")
                finally:
                    draft.unlink(missing_ok=True)

    def _reserve(self, needed: int) -> bool:
        with self._lock:
            if needed > self._allowance and not self._is_full:
                free = min(self._max_bytes * _FULL - self._trim(needed), shutil.disk_usage(self._folder).free / 10)
                self._allowance = min(max(self._max_bytes * _ALLOWANCE, needed), free)
                self._is_full = needed > self._allowance
            if fits := needed <= self._allowance:
                self._allowance -= needed
            return fits

    def _trim(self, needed: int) -> int:
        """Evict old entries to make room, and return the bytes still in use. Other files are not touched."""
        files = []
        for each in os.scandir(self._folder):
            with suppress(OSError):  # another process has just removed it
                if _OWN_FILE.fullmatch(each.name):
                    files.append((each.stat().st_mtime_ns, each.stat().st_size, each.path))
        used = sum(size for _, size, _ in files)
        for used_ns, size, path in sorted(files) if used + needed > self._max_bytes * _FULL else ():
            if used + needed <= self._max_bytes * _TRIMMED or (used_ns >= self._start_ns and used <= self._max_bytes):
                break
            with suppress(OSError):
                Path(path).unlink(missing_ok=True)
                used -= size
        return used


def _mark_used(path: Path) -> None:
    os.utime(path, ns=(time.time_ns(),) * 2)  # the file system's own clock is coarser


def _checksum(key: str, *parts: bytes | memoryview) -> bytes:
    checksum = zlib.crc32(_FORMAT + key.encode())
    for part in parts:
        checksum = zlib.crc32(part, checksum)
    return checksum.to_bytes(_CHECKSUM_BYTES)
