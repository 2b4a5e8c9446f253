"""Turns a plain scalar formula into a kernel of a chosen precision.

Formulas are ordinary Python. Compiled as they stand they would run in float64, because that is the
type of every literal, and they would compare strings and call libm for each pixel. So we compile a
copy with other constants, globals and closure cells: numbers in the chosen precision, strings as numbers,
the functions that it calls translated likewise, and in float32 the fast series of `fastmath`.
"""

import dis
import zlib
from collections.abc import Callable
from functools import cache
from itertools import pairwise
from types import CellType, CodeType, FunctionType
from typing import Any

import numpy as np

from covmap._jit import helper
from covmap._jit.cache import fingerprint, names_in
from covmap._jit.fastmath import STAND_INS


def as_number(value: float | str) -> float:
    """An argument as a kernel takes it: a string becomes a code that float32 holds exactly."""
    return float(zlib.crc32(value.encode()) % 2**24) if isinstance(value, str) else float(value)


def translate(function: Callable[..., Any], precision: Any) -> Any:
    """The kernel that evaluates ``function`` in ``precision``."""
    return _translate(function, precision, fingerprint(function))


def _keyword_constants(code: CodeType) -> set[int | None]:
    """The indices of the constants that list the keywords of a call, and so must stay strings."""
    return {
        first.arg
        for first, second in pairwise(dis.get_instructions(code))
        if first.opname == "KW_NAMES" or second.opname == "CALL_KW"  # before Python 3.13, and from it on
    }


@cache
def _translate(function: FunctionType, precision: Any, version: str) -> Any:
    def translated(value: Any) -> Any:
        if isinstance(value, float | str):
            return precision(as_number(value))
        if isinstance(value, tuple | frozenset):
            members = tuple(map(translated, value))
            return value._make(members) if hasattr(value, "_make") else members
        if isinstance(value, CodeType):
            keywords = _keyword_constants(value)
            constants = (each if k in keywords else translated(each) for k, each in enumerate(value.co_consts))
            return value.replace(co_consts=tuple(constants))
        if isinstance(value, np.ndarray):
            return value.astype(precision) if value.dtype.kind == "f" else value
        if precision is np.float32 and callable(value) and value in STAND_INS:
            return STAND_INS[value]
        return translate(value, precision) if isinstance(value, FunctionType) else value

    code, scope = function.__code__, function.__globals__
    copy = FunctionType(
        translated(code),
        {name: translated(scope[name]) for name in names_in(code) & scope.keys()} | {"__name__": __name__},
        argdefs=translated(function.__defaults__),
        closure=tuple(CellType(translated(cell.cell_contents)) for cell in function.__closure__ or ()),
    )
    # Machine code from different processes meets in the cache, so equal names must mean equal code.
    copy.__qualname__ = f"{function.__name__}_{precision.__name__}_{version[:16]}"
    copy.__name__ = function.__name__.strip("<>")
    return helper(copy, fastmath=("contract",))
