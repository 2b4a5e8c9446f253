"""Table look-up that does not stop LLVM from vectorising the loop around it.

LLVM will not vectorise a loop that reads an array at computed places unless it knows that the loop's
stores cannot land in that array. Numba has no way to say so. Here the table's address passes through a
function whose result is declared not to alias anything else, which holds as no loop writes to a table.
"""

import sys
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import lower_builtin, type_callable

from covmap._jit import Array, f32, helper, i32
from covmap._jit.extremes import lesser


def _pair(table: Array, index: int) -> tuple[Any, Any]:
    """One row of a table, compiled as a single double-width load: scattered loads are most of a pattern's cost."""
    return table[index, 0], table[index, 1]


@type_callable(_pair)
def _pair_type(context: Any) -> Callable[..., Any]:
    return lambda table, index: types.UniTuple(table.dtype, 2)


@lower_builtin(_pair, types.Array, types.Integer)
def _lower_pair(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    real = signature.args[0].dtype
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    unaliased = builder.module.globals.get(name := f"covmap_unaliased_{real}")
    if unaliased is None:
        unaliased = ir.Function(builder.module, ir.FunctionType(data.type, [data.type]), name)
        unaliased.linkage = "linkonce_odr"
        unaliased.return_value.add_attribute("noalias")
        for attribute in ("noinline", "optnone", "readnone", "nounwind", "willreturn", "speculatable"):
            set.add(unaliased.attributes, attribute)  # llvmlite's own `add` does not know the last two
        ir.IRBuilder(unaliased.append_basic_block()).ret(unaliased.args[0])
    narrow, wide = ir.IntType(real.bitwidth), ir.IntType(2 * real.bitwidth)
    rows = builder.bitcast(builder.call(unaliased, [data]), wide.as_pointer())
    both = builder.load(builder.gep(rows, [arguments[1]], inbounds=True))
    halves = [both, builder.lshr(both, wide(real.bitwidth))][:: 1 if sys.byteorder == "little" else -1]
    values = [builder.bitcast(builder.trunc(half, narrow), context.get_value_type(real)) for half in halves]
    return context.make_tuple(builder, signature.return_type, values)


def as_table(values: Array) -> Array:
    """A table for `interpolate`: each value beside the difference to the next."""
    return np.column_stack([values, np.diff(values, append=values[-1])]).astype(np.float32)


@helper(fastmath=("contract",))
def interpolate(table: Array, position: Any) -> Any:
    """The value at a fractional index, which is clamped to the table. NaN gives the first value."""
    held = lesser(f32(position) if position > f32(0) else f32(0), f32(table.shape[0] - 1))
    index = i32(held)
    value, step = _pair(table, index)
    return value + (held - f32(index)) * step
