"""This module gives numba a vector of sixteen float32 values, the *lanes*, so a kernel decides what stays in registers.

These are generic LLVM vectors: one register with AVX-512, two with AVX2, four with NEON. All functions but `aligned`
work only inside kernels. Arrays count as flat, offsets count their elements, and nothing is checked.

A lane may also hold a *word*: a complex number as two int16, the real part in the low half. `dot` sums products of
words into lanes of int32. Loads, stores and `transpose` move any of these unchanged.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from detector.core.datatypes.arrays import F32

LANES = 16
_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)
_HALVES = ir.VectorType(ir.IntType(16), 2 * LANES)

_LanesType = type("_LanesType", (types.Type,), {"__module__": __name__})
_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def aligned(count: int, *, zeros: bool = True) -> F32:
    """Return a new array of `count` float32 values that starts on a cache line, and is zeroed if `zeros` is set.

    A vector that straddles two cache lines takes twice as long to load.
    """
    memory = (np.zeros if zeros else np.empty)(count + LANES, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:count]


def _pointer(context: Any, builder: Any, kind: Any, array: Any, offset: Any, target: Any = _FLOATS) -> Any:
    data = context.make_array(kind)(context, builder, array).data
    return builder.bitcast(builder.gep(data, [offset]), target.as_pointer())


def _everywhere(builder: Any, value: Any) -> Any:
    first = builder.insert_element(_FLOATS(None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(first, first, _WORDS(None))


def _primitive(typing: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typing))


@_primitive
def load(typing: Any, array: Any, offset: Any) -> Any:
    """Return the vector of the sixteen elements of `array` from `offset` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, array, *arguments), align=4)

    return _lanes(array, types.int64), emit


@_primitive
def broadcast(typing: Any, array: Any, offset: Any) -> Any:
    """Return a vector that has the element `array[offset]` in all lanes."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return _everywhere(
            builder, builder.load(_pointer(context, builder, array, arguments[0], arguments[1], ir.FloatType()))
        )

    return _lanes(array, types.int64), emit


@_primitive
def store(typing: Any, array: Any, offset: Any, values: Any) -> Any:
    """Write the vector `values` to the sixteen elements of `array` from `offset` on."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, array, *arguments[:2]), align=4)

    return types.void(array, types.int64, _lanes), emit


@_primitive
def splat(typing: Any, value: Any) -> Any:
    """Return a vector that has the number `value` in all lanes."""
    return _lanes(types.float32), lambda context, builder, signature, arguments: _everywhere(builder, arguments[0])


@_primitive
def above(typing: Any, values: Any, level: Any) -> Any:
    """Return an integer whose bit `n` is set if lane `n` of `values` is greater than lane `n` of `level`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_lanes, _lanes), emit


@_primitive
def transpose(typing: Any, source: Any, offset: Any, places: Any, target: Any, start: Any, targets: Any) -> Any:
    """Transpose a matrix of 16 by 16 values from the array `source` into the array `target`.

    Row `n` is read at `offset + places[n]`, and column `n` is written at `start + targets[n]`.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def pointers(kind: Any, table_kind: Any, array: Any, first: Any, table: Any) -> Iterator[Any]:
            for row in range(LANES):
                step = builder.load(_pointer(context, builder, table_kind, table, first.type(row), first.type))
                yield _pointer(context, builder, kind, array, builder.add(first, step))

        rows = [builder.load(place, align=4) for place in pointers(source, places, *arguments[:3])]
        for size in (8, 4, 2, 1):  # Swap ever smaller squares.
            for low in (row for row in range(LANES) if not row & size):
                picks = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
                rows[low], rows[low + size] = [
                    builder.shuffle_vector(rows[low], rows[low + size], _WORDS([pick + shift for pick in picks]))
                    for shift in (0, size)
                ]
        for row, place in zip(rows, pointers(target, targets, *arguments[3:]), strict=True):
            builder.store(row, place, align=4)

    return types.void(source, types.int64, places, target, types.int64, targets), emit


def _of_one(emit: Callable[[Any, Any], Any]) -> Callable[..., Any]:
    """Return a kernel operation on one vector, given a function `emit(builder, vector)` that writes the LLVM code."""
    return _primitive(lambda typing, a: (_lanes(_lanes), lambda context, builder, _, values: emit(builder, *values)))


