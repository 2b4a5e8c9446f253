"""Everything that touches Numba: the `kernel` decorator, its cache, and the compiler of formulas."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numba
from numpy.typing import NDArray

from covmap._jit.cache import DiskCache

Array = NDArray[Any]


def kernel(
    function: Callable[..., Any] | None = None, *, inline: bool = False, fastmath: tuple[str, ...] = ()
) -> Any:
    """Compile a function on first use, and keep the machine code on disk.

    Kernels are serial and release the GIL: the engine runs them from a pool of threads, which is
    safe to call from several threads and to fork after. They allocate nothing, so Numba's reference
    counting is off and slicing an array is free.

    Parameters
    ----------
    inline
        Merge the function into its callers, as a loop needs if it is to use vector instructions.
    fastmath
        The LLVM floating-point flags that this function needs.
    """
    if function is None:
        return partial(kernel, inline=inline, fastmath=fastmath)
    compiled = numba.njit(
        function,
        nogil=True,
        error_model="numpy",
        fastmath=set(fastmath) or False,
        forceinline=inline,
        no_cfunc_wrapper=True,
        _nrt=False,
    )
    if compiled is not function:  # NUMBA_DISABLE_JIT hands the function back
        compiled._cache = DiskCache(compiled)
    return compiled
