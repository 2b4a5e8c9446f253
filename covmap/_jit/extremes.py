"""Vectorisable minimum and maximum of two numbers, neither of them NaN.

Python's `min` and `max` must order NaN, so a loop that runs them over an array cannot be vectorised.
These lower to one instruction, and they compile in no time.
"""

from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable


def lesser(first: Any, second: Any) -> Any:
    return first if first < second else second


def greater(first: Any, second: Any) -> Any:
    return first if first > second else second


def _teach_numba(function: Callable[..., Any], comparison: str, intrinsic: str) -> None:
    @type_callable(function)
    def result_type(context: Any) -> Callable[..., Any]:
        return lambda first, second: context.unify_types(types.unliteral(first), types.unliteral(second))

    @lower_builtin(function, types.Number, types.Number)
    def lower(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        kind = signature.return_type
        pair = [context.cast(builder, value, own, kind) for value, own in zip(arguments, signature.args, strict=True)]
        if isinstance(kind, types.Integer):
            compare = builder.icmp_signed if kind.signed else builder.icmp_unsigned
            return builder.select(compare(comparison, *pair), *pair)
        real = pair[0].type
        call = builder.module.declare_intrinsic(intrinsic, [real], ir.FunctionType(real, [real, real]))
        return builder.call(call, pair, fastmath=("nnan", "nsz"))


_teach_numba(lesser, "<", "llvm.minnum")
_teach_numba(greater, ">", "llvm.maxnum")
