"""Explicit SIMD for kernels: vectors of 16 float32 lanes, which stay in registers across loops and branches.

LLVM's own vectoriser handles only an innermost loop, and keeps its sums in memory. These vectors take the arithmetic
and comparison operators, with each other or with a scalar; a comparison gives a mask, which takes ``&`` and ``|``.
LLVM splits them to suit the processor. Without Numba they are NumPy arrays.
"""

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import lower_builtin, models, register_model, type_callable

from covmap._jit import Array

LANES = 16
Vector = Any


class _VectorType(types.Type):
    def __init__(self, element: Any) -> None:
        self.element = element
        super().__init__(f"{element}x{LANES}")


_FLOATS, _MASK = _VectorType(types.float32), _VectorType(types.boolean)
_IR_FLOATS, _IR_INDICES = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)


@register_model(_VectorType)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, kind: _VectorType) -> None:
        super().__init__(manager, kind, _IR_FLOATS if kind == _FLOATS else ir.VectorType(ir.IntType(1), LANES))


def _declare(
    function: Callable[..., Any], result: Any, kinds: tuple[Any, ...], emit: Callable[..., Any], shared: bool = False
) -> None:
    """Teach Numba a function. A number stands for a vector of it, unless the function is ``shared`` with numbers."""

    def result_type(first: Any = None, second: Any = None, third: Any = None, fourth: Any = None) -> Any:
        given = (first, second, third, fourth)[: len(kinds)]
        if shared and not any(isinstance(each, _VectorType) for each in given):
            return None
        return result if all(map(_fits, given, kinds)) else None

    def lower(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        triples = zip(values, signature.args, kinds, strict=True)
        return emit(builder, *(_convert(context, builder, *each) for each in triples)) or context.get_dummy_value()

    type_callable(function)(lambda _: result_type)
    patterns = [(_VectorType, types.Any), (types.Number, _VectorType)] if len(kinds) == 2 else [(_VectorType,)]
    for pattern in patterns if shared else [(types.Any,) * len(kinds)]:
        lower_builtin(function, *pattern)(lower)


def _fits(given: Any, kind: Any) -> bool:
    if kind is types.Array:
        return isinstance(given, types.Array) and given.dtype in (types.float32, types.uint32) and given.layout == "C"
    if kind is types.Buffer:
        return isinstance(given, types.Array) and given.layout == "C"
    return given == kind or (kind != _MASK and isinstance(given, types.Number))


def empty_rows(rows: int, size: int) -> Array:
    """An uninitialised float32 array whose rows each start on a cache line, in different sets of the cache.

    Loops over many rows are faster so. A vector may be read or written at any index of a row.
    """
    stride = (size // LANES + 2 | 1) * LANES
    memory = np.empty(rows * stride + LANES, np.float32)
    start = -memory.__array_interface__["data"][0] // 4 % LANES
    return memory[start : start + rows * stride].reshape(rows, stride)


def _convert(context: Any, builder: Any, value: Any, given: Any, kind: Any) -> Any:
    if kind in (types.Array, types.Buffer):
        return context.make_array(given)(context, builder, value).data
    if isinstance(given, _VectorType) or not isinstance(kind, _VectorType):
        return context.cast(builder, value, given, kind)
    first = builder.insert_element(
        _IR_FLOATS(None), context.cast(builder, value, given, kind.element), ir.IntType(32)(0)
    )
    return builder.shuffle_vector(first, first, _IR_INDICES(None))


def _compiled_as(result: Any, *kinds: Any, emit: Callable[..., Any]) -> Callable[[Callable[..., Any]], Any]:
    def decorate(function: Callable[..., Any]) -> Any:
        _declare(function, result, kinds, emit)
        return function

    return decorate


def _intrinsic(name: str, returns: Any = _IR_FLOATS, fastmath: tuple[str, ...] = ()) -> Callable[..., Any]:
    def emit(builder: Any, vector: Any) -> Any:
        kind = ir.FunctionType(returns, [_IR_FLOATS])
        function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.{name}.v{LANES}f32")
        return builder.call(function, [vector], fastmath=fastmath)

    return emit


def _address(builder: Any, data: Any, start: Any) -> Any:
    return builder.bitcast(builder.gep(data, [start]), _IR_FLOATS.as_pointer())


@_compiled_as(_FLOATS, types.Array, types.intp, emit=lambda b, *where: b.load(_address(b, *where), align=4))
def load(array: Array, start: int) -> Vector:
    """Sixteen values of a contiguous array, from a flat index. Any memory past its end must be allocated."""
    return np.append(array.reshape(-1)[start : start + LANES], np.full(LANES, np.nan, np.float32))[:LANES]


@_compiled_as(
    types.none,
    types.Array,
    types.intp,
    _FLOATS,
    emit=lambda b, a, k, v: b.store(v, _address(b, a, k), align=4) and None,
)
def store(array: Array, start: int, vector: Vector) -> None:
    part = array.reshape(-1)[start : start + LANES]
    part[:] = np.broadcast_to(vector, LANES)[: part.size]


def _emit_prefetch(builder: Any, data: Any, index: Any) -> None:
    kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[ir.IntType(32)] * 3])
    address = builder.bitcast(builder.gep(data, [index]), cgutils.voidptr_t)
    function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
    builder.call(function, [address, *map(ir.IntType(32), (0, 3, 1))])  # data, to be read and kept


