"""This module is the kernel that measures the Hamming distances between templates and data windows.

It uses XOR and a population count, with consecutive windows in the vector lanes. A moveout is then an offset of the
load, and a template costs only the codes that it has. The vectors are generic LLVM ones, so the kernel runs on any CPU;
with AVX-512 one instruction counts eight codes.
"""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F32, I64, U16, U64

LANES = 32  # So many consecutive windows are compared at once.
_FEWEST_FOR_LANES = 6
_CODES, _DISTANCES = ir.VectorType(ir.IntType(64), LANES), ir.VectorType(ir.IntType(16), LANES)


@record("i8[::1]", "u8[::1]", "i8[::1]")
class Entries(NamedTuple):
    """This record holds the codes of all templates, template after template. An entry is one such code."""

    first: I64  # A template's entries run from `first[template]` up to `first[template + 1]`.
    code: U64  # This is each entry's code.
    source: I64  # In the first window, each entry is compared with the data's code at this place in `Queries.codes`.


@record("u8[::1]", "u8[::1]", "b1")
class Queries(NamedTuple):
    """This record holds the codes of the data windows that the templates are compared with."""

    codes: U64  # This is a flattened array [channel, window], with LANES spare elements at its end.
    masks: U64  # A mask has all bits set where the code at its place is live, and is zero elsewhere.
    all_live: bool


def _type_popcount(typing: Any, bits: Any) -> Any:
    return types.int64(types.uint64), lambda context, builder, signature, arguments: builder.ctpop(arguments[0])


def _type_lanes(typing: Any, entries: Any, first: Any, stop: Any, queries: Any, window: Any, out: Any, at: Any) -> Any:
    def emit(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        def data(kind: Any, array: Any) -> Any:
            return context.make_array(kind)(context, builder, array).data

        def vector(start: Any, place: Any, kind: Any = _CODES) -> Any:
            return builder.bitcast(builder.gep(start, [place]), kind.as_pointer())

        template_codes, sources = (data(entries[n], builder.extract_value(arguments[0], n)) for n in (1, 2))
        codes, masks = (data(queries[n], builder.extract_value(arguments[3], n)) for n in (0, 1))
        count = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(_CODES, [_CODES]), f"llvm.ctpop.v{LANES}i64"
        )
        total = cgutils.alloca_once_value(builder, _CODES(None))
        with builder.if_else(builder.extract_value(arguments[3], 2)) as branches:
            for branch, masked in zip(branches, (False, True), strict=True):
                with branch, cgutils.for_range(builder, arguments[2], arguments[1]) as loop:
                    place = builder.add(builder.load(builder.gep(sources, [loop.index])), arguments[4])
                    code = builder.insert_element(
                        _CODES(None), builder.load(builder.gep(template_codes, [loop.index])), place.type(0)
                    )
                    code = builder.shuffle_vector(code, code, ir.VectorType(ir.IntType(32), LANES)(None))
                    bits = builder.xor(builder.load(vector(codes, place), align=8), code)
                    bits = builder.and_(bits, builder.load(vector(masks, place), align=8)) if masked else bits
                    builder.store(builder.add(builder.load(total), builder.call(count, [bits])), total)
        target = vector(data(out, arguments[5]), arguments[6], _DISTANCES)
        builder.store(builder.trunc(builder.load(total), _DISTANCES), target, align=2)

    return types.void(entries, types.int64, types.int64, queries, types.int64, out, types.int64), emit


count_bits = intrinsic(_type_popcount)
# `_in_lanes` sums the distances of the entries from `first` up to `stop`, for LANES windows from `window` on. It writes
# the sums into `out`, from `at` on.
_in_lanes = intrinsic(_type_lanes)


@kernel("void(Entries, Queries, i8, i8, u2[:, ::1])", leaf=True)
def hamming(entries: Entries, queries: Queries, template: int, windows: int, out: U16) -> None:
    """Fill `out[template, window]` with distances, from `template` on. Rows must be `padded_length(windows)` long."""
    for row in range(len(out)):
        first, stop = entries.first[template + row], entries.first[template + row + 1]
        if windows >= _FEWEST_FOR_LANES:
            for w in range(0, windows, LANES):
                _in_lanes(entries, first, stop, queries, w, out, row * out.shape[1] + w)
        else:
            for w in range(windows):
                total = 0
                for entry in range(np.uint64(first), np.uint64(stop)):
                    at = np.uint64(entries.source[entry] + w)
                    total += count_bits((queries.codes[at] ^ entries.code[entry]) & queries.masks[at])
                out[row, w] = total


def padded_length(windows: int) -> int:
    """Return how long a row of distances must be for so many windows, since the kernel writes whole vectors."""
    return windows if windows < _FEWEST_FOR_LANES else -(-windows // LANES) * LANES


@kernel("f4[:, ::1](Entries, Queries, f4[::1], i8)")
def live_sums(entries: Entries, queries: Queries, values: F32, windows: int) -> F32:
    """Return for each [template, window] the sum of `values[entry]` over the template's codes that meet live data."""
    sums = np.zeros((len(entries.first) - 1, windows), np.float32)
    for template in range(len(sums)):
        row = sums[template]
        for entry in range(entries.first[template], entries.first[template + 1]):
            at, value = entries.source[entry], values[entry]
            for w in range(windows):
                row[w] += value if queries.masks[np.uint64(at + w)] else np.float32(0)
    return sums


@kernel("i8[::1](u8[::1])")
def bit_counts(words: U64) -> I64:
    """Return the number of set bits in each word."""
    return np.array([count_bits(word) for word in words], np.int64)
