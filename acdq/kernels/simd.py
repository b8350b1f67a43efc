"""Vectors of float32 for numba kernels.

LLVM splits a vector over whatever registers the CPU has, so one kernel serves AVX-512, AVX2 and
NEON. Offsets count floats into a flat array and are not bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
TILE = 16

# An intrinsic's first parameter is numba's typing context, which callers don't pass.
intrinsic: Callable[..., Any] = extending.intrinsic


class Vector(types.Type):
    def __init__(self, lanes: int) -> None:
        self.lanes = lanes
        super().__init__(f"Vector({lanes})")


@register_model(Vector)
class _VectorModel(models.PrimitiveModel):
    def __init__(self, manager: Any, vector: Vector) -> None:
        super().__init__(manager, vector, ir.VectorType(_FLOAT, vector.lanes))


def _address(context: Any, builder: Any, kind: Any, array: Any, offset: Any, lanes: int) -> Any:
    first = builder.gep(context.make_array(kind)(context, builder, array).data, [offset])
    return builder.bitcast(first, ir.VectorType(_FLOAT, lanes).as_pointer())


def _shuffle(builder: Any, a: Any, b: Any, lanes: list[int]) -> Any:
    return builder.shuffle_vector(a, b, ir.Constant(ir.VectorType(_INT, len(lanes)), lanes))


def _llvm(builder: Any, name: str, args: Any) -> Any:
    kind = args[0].type
    signature = ir.FunctionType(kind, [kind] * len(args))
    name = f"llvm.{name}.v{kind.count}f32"
    return builder.call(cgutils.get_or_insert_function(builder.module, signature, name), args)


def _zeros(vector: Any) -> Any:
    return ir.Constant(vector.type, None)


def _lanewise(emit: Callable[..., Any]) -> Any:
    return lambda context, builder, signature, args: emit(builder, *args)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1], lanes.literal_value)
        return builder.load(address, align=4)

    return Vector(lanes.literal_value)(array, types.int64, lanes), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], vector.lanes)
        builder.store(args[2], address, align=4)

    return types.void(array, types.int64, vector), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start bringing a line into the L2 cache. It may lie past the array's end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], 1)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(2), _INT(1)])  # read, L2, data

    return types.void(array, types.int64), emit


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, lanes: Any) -> Any:
    def emit(builder: Any, number: Any, _: Any) -> Any:
        empty = ir.Constant(ir.VectorType(_FLOAT, 1), None)
        one = builder.insert_element(empty, number, _INT(0))
        return _shuffle(builder, one, empty, [0] * lanes.literal_value)

    return Vector(lanes.literal_value)(types.float32, lanes), _lanewise(emit)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """a·b + c."""
    return a(a, a, a), _lanewise(lambda builder, *args: _llvm(builder, "fmuladd", args))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return a(a), _lanewise(lambda builder, x: _llvm(builder, "sqrt", [x]))


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return a(a), _lanewise(lambda builder, x: _llvm(builder, "fabs", [x]))


@intrinsic
def relu(_: Any, a: Any) -> Any:
    """max(a, 0), with NaN kept so that it reaches the loss."""

    def emit(builder: Any, x: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, _zeros(x)), _zeros(x), x)

    return a(a), _lanewise(emit)


@intrinsic
def nonzero(_: Any, a: Any) -> Any:
    """A word with one bit set for each lane that is not zero."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", x, _zeros(x)), ir.IntType(a.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(a), _lanewise(emit)


@intrinsic
def gate(_: Any, a: Any, word: Any) -> Any:
    """`a` in the lanes whose bit is set in `word`, zero in the rest."""

    def emit(builder: Any, x: Any, bits: Any) -> Any:
        bits = builder.trunc(bits, ir.IntType(a.lanes))
        lanes = builder.bitcast(bits, ir.VectorType(ir.IntType(1), a.lanes))
        return builder.select(lanes, x, _zeros(x))

    return a(a, types.uint64), _lanewise(emit)


def _fold(join: Callable[..., Any]) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            low = _shuffle(builder, x, x, list(range(half)))
            x = join(builder, low, _shuffle(builder, x, x, list(range(half, 2 * half))))
        return builder.extract_element(x, _INT(0))

    return _lanewise(emit)


@intrinsic
def total(_: Any, a: Any) -> Any:
    return types.float32(a), _fold(lambda builder, x, y: builder.fadd(x, y))


@intrinsic
def largest(_: Any, a: Any) -> Any:
    def join(builder: Any, x: Any, y: Any) -> Any:
        return builder.select(builder.fcmp_ordered(">", x, y), x, y)

    return types.float32(a), _fold(join)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """The position of the lowest set bit of a word that is not zero."""
    emit = _lanewise(lambda builder, x: builder.cttz(x, ir.IntType(1)(1)))
    return types.int64(types.uint64), emit


@intrinsic
def other_bits(_: Any, word: Any) -> Any:
    """`word` without its lowest set bit."""
    emit = _lanewise(lambda builder, x: builder.and_(x, builder.sub(x, x.type(1))))
    return types.uint64(types.uint64), emit


@intrinsic
def transpose_tile(_: Any, source: Any, start: Any, target: Any, to: Any, stride: Any) -> Any:
    """Transpose TILE × TILE floats between arrays whose rows are `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(array: Any, offset: Any, index: int) -> Any:
            offset = builder.add(offset, builder.mul(args[4], offset.type(index)))
            return _address(context, builder, source, array, offset, TILE)

        half = TILE // 2
        zipped = [lane for i in range(TILE) for lane in (i, TILE + i)]
        rows = [builder.load(row(args[0], args[1], i), align=4) for i in range(TILE)]
        for _ in range(half.bit_length()):  # log₂ TILE perfect shuffles make a transpose
            rows = [
                _shuffle(builder, rows[i], rows[half + i], lanes)
                for i in range(half)
                for lanes in (zipped[:TILE], zipped[TILE:])
            ]
        for i, vector in enumerate(rows):
            builder.store(vector, row(args[2], args[3], i), align=4)

    return types.void(source, types.int64, target, types.int64, types.int64), emit


def _overload_arithmetic(operation: Any, instruction: str) -> None:
    @intrinsic
    def apply(_: Any, a: Any, b: Any) -> Any:
        return a(a, a), _lanewise(lambda builder, x, y: getattr(builder, instruction)(x, y))

    def choose(a, b):  # type: ignore[no-untyped-def]  # numba compares the two signatures
        return (lambda a, b: apply(a, b)) if isinstance(a, Vector) and a == b else None

    overload(operation)(choose)


_overload_arithmetic(operator.add, "fadd")
_overload_arithmetic(operator.sub, "fsub")
_overload_arithmetic(operator.mul, "fmul")
_overload_arithmetic(operator.truediv, "fdiv")
