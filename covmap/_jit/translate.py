"""Turns a plain scalar formula into a kernel of a chosen precision.

Formulas are ordinary Python. Compiled as they stand they would run in float64, because that is the
type of every literal, and they would compare strings and call libm for each pixel. So we compile a
copy with other constants and globals: numbers in the chosen precision, words as numbers, the
functions that it calls translated likewise, and in float32 the fast series of `fastmath`.
"""

import zlib
from collections.abc import Callable
from functools import cache
from types import FunctionType
from typing import Any

import numpy as np

from covmap._jit import helper
from covmap._jit.cache import fingerprint, names_in
from covmap._jit.fastmath import STAND_INS


def as_number(value: float | str | None) -> float:
    """How a kernel sees an argument: a word as a code that float32 holds exactly, None as NaN."""
    if isinstance(value, str):
        return float(zlib.crc32(value.encode()) % 2**24)
    return np.nan if value is None else float(value)


def translate(function: Callable[..., Any], precision: Any) -> Any:
    """The kernel that evaluates ``function`` in ``precision``."""
    return _translate(function, precision, fingerprint(function))


@cache
def _translate(function: FunctionType, precision: Any, version: str) -> Any:
    def literal(value: Any) -> Any:
        if isinstance(value, tuple):  # a tuple of words may name the keywords of a call
            return tuple(item if isinstance(item, str) else literal(item) for item in value)
        return precision(as_number(value)) if isinstance(value, float | str) else value

    def reference(value: Any) -> Any:
        if precision is np.float32 and callable(value) and value in STAND_INS:
            return STAND_INS[value]
        if isinstance(value, FunctionType):
            return translate(value, precision)
        if isinstance(value, np.ndarray) and value.dtype.kind == "f":
            return value.astype(precision)
        return literal(value)

    code, scope = function.__code__, function.__globals__
    copy = FunctionType(
        code.replace(co_consts=tuple(map(literal, code.co_consts))),
        {name: reference(scope[name]) for name in names_in(code) & scope.keys()} | {"__name__": __name__},
        argdefs=literal(function.__defaults__),
        closure=function.__closure__,
    )
    # Machine code from different processes meets in the cache, so equal names must mean equal code.
    copy.__qualname__ = f"{function.__name__}_{precision.__name__}_{version[:16]}"
    copy.__name__ = function.__name__.strip("<>")
    return helper(copy, fastmath=("contract",))