@_compiled_as(types.none, types.Buffer, types.intp, emit=_emit_prefetch)
def prefetch(array: Array, index: int) -> None:
    """Start to bring a value of any contiguous array into the cache, without waiting for it."""


def _emit_columns(builder: Any, data: Any, starts: Any) -> Any:
    def shuffle(first: Any, second: Any, lanes: range) -> Any:
        return builder.shuffle_vector(first, second, _IR_INDICES(list(lanes)))

    starts, record = builder.bitcast(starts, ir.IntType(32).as_pointer()), ir.VectorType(ir.FloatType(), 8).as_pointer()
    places = (
        builder.zext(builder.load(builder.gep(starts, [ir.IntType(32)(k)])), ir.IntType(64)) for k in range(LANES)
    )
    rows = [builder.load(builder.bitcast(builder.gep(data, [place]), record), align=4) for place in places]
    vectors = [shuffle(rows[k], rows[k + 1], range(LANES)) for k in range(0, LANES, 2)]
    for _ in range(3):  # separating the even lanes from the odd, three times over, transposes them
        vectors = [
            shuffle(vectors[k], vectors[k + 1], range(odd, 2 * LANES, 2)) for odd in (0, 1) for k in range(0, 8, 2)
        ]
    return cgutils.pack_array(builder, vectors)


@_compiled_as(types.UniTuple(_FLOATS, 8), types.Array, types.Array, emit=_emit_columns)
def load_columns(array: Array, starts: Array) -> tuple[Vector, ...]:
    """The eight columns of sixteen records, which start at the first sixteen of these uint32 indices."""
    return tuple(array[starts[:LANES, None] + np.arange(8)].T)


@_compiled_as(_FLOATS, _FLOATS, emit=lambda _, vector: vector)
def broadcast(number: float) -> Vector:
    return np.full(LANES, number, np.float32)


@_compiled_as(_FLOATS, _MASK, _FLOATS, _FLOATS, emit=lambda b, *values: b.select(*values))
def where(mask: Vector, chosen: Vector, other: Vector) -> Vector:
    return np.asarray(np.where(mask, chosen, other), np.float32)


@_compiled_as(_FLOATS, _FLOATS, _FLOATS, emit=lambda b, old, new: b.select(b.fcmp_ordered(">", new, old), new, old))
def maximum(held: Vector, new: Vector) -> Vector:
    """The greater of each pair. A NaN in ``new`` is ignored."""
    return where(new > held, new, held)


