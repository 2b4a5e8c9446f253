"""The command line, and all output to the terminal."""

import ctypes
import gc
import os
import sys

from covmap.cli import fetch as fetch  # adds its command
from covmap.cli import link as link  # adds its command
from covmap.cli import qgis_plugin as qgis_plugin  # adds its command
from covmap.cli.commands import app
from covmap.cli.console import accept_any_text

# glibc's M_TRIM_THRESHOLD, M_MMAP_THRESHOLD and M_ARENA_MAX
_MALLOC_OPTIONS = {-1: 2**28, -3: 2**25, -8: 1}


def _reuse_freed_memory() -> None:
    """Make one heap serve all threads and keep what they free. By default each tile's arrays fault in new pages."""
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        for option in _MALLOC_OPTIONS.items():
            libc.mallopt(*option)


def main() -> None:
    # Imports and compilation make millions of lasting objects, which the collector would scan again and again.
    gc.set_threshold(500_000)
    gc.disable()  # until the command has made its imports and starts its `session`
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its threads spin for a tenth of a second at import
    _reuse_freed_memory()
    accept_any_text()
    try:
        app(prog_name="covmap")
    finally:
        gc.freeze()
