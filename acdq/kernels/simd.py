"""Vectors of float32 for numba kernels.

LLVM splits a vector over whatever registers the CPU has, so one kernel serves AVX-512, AVX2 and
NEON. Offsets count elements from an array's start, whatever its shape, and are not bounds-checked.
"""

import operator
from collections.abc import Callable
from typing import Any

from llvmlite import ir
from numba import extending, types
from numba.core import cgutils
from numba.extending import models, overload, register_model

_FLOAT, _INT = ir.FloatType(), ir.IntType(32)
TILE = 8

# An intrinsic's first parameter is numba's typing context, which callers don't pass.
intrinsic: Callable[..., Any] = extending.intrinsic


class Vector(types.Type):
    """numba's type for a vector of `lanes` float32 values."""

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


def _part(builder: Any, x: Any, start: int, lanes: int) -> Any:
    return _shuffle(builder, x, x, list(range(start, start + lanes)))


def _zeros(vector: Any) -> Any:
    return ir.Constant(vector.type, None)


def _lanewise(emit: Callable[..., Any]) -> Any:
    return lambda context, builder, signature, args: emit(builder, *args)


def _pick(comparison: str) -> Callable[..., Any]:
    return lambda builder, x, y: builder.select(builder.fcmp_ordered(comparison, x, y), x, y)


@intrinsic(prefer_literal=True)
def load(_: Any, array: Any, offset: Any, lanes: Any) -> Any:
    """Read a vector from an array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        address = _address(context, builder, array, args[0], args[1], lanes.literal_value)
        return builder.load(address, align=4)

    return Vector(lanes.literal_value)(array, types.int64, lanes), emit


@intrinsic
def store(_: Any, array: Any, offset: Any, vector: Any) -> Any:
    """Write a vector to an array."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], vector.lanes)
        builder.store(args[2], address, align=4)

    return types.void(array, types.int64, vector), emit


@intrinsic
def peek(_: Any, array: Any, offset: Any) -> Any:
    """Read one element, without the test for a negative index that `array[offset]` costs."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        data = context.make_array(array)(context, builder, args[0]).data
        return builder.load(builder.gep(data, [args[1]]))

    return array.dtype(array, types.int64), emit


@intrinsic
def borrowed(_: Any, fields: Any) -> Any:
    """Return the same tuple, with arrays that the caller must keep alive.

    numba then counts no references to them, which it would do even within inner loops.
    """

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> Any:
        values = cgutils.unpack_tuple(builder, args[0])
        for i, kind in enumerate(fields):
            if isinstance(kind, types.Array):
                array = context.make_array(kind)(context, builder, values[i])
                array.meminfo = cgutils.get_null_value(array.meminfo.type)
                values[i] = array._getvalue()
        return context.make_tuple(builder, fields, values)

    return fields(fields), emit


@intrinsic
def prefetch(_: Any, array: Any, offset: Any) -> Any:
    """Start bringing a line into the cache. It may lie past the array's end."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        address = _address(context, builder, array, args[0], args[1], 1)
        kind = ir.FunctionType(ir.VoidType(), [address.type, _INT, _INT, _INT])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, _INT(0), _INT(3), _INT(1)])  # read, L1, data

    return types.void(array, types.int64), emit


@intrinsic(prefer_literal=True)
def splat(_: Any, value: Any, lanes: Any) -> Any:
    """Return a vector with `value` in every lane."""

    def emit(builder: Any, number: Any, _: Any) -> Any:
        empty = ir.Constant(ir.VectorType(_FLOAT, 1), None)
        one = builder.insert_element(empty, number, _INT(0))
        return _shuffle(builder, one, empty, [0] * lanes.literal_value)

    return Vector(lanes.literal_value)(types.float32, lanes), _lanewise(emit)


@intrinsic
def fma(_: Any, a: Any, b: Any, c: Any) -> Any:
    """Return a·b + c."""
    return a(a, a, a), _lanewise(lambda builder, *args: _llvm(builder, "fmuladd", args))


@intrinsic
def sqrt(_: Any, a: Any) -> Any:
    return a(a), _lanewise(lambda builder, x: _llvm(builder, "sqrt", [x]))


@intrinsic
def absolute(_: Any, a: Any) -> Any:
    return a(a), _lanewise(lambda builder, x: _llvm(builder, "fabs", [x]))


@intrinsic
def relu(_: Any, a: Any) -> Any:
    """Return max(a, 0). A NaN is kept, so that it reaches the loss."""

    def emit(builder: Any, x: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, _zeros(x)), _zeros(x), x)

    return a(a), _lanewise(emit)


