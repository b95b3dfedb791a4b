"""The Hamming kernel: a population count with one template in every bit of a vector register.

A *plane* holds one bit of the codes of `LANES` templates. With

    distance = ones(template) + ones(query) - 2 * ones(template AND query)

only the planes of the query's set bits, half of them, are read at all. A tree of carry-save adders counts them
in all lanes at once, and a bit-matrix transposition turns the counter's planes into integers. That takes nothing
but AND, OR, XOR and shifts of generic LLVM vectors, so it runs on whatever vector unit the CPU has.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.registry import cpu_target
from numba.extending import intrinsic

from detector.arrays import I64, U8, U16, U64, Bool
from detector.jit import kernel

# What numba compiles for. Its cache is keyed by the same features, so a moved cache cannot mismatch the layout.
_AVX512 = "+avx512bw" in cpu_target.target_context.codegen().magic_tuple()[2].split(",")

BITS = 64
WORD_BITS = 16
# Lane `l` is bit `l // PLANE_WORDS` of word `l % PLANE_WORDS`, as the transposition leaves it.
PLANE_WORDS = 32 if _AVX512 else 16
LANES = WORD_BITS * PLANE_WORDS
_TREE_LEVELS = 6
_GROUP = 2**_TREE_LEVELS  # Planes that one pass through the adder tree takes.

_VECTOR = ir.VectorType(ir.IntType(WORD_BITS), PLANE_WORDS)
_INDEX = ir.IntType(64)


def _emit_full_adder(builder: Any, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    """The sum and the carry of three planes."""
    if not _AVX512:
        differ = builder.xor(a, b)
        return builder.xor(differ, c), builder.or_(builder.and_(differ, c), builder.and_(a, b))
    # AVX-512 computes any function of three bits in one instruction, but LLVM would spend four on these two.
    # The carry is taken from the sum, so that each instruction may overwrite its first operand.
    word = ir.IntType(32)
    words = ir.VectorType(word, LANES // 32)
    kind = ir.FunctionType(words, [words, words, words, word])
    logic = cgutils.get_or_insert_function(builder.module, kind, "llvm.x86.avx512.pternlog.d.512")
    a, b, c = (builder.bitcast(plane, words) for plane in (a, b, c))
    total = builder.call(logic, [c, a, b, word(0x96)])
    carry = builder.call(logic, [a, b, total, word(0xD4)])
    return builder.bitcast(total, _VECTOR), builder.bitcast(carry, _VECTOR)


def _emit_tree(builder: Any, counter: list[Any], numbers: range, load: Callable[[int], Any]) -> Any:
    """Add 2**k planes to the counter's lowest k bits, and return the carry."""
    if len(numbers) == 1:
        return load(numbers[0])
    half = len(numbers) // 2
    first, second = (_emit_tree(builder, counter, part, load) for part in (numbers[:half], numbers[half:]))
    level = half.bit_length() - 1
    counter[level], carry = _emit_full_adder(builder, first, second, counter[level])
    return carry


def _emit_transposition(builder: Any, rows: list[Any]) -> None:
    """Transpose the 16 x 16 bit matrix that each word position holds, by swapping ever smaller squares."""
    for size, mask in ((8, 0x00FF), (4, 0x0F0F), (2, 0x3333), (1, 0x5555)):
        shift, keep = _VECTOR([size] * PLANE_WORDS), _VECTOR([mask] * PLANE_WORDS)
        for low in (row for row in range(WORD_BITS) if not row & size):
            swapped = builder.and_(builder.xor(builder.lshr(rows[low], shift), rows[low + size]), keep)
            rows[low] = builder.xor(rows[low], builder.shl(swapped, shift))
            rows[low + size] = builder.xor(rows[low + size], swapped)


