"""Sixteen float32 values as one numba value, so that a kernel says itself what stays in the vector registers.

These are generic LLVM vectors: one register with AVX-512, two with AVX2, four with NEON. The functions work only
inside kernels. Arrays are flat, offsets count their elements, and nothing is checked.
"""

import operator
from collections.abc import Callable
from typing import Any, cast

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, models, overload, register_model

from detector.arrays import F32

LANES = 16
_FLOATS, _WORDS = ir.VectorType(ir.FloatType(), LANES), ir.VectorType(ir.IntType(32), LANES)

_LanesType = type("_LanesType", (types.Type,), {"__module__": __name__})
_lanes = _LanesType("Lanes")
register_model(_LanesType)(lambda manager, kind: models.PrimitiveModel(manager, kind, _FLOATS))


def aligned(count: int) -> F32:
    """Zeros that start on a cache line. A vector that straddles two takes twice as long."""
    memory = np.zeros(count + LANES, np.float32)
    return memory[-memory.ctypes.data % 64 // 4 :][:count]


def _pointer(
    context: Any, builder: Any, signature: Any, arguments: Any, vector: Any = _FLOATS, more: Any = None
) -> Any:
    """To the vector that the first two arguments, an array and an offset, name."""
    data = context.make_array(signature.args[0])(context, builder, arguments[0]).data
    offset = builder.add(arguments[1], more) if more else arguments[1]
    return builder.bitcast(builder.gep(data, [offset]), vector.as_pointer())


def _primitive(typing: Callable[..., Any]) -> Callable[..., Any]:
    return cast(Callable[..., Any], intrinsic(typing))


@_primitive
def load(typing: Any, array: Any, offset: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_pointer(context, builder, signature, arguments), align=4)

    return _lanes(array, types.int64), emit


@_primitive
def load_halves(typing: Any, array: Any, offset: Any) -> Any:
    """Each uint32 as two values of a bfloat16's precision: the whole word, and its low half."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        words = builder.load(_pointer(context, builder, signature, arguments, _WORDS), align=4)
        halves = words, builder.shl(words, _WORDS([16] * LANES))
        return context.make_tuple(builder, signature.return_type, [builder.bitcast(half, _FLOATS) for half in halves])

    return types.UniTuple(_lanes, 2)(array, types.int64), emit


@_primitive
def store(typing: Any, array: Any, offset: Any, values: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        builder.store(arguments[2], _pointer(context, builder, signature, arguments), align=4)

    return types.void(array, types.int64, _lanes), emit


@_primitive
def splat(typing: Any, value: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        first = builder.insert_element(_FLOATS(None), arguments[0], ir.IntType(32)(0))
        return builder.shuffle_vector(first, first, _WORDS(None))

    return _lanes(types.float32), emit


@_primitive
def above(typing: Any, values: Any, level: Any) -> Any:
    """An integer whose bit `n` is set if lane `n` is above the level's."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.zext(builder.bitcast(builder.fcmp_ordered(">", *arguments), ir.IntType(LANES)), ir.IntType(64))

    return types.int64(_lanes, _lanes), emit


@_primitive
def transpose(typing: Any, array: Any, offset: Any, places: Any) -> Any:
    """In place, the square of the 16 vectors that lie at `offset` plus the first 16 of `places`."""

    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        table = context.make_array(signature.args[2])(context, builder, arguments[2]).data
        steps = [builder.load(builder.gep(table, [ir.IntType(64)(row)])) for row in range(LANES)]
        places = [_pointer(context, builder, signature, arguments, more=step) for step in steps]
        rows = [builder.load(place, align=4) for place in places]
        for size in (8, 4, 2, 1):  # Swap ever smaller squares.
            for low in (row for row in range(LANES) if not row & size):
                picks = [lane + (LANES - size if lane & size else 0) for lane in range(LANES)]
                rows[low], rows[low + size] = [
                    builder.shuffle_vector(rows[low], rows[low + size], _WORDS([pick + shift for pick in picks]))
                    for shift in (0, size)
                ]
        for row, place in zip(rows, places, strict=True):
            builder.store(row, place, align=4)

    return types.void(array, types.int64, places), emit


def _define(instruction: str, *operators: Callable[[Any, Any], Any]) -> None:
    @_primitive
    def apply(typing: Any, left: Any, right: Any) -> Any:
        def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            return getattr(builder, instruction)(*arguments, flags=("contract",))

        return _lanes(_lanes, _lanes), emit

    for each in operators:
        overload(each)(
            lambda left, right: (lambda left, right: apply(left, right)) if left == right == _lanes else None
        )


_define("fadd", operator.add, operator.iadd)
_define("fsub", operator.sub, operator.isub)
_define("fmul", operator.mul)
