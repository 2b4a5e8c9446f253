"""A disk cache for compiled kernels that any code edit invalidates.

Numba's own cache watches only the file that defines a function, so it serves stale code after an
edit to a callee elsewhere. This one names each entry after a hash of all the code and constants that
the function can reach. An entry is one file, written atomically, so processes may share the folder.
"""

import contextlib
import hashlib
import logging
import os
import pickle
import sys
import uuid
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numba
import numpy as np
import platformdirs
from numba.core import caching, compiler, serialize
from numba.core.runtime import rtsys

compile_log = logging.getLogger("covmap.compile")
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def cache_folder() -> Path:
    """Where compiled kernels are kept."""
    chosen = os.environ.get("COVMAP_CACHE_DIR") or os.environ.get("NUMBA_CACHE_DIR")
    return Path(chosen or platformdirs.user_cache_dir("covmap")) / "kernels"


def names_in(code: CodeType) -> set[str]:
    """The global and attribute names that ``code`` and the functions nested in it mention."""
    return set(code.co_names).union(*(names_in(c) for c in code.co_consts if isinstance(c, CodeType)))


def fingerprint(value: Any, names: frozenset[str] = frozenset(), seen: tuple[int, ...] = ()) -> str:
    """A hash of ``value`` that, for a function, covers all that it calls and reads.

    ``names`` are the attributes to follow if ``value`` is a module.
    """
    if id(value) in seen:
        return "cycle"
    parts: list[Any]
    if hasattr(value, "py_func"):
        options = {key: sorted(v) if isinstance(v, set) else v for key, v in value.targetoptions.items()}
        parts = [value.py_func, repr(options)]
    elif isinstance(value, FunctionType):
        names = frozenset(names_in(value.__code__))
        parts = [value.__code__, value.__defaults__]
        parts += [value.__globals__[name] for name in sorted(names & value.__globals__.keys())]
        parts += [cell.cell_contents for cell in value.__closure__ or ()]
    elif isinstance(value, CodeType):
        parts = [value.co_code, repr(value.co_names), value.co_consts]
    elif isinstance(value, ModuleType) and value.__name__.split(".")[0] not in ("numpy", "numba", "math"):
        parts = [vars(value)[name] for name in sorted(names & vars(value).keys())]
    elif isinstance(value, tuple):
        parts = list(value)
    elif isinstance(value, np.ndarray):
        parts = [value.tobytes(), value.shape, value.dtype]
    else:
        return hashlib.sha256(repr(value).encode()).hexdigest()
    hashes = (fingerprint(part, names, (*seen, id(value))) for part in parts)
    return hashlib.sha256("".join(hashes).encode()).hexdigest()


class DiskCache(caching.NullCache):
    """The cache of one kernel. A folder that cannot be read or written only costs a compilation."""

    def __init__(self, dispatcher: Any) -> None:
        self._dispatcher = dispatcher

    def _path(self, signature: Any) -> Path:
        machine = self._dispatcher.targetctx.codegen().magic_tuple()
        fields = [getattr(argument, "fields", None) for argument in signature]
        build = (str(signature), fields, machine, sys.version, numba.__version__, np.__version__)
        key = fingerprint((self._dispatcher, repr(build), numba.config.BOUNDSCHECK))
        return cache_folder() / f"{self._dispatcher.__name__}-{key[:32]}.bin"

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        rtsys.initialize(target_context)  # all that machine code needs; Numba's own `refresh` takes ten times as long
        with contextlib.suppress(OSError, ImportError, AttributeError):  # an upgrade may have moved what it names
            stored = self._path(sig).read_bytes()
            checksum, payload = stored[:_CHECKSUM_BYTES], stored[_CHECKSUM_BYTES:]
            if hashlib.sha256(payload).digest() == checksum:
                return compiler.CompileResult._rebuild(target_context, *pickle.loads(payload))
        compile_log.info("Compiling kernels for this machine. Later runs reuse them.")
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        if cres.library.has_dynamic_globals:  # holds addresses that mean nothing to another process
            return
        payload = serialize.dumps(cres._reduce())
        path = self._path(sig)
        draft = path.with_suffix(f".{uuid.uuid4().hex}.tmp")
        with contextlib.suppress(OSError):
            path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
            try:
                draft.write_bytes(hashlib.sha256(payload).digest() + payload)
                draft.replace(path)
            finally:
                draft.unlink(missing_ok=True)