def _of_two(emit: Callable[[Any, Any, Any], Any]) -> Callable[..., Any]:
    signature = _lanes(_lanes, _lanes)
    return _primitive(lambda typing, a, b: (signature, lambda context, builder, _, values: emit(builder, *values)))


def _call(builder: Any, name: str, values: Any) -> Any:
    kind = ir.FunctionType(_FLOATS, [_FLOATS])
    return builder.call(builder.module.declare_intrinsic(f"llvm.{name}.v{LANES}f32", fnty=kind), [values])


@_of_two
def larger(builder: Any, values: Any, others: Any) -> Any:
    """Return the larger of the two vectors' values in each lane. Where `values` has NaN, the value of `others` is
    taken.
    """
    return builder.select(builder.fcmp_ordered(">", values, others), values, others)


@_of_two
def smaller(builder: Any, values: Any, others: Any) -> Any:
    return builder.select(builder.fcmp_ordered("<", values, others), values, others)


@_of_one
def magnitude(builder: Any, values: Any) -> Any:
    return _call(builder, "fabs", values)


@_of_one
def zero_for_nan(builder: Any, values: Any) -> Any:
    return builder.select(builder.fcmp_ordered("ord", values, values), values, _FLOATS(None))


@_of_one
def inverse_root(builder: Any, values: Any) -> Any:
    """Return 1 over the square root of each lane, or zero where the lane is NaN or at most 2**-100."""
    inverse = builder.fdiv(_FLOATS([1.0] * LANES), _call(builder, "sqrt", values))
    return builder.select(builder.fcmp_ordered(">", values, _FLOATS([2.0**-100] * LANES)), inverse, _FLOATS(None))


@_of_two
def to_words(builder: Any, real: Any, imaginary: Any) -> Any:
    """Round the real and the imaginary parts, and pack each lane's two into 32 bits. Both parts must fit an int16."""

    def rounded(values: Any) -> Any:  # Adding 1.5 x 2**23 leaves the nearest integer in the low bits.
        return builder.bitcast(builder.fadd(values, _FLOATS([1.5 * 2**23] * LANES)), _WORDS)

    low, high = (
        builder.and_(rounded(real), _WORDS([0xFFFF] * LANES)),
        builder.shl(rounded(imaginary), _WORDS([16] * LANES)),
    )
    return builder.bitcast(builder.or_(low, high), _FLOATS)


@_of_one
def times_i(builder: Any, words: Any) -> Any:
    """Multiply each lane's word, a complex number of two int16, by the imaginary unit."""
    halves, swaps = builder.bitcast(words, _HALVES), ir.VectorType(ir.IntType(32), 2 * LANES)
    swapped = builder.shuffle_vector(halves, halves, swaps([half ^ 1 for half in range(2 * LANES)]))
    return builder.bitcast(builder.mul(swapped, _HALVES([-1, 1] * LANES)), _FLOATS)


@_of_two
def add_integers(builder: Any, values: Any, others: Any) -> Any:
    """Add two vectors whose lanes hold int32."""
    return builder.bitcast(builder.add(builder.bitcast(values, _WORDS), builder.bitcast(others, _WORDS)), _FLOATS)


@_of_one
def to_floats(builder: Any, sums: Any) -> Any:
    """Convert a vector whose lanes hold int32, such as the sums from `dot`, to float32."""
    return builder.sitofp(builder.bitcast(sums, _WORDS), _FLOATS)


@_primitive
def dot(typing: Any, sums: Any, words: Any, others: Any) -> Any:
    """Return `sums` plus, in each lane, the real part of the word in `words` times the conjugate of that in `others`.

    A word is a complex number of two int16. LLVM compiles this to the instruction vpdpwssd or vpmaddwd.
    """

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        wide = ir.VectorType(ir.IntType(32), 2 * LANES)
        products = builder.mul(*(builder.sext(builder.bitcast(each, _HALVES), wide) for each in arguments[1:]))
        halves = (builder.shuffle_vector(products, products, _WORDS([*range(n, 2 * LANES, 2)])) for n in (0, 1))
        return builder.bitcast(builder.add(builder.bitcast(arguments[0], _WORDS), builder.add(*halves)), _FLOATS)

    return _lanes(_lanes, _lanes, _lanes), emit


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    apply = _of_two(lambda builder, left, right: getattr(builder, instruction)(left, right, flags=("contract",)))
    for each in operators:
        overload(each)(
            lambda left, right: (lambda left, right: apply(left, right)) if left == right == _lanes else None
        )


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