@_compiled_as(_FLOATS, _FLOATS, _FLOATS, emit=lambda b, old, new: b.select(b.fcmp_ordered("<", new, old), new, old))
def minimum(held: Vector, new: Vector) -> Vector:
    """The lesser of each pair. A NaN in ``new`` is ignored."""
    return where(new < held, new, held)


@_compiled_as(_FLOATS, _FLOATS, emit=_intrinsic("sqrt"))
def sqrt(vector: Vector) -> Vector:
    return np.sqrt(vector)


@_compiled_as(_FLOATS, _FLOATS, emit=_intrinsic("rint"))
def rint(vector: Vector) -> Vector:
    return np.rint(vector)


@_compiled_as(types.float32, _FLOATS, emit=_intrinsic("vector.reduce.fmax", ir.FloatType(), ("nnan",)))
def largest(vector: Vector) -> float:
    """The greatest lane, none of which may be NaN."""
    return vector.max()


def _as_integer(builder: Any, mask: Any) -> Any:
    return builder.zext(builder.bitcast(mask, ir.IntType(LANES)), ir.IntType(64))


@_compiled_as(types.boolean, _MASK, emit=lambda b, m: b.icmp_unsigned("!=", _as_integer(b, m), ir.IntType(64)(0)))
def any_lane(mask: Vector) -> bool:
    return mask.any()


@_compiled_as(types.uint64, _MASK, emit=lambda b, m: b.cttz(b.not_(_as_integer(b, m)), ir.IntType(1)(1)))
def leading_lanes(mask: Vector) -> np.uint64:
    """How many lanes are true before the first that is false."""
    return np.uint64(np.cumprod(mask).sum())


def _emit_append(builder: Any, data: Any, count: Any, start: Any, mask: Any) -> Any:
    first = builder.insert_element(_IR_INDICES(None), builder.trunc(start, ir.IntType(32)), ir.IntType(32)(0))
    indices = builder.add(builder.shuffle_vector(first, first, _IR_INDICES(None)), _IR_INDICES(list(range(LANES))))
    kind = ir.FunctionType(ir.VoidType(), [_IR_INDICES, data.type, mask.type])
    function = cgutils.get_or_insert_function(builder.module, kind, f"llvm.masked.compressstore.v{LANES}i32")
    builder.call(function, [indices, builder.gep(data, [count]), mask])
    return builder.add(count, builder.ctpop(_as_integer(builder, mask)))


@_compiled_as(types.intp, types.Array, types.intp, types.intp, _MASK, emit=_emit_append)
def append_lanes(found: Array, count: int, start: int, mask: Vector) -> int:
    """Append ``start`` plus the number of each true lane to ``count`` uint32 indices. Returns the new count."""
    lanes = np.flatnonzero(mask)
    found[count : count + lanes.size] = start + lanes
    return count + lanes.size


@_compiled_as(_FLOATS, emit=lambda _: _IR_FLOATS(list(map(float, range(LANES)))))
def lane_numbers() -> Vector:
    return np.arange(LANES, dtype=np.float32)


def _comparison(symbol: str) -> Callable[..., Any]:
    return lambda builder, *pair: (builder.fcmp_unordered if symbol == "!=" else builder.fcmp_ordered)(symbol, *pair)


for _name, _method in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _operator in (_name, f"i{_name}"):
        _declare(getattr(operator, _operator), _FLOATS, (_FLOATS, _FLOATS), getattr(ir.IRBuilder, _method), True)
for _name, _symbol in {"lt": "<", "le": "<=", "gt": ">", "ge": ">=", "ne": "!="}.items():
    _declare(getattr(operator, _name), _MASK, (_FLOATS, _FLOATS), _comparison(_symbol), True)
_declare(operator.and_, _MASK, (_MASK, _MASK), ir.IRBuilder.and_, True)
_declare(operator.or_, _MASK, (_MASK, _MASK), ir.IRBuilder.or_, True)
_declare(abs, _FLOATS, (_FLOATS,), _intrinsic("fabs"), True)