@intrinsic
def minimum(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(_pick("<"))


@intrinsic
def maximum(_: Any, a: Any, b: Any) -> Any:
    return a(a, a), _lanewise(_pick(">"))


@intrinsic
def nonzero(_: Any, a: Any) -> Any:
    """Return a word with one bit set for each lane that is not zero."""

    def emit(builder: Any, x: Any) -> Any:
        bits = builder.bitcast(builder.fcmp_unordered("!=", x, _zeros(x)), ir.IntType(a.lanes))
        return builder.zext(bits, ir.IntType(64))

    return types.uint64(a), _lanewise(emit)


@intrinsic
def gate(_: Any, a: Any, word: Any) -> Any:
    """Return `a` in the lanes whose bit is set in `word`, and zero in the rest."""

    def emit(builder: Any, x: Any, bits: Any) -> Any:
        # Each lane tests its half of the word. AVX2 has no quick way from a word to a mask.
        halves = builder.bitcast(bits, ir.VectorType(_INT, 2))
        words = _shuffle(builder, halves, halves, [lane // 32 for lane in range(a.lanes)])
        shifts = ir.Constant(words.type, [31 - lane % 32 for lane in range(a.lanes)])
        on = builder.icmp_signed("<", builder.shl(words, shifts), _zeros(words))
        return builder.select(on, x, _zeros(x))

    return a(a, types.uint64), _lanewise(emit)


def _fold(join: Callable[..., Any]) -> Any:
    def emit(builder: Any, x: Any) -> Any:
        while (half := x.type.count // 2) > 0:
            x = join(builder, _part(builder, x, 0, half), _part(builder, x, half, half))
        return builder.extract_element(x, _INT(0))

    return _lanewise(emit)


@intrinsic
def total(_: Any, a: Any) -> Any:
    """Return the sum of a vector's lanes."""
    return types.float32(a), _fold(lambda builder, x, y: builder.fadd(x, y))


@intrinsic
def largest(_: Any, a: Any) -> Any:
    """Return the largest of a vector's lanes."""
    return types.float32(a), _fold(_pick(">"))


@intrinsic
def four_dots(_: Any, x: Any, a: Any, b: Any, c: Any, d: Any) -> Any:
    """Return the vector (x·a, x·b, x·c, x·d). The four sums across lanes share their shuffles."""

    def emit(builder: Any, x: Any, *others: Any) -> Any:
        def eight_sums(y: Any) -> Any:
            pairs = [[_part(builder, v, i, 16) for v in (x, y)] for i in range(0, a.lanes, 16)]
            sums = builder.fmul(*pairs[0])
            for pair in pairs[1:]:
                sums = _llvm(builder, "fmuladd", [*pair, sums])
            return builder.fadd(_part(builder, sums, 0, 8), _part(builder, sums, 8, 8))

        def merge(u: Any, v: Any, lanes: list[int]) -> Any:
            return builder.fadd(*(_shuffle(builder, u, v, [i + j for i in lanes]) for j in (0, 2)))

        sums, zipped = [eight_sums(y) for y in others], [0, 8, 1, 9, 4, 12, 5, 13]
        halves = merge(sums[0], sums[1], zipped), merge(sums[2], sums[3], zipped)
        both = merge(*halves, [0, 1, 8, 9, 4, 5, 12, 13])
        return builder.fadd(_part(builder, both, 0, 4), _part(builder, both, 4, 4))

    return Vector(4)(a, a, a, a, a), _lanewise(emit)


@intrinsic
def lowest_bit(_: Any, word: Any) -> Any:
    """Return the position of the lowest set bit, or 64 if there is none."""
    emit = _lanewise(lambda builder, x: builder.cttz(x, ir.IntType(1)(0)))
    return types.int64(types.uint64), emit


@intrinsic
def other_bits(_: Any, word: Any) -> Any:
    """Return `word` without its lowest set bit."""
    emit = _lanewise(lambda builder, x: builder.and_(x, builder.sub(x, x.type(1))))
    return types.uint64(types.uint64), emit


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    return types.int64(types.uint64), _lanewise(lambda builder, x: builder.ctpop(x))


@intrinsic
def high_product(_: Any, a: Any, b: Any) -> Any:
    """Return the high word of the 128-bit product of two words."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        wide = ir.IntType(128)
        product = builder.mul(builder.zext(x, wide), builder.zext(y, wide))
        return builder.trunc(builder.lshr(product, wide(64)), x.type)

    return types.uint64(types.uint64, types.uint64), _lanewise(emit)


@intrinsic
def call_for_word(_: Any, function: Any, argument: Any) -> Any:
    """Call the C function `uint32 f(void *)` that is at one address, with another address."""

    def emit(builder: Any, code: Any, data: Any) -> Any:
        kind = ir.FunctionType(_INT, [cgutils.voidptr_t])
        pointer = builder.inttoptr(data, cgutils.voidptr_t)
        word = builder.call(builder.inttoptr(code, kind.as_pointer()), [pointer])
        return builder.zext(word, code.type)

    return types.uint64(types.uint64, types.uint64), _lanewise(emit)


@intrinsic
def transpose_tile(_: Any, source: Any, start: Any, target: Any, to: Any, stride: Any) -> Any:
    """Transpose 8 × 8 floats between arrays whose rows are `stride` apart."""

    def emit(context: Any, builder: Any, signature: Any, args: Any) -> None:
        def row(kind: Any, array: Any, offset: Any, index: int) -> Any:
            offset = builder.add(offset, builder.mul(args[4], offset.type(index)))
            return _address(context, builder, kind, array, offset, TILE)

        rows = [builder.load(row(source, args[0], args[1], i), align=4) for i in range(TILE)]
        zipped = [0, 8, 1, 9, 4, 12, 5, 13]
        for gap, lanes, step in (2, zipped, 2), (1, zipped, 2), (4, [0, 1, 2, 3, 8, 9, 10, 11], 4):
            for i in (i for i in range(TILE) if not i & gap):
                rows[i], rows[i + gap] = [
                    _shuffle(builder, rows[i], rows[i + gap], [lane + j for lane in lanes])
                    for j in (0, step)
                ]
        for i, vector in enumerate(rows):
            builder.store(vector, row(target, args[2], args[3], i), align=4)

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