def _emit_block(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def pointer(kind: Any, value: Any) -> Any:
        array, offset = cgutils.unpack_tuple(builder, value)
        return builder.gep(context.make_array(kind[0])(context, builder, array).data, [offset])

    planes, places, groups, query_ones, ones, out = (
        pointer(kind, value) if isinstance(kind, types.BaseTuple) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )

    def vector_at(array: Any, word: Any) -> Any:
        return builder.bitcast(builder.gep(array, [word]), _VECTOR.as_pointer())

    stored = [cgutils.alloca_once_value(builder, _VECTOR(None)) for _ in range(WORD_BITS)]
    with cgutils.for_range(builder, groups) as loop:
        group = builder.gep(places, [builder.mul(loop.index, _INDEX(_GROUP))])

        def plane(number: int) -> Any:
            place = builder.zext(builder.load(builder.gep(group, [_INDEX(number)])), _INDEX)
            return builder.load(vector_at(planes, place), align=2)

        counter = [builder.load(bit) for bit in stored]
        carry = _emit_tree(builder, counter, range(_GROUP), plane)
        for level in range(_TREE_LEVELS, WORD_BITS):
            counter[level], carry = builder.xor(counter[level], carry), builder.and_(counter[level], carry)
        for value, bit in zip(counter, stored, strict=True):
            builder.store(value, bit)

    doubled = [_VECTOR(None), *(builder.load(bit) for bit in stored[:-1])]
    _emit_transposition(builder, doubled)
    first = builder.insert_element(_VECTOR(None), query_ones, _INDEX(0))
    query_ones = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), PLANE_WORDS)(None))
    for number, shared in enumerate(doubled):
        word = _INDEX(number * PLANE_WORDS)
        both = builder.add(builder.load(vector_at(ones, word), align=2), query_ones)
        builder.store(builder.sub(both, shared), vector_at(out, word), align=2)
    return context.get_dummy_value()


def _type_block(typing: Any, planes: Any, places: Any, groups: Any, query_ones: Any, ones: Any, out: Any) -> Any:
    return types.void(planes, places, types.int64, types.uint16, ones, out), _emit_block


# Sets each lane of `out` to `ones + query_ones`, less twice the number of listed planes in which its bit is set.
# Arrays come as (array, offset), because slices would cost reference counts.
# It stays in the kernel's file: numba's cache does not notice changes in other files.
_block = intrinsic(_type_block)


@kernel("void(u2[:, :, ::1], u1[:, ::1], u1[:, ::1], b1[::1], u2[::1], i8[::1], u8[:, ::1], b1[:, ::1], u2[:, ::1])")
def hamming(
    planes: U16, ones: U8, used: U8, used_by_all: Bool, total_ones: U16, sources: I64, codes: U64, live: Bool, out: U16
) -> None:
    """Fill `out[window, template]`. The arrays are those of `CodeTable`.

    Row `r` of the table meets the code that lies `sources[r]` places after the window's first. Sums may wrap
    around on the way; the result fits.
    """
    (windows, lanes), blocks, block_words = out.shape, len(planes), planes[0].size
    flat_codes, flat_live = codes.ravel(), live.ravel()
    empty_plane = block_words - PLANE_WORDS
    places = np.empty((windows, len(sources) * BITS + _GROUP), np.uint32)
    groups, query_ones = np.empty(windows, np.int64), np.empty(windows, np.uint16)
    # Row 0 serves the windows in which every template uses every row; the others get a row of their own.
    sums, sums_row = np.empty((windows + 1, lanes), np.uint16), np.empty(windows, np.int64)
    for lane in range(lanes):
        sums[0, lane] = total_ones[lane]
    for w in range(windows):
        listed, own, count = places[w], sums[w + 1], np.uint64(0)
        query_ones[w] = sums_row[w] = 0
        for row in range(len(sources)):
            at = w * codes.shape[1] + sources[row]
            if not (flat_live[at] and used_by_all[row]) and sums_row[w] == 0:
                sums_row[w] = w + 1
                for lane in range(lanes):
                    own[lane] = total_ones[lane]
            if not flat_live[at]:
                for lane in range(lanes):
                    own[lane] -= ones[row, lane]
                continue
            before, code = count, flat_codes[at]
            for bit in range(BITS):  # No branch: on random bits half of them would be mispredicted.
                listed[count] = (row * BITS + bit) * PLANE_WORDS
                count += (code >> np.uint64(bit)) & np.uint64(1)
            set_bits = np.uint16(count - before)
            if used_by_all[row]:
                query_ones[w] += set_bits
            else:
                for lane in range(lanes):
                    own[lane] += used[row, lane] * set_bits
        groups[w] = (np.int64(count) + _GROUP - 1) // _GROUP
        listed[np.int64(count) : groups[w] * _GROUP] = empty_plane
    for block in range(blocks):
        for w in range(windows):
            _block(
                (planes, block * block_words),
                (places, w * places.shape[1]),
                groups[w],
                query_ones[w],
                (sums, sums_row[w] * lanes + block * LANES),
                (out, w * lanes + block * LANES),
            )
