"""This module computes Hamming distances for all pairs of windows, with a stored window in each bit of a SIMD vector.

A *plane* holds one bit of the codes of `LANES` windows. With

    distance = ones(stored) + ones(query) - 2 * ones(stored AND query)

only the planes of the query's set bits, half of them, are read at all. Two queries go together, and a plane
that both want is read once, which saves another quarter. A tree of carry-save adders counts them
in all lanes at once, and a bit-matrix transposition turns the counter's planes into integers. That takes nothing
but AND, OR, XOR and shifts of generic LLVM vectors, so it runs on whatever vector unit the CPU has.
"""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.cpython.unsafe.numbers import trailing_zeros
from numba.extending import intrinsic

from detector.core.compute.jit import HAS_AVX512, kernel
from detector.core.datatypes.arrays import I64, U16, U32, U64

BITS = 64
WORD_BITS = 16
# Lane `l` is bit `l // PLANE_WORDS` of word `l % PLANE_WORDS`, as the transposition leaves it.
PLANE_WORDS = 32 if HAS_AVX512 else 16
LANES = WORD_BITS * PLANE_WORDS
_LARGE_GROUP, _GROUP = 64, 16  # One pass through an adder tree takes so many planes.
_LISTS = 3  # Two queries have three lists of planes: those that both want, and those that each wants alone.

_VECTOR = ir.VectorType(ir.IntType(WORD_BITS), PLANE_WORDS)
_INDEX = ir.IntType(64)
_TILE_WINDOWS = 64


def _emit_full_adder(builder: Any, a: Any, b: Any, c: Any) -> tuple[Any, Any]:
    """Emit the instructions that add three planes bit by bit, and return the sum and the carry."""
    if not HAS_AVX512:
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
    """Emit instructions that add 2**k bit vectors to the lowest k bits of a bitwise counter, and return the carry."""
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


def _vector_at(builder: Any, array: Any, word: Any) -> Any:
    return builder.bitcast(builder.gep(array, [word]), _VECTOR.as_pointer())


def _emit_count(builder: Any, counter: list[Any], planes: Any, places: Any, count: Any) -> list[Any]:
    """Emit a loop that adds the planes at `places` to a counter of bits, and return the new counter.

    The `count` of planes must be a multiple of `_GROUP`.
    """
    stored = [cgutils.alloca_once_value(builder, bit) for bit in counter]
    in_large = builder.and_(count, _INDEX(-_LARGE_GROUP))
    for start, stop, size in ((_INDEX(0), in_large, _LARGE_GROUP), (in_large, count, _GROUP)):
        with cgutils.for_range_slice(builder, start, stop, _INDEX(size)) as (first, _):

            def plane(number: int, group: Any = builder.gep(places, [first])) -> Any:  # noqa: B008
                place = builder.zext(builder.load(builder.gep(group, [_INDEX(number)])), _INDEX)
                return builder.load(_vector_at(builder, planes, place), align=2)

            counter = [builder.load(bit) for bit in stored]
            carry = _emit_tree(builder, counter, range(size), plane)
            for level in range(size.bit_length() - 1, len(counter)):
                counter[level], carry = builder.xor(counter[level], carry), builder.and_(counter[level], carry)
            for value, bit in zip(counter, stored, strict=True):
                builder.store(value, bit)
    return [builder.load(bit) for bit in stored]


def _emit_distances(builder: Any, counter: list[Any], query_ones: Any, ones: Any, out: Any) -> None:
    """Emit the instructions that turn the counted shared bits into Hamming distances, and store those in `out`."""
    doubled = [_VECTOR(None), *counter]
    _emit_transposition(builder, doubled)
    first = builder.insert_element(_VECTOR(None), query_ones, _INDEX(0))
    query_ones = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), PLANE_WORDS)(None))
    for number, shared in enumerate(doubled):
        word = _INDEX(number * PLANE_WORDS)
        both = builder.add(builder.load(_vector_at(builder, ones, word), align=2), query_ones)
        builder.store(builder.sub(both, shared), _vector_at(builder, out, word), align=2)


def _emit_block(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    def pointers(kind: Any, value: Any) -> list[Any]:
        array, *offsets = cgutils.unpack_tuple(builder, value)
        return [builder.gep(context.make_array(kind[0])(context, builder, array).data, [at]) for at in offsets]

    (planes,), places, counts, query_ones, ones, out = map(pointers, signature.args, arguments)
    shared = _emit_count(builder, [_VECTOR(None)] * (WORD_BITS - 1), planes, places[0], builder.load(counts[0]))
    for window in range(2):
        counter = _emit_count(builder, shared, planes, places[1 + window], builder.load(counts[1 + window]))
        _emit_distances(builder, counter, builder.load(query_ones[window]), ones[window], out[window])
    return context.get_dummy_value()


def _type_block(typing: Any, planes: Any, places: Any, counts: Any, query_ones: Any, ones: Any, out: Any) -> Any:
    return types.void(planes, places, counts, query_ones, ones, out), _emit_block


# For two queries, `_block` sets each lane of `out` to `ones + query_ones`, less twice the number of listed planes in
# which the lane's bit is set. Arrays come as (array, offsets...), because slices would cost reference counts.
# `_block` stays in the kernel's file, because numba's cache does not notice changes in other files.
_block = intrinsic(_type_block)


@kernel("void(u8[:, ::1], u2[:, :, ::1], u2[::1])")
def lay_out(codes: U64, planes: U16, ones: U16) -> None:
    """Set the bits of `codes[window, channel]` in `planes[block, plane, word]`, and count them in `ones[window]`."""
    for window in range(len(codes)):
        for channel in range(codes.shape[1]):
            bits, lane = codes[window, channel], window % LANES
            words = planes[window // LANES, channel * BITS :, lane % PLANE_WORDS]
            while bits:
                words[trailing_zeros(bits)] |= 1 << lane // PLANE_WORDS
                ones[window] += 1
                bits &= bits - np.uint64(1)


@kernel("void(u8[::1], u4[::1], i8, i8[::1], i8)")
def _list_planes(wanted: U64, places: U32, empty_plane: int, counts: I64, number: int) -> None:
    """List in `places` the offsets of the planes whose bits are set in `wanted[channel]`.

    The list is padded with `empty_plane` to whole groups, and its length is written to `counts[number]`.
    """
    count = np.uint64(0)
    for row in range(len(wanted)):
        bits = wanted[row]
        while bits:
            places[count] = (row * BITS + np.int64(trailing_zeros(bits))) * PLANE_WORDS
            count, bits = count + np.uint64(1), bits & (bits - np.uint64(1))
    counts[number] = -(-np.int64(count) // _GROUP) * _GROUP
    places[np.int64(count) : counts[number]] = empty_plane


@kernel("void(u2[:, :, ::1], u2[::1], u8[:, ::1], u2[:, ::1])")
def hamming(planes: U16, ones: U16, queries: U64, out: U16) -> None:
    """Fill `out[query, window]` with the Hamming distances of `queries[query, channel]` from the stored windows.

    `planes` and `ones` come from `lay_out`, and the number of queries must be even. The 16-bit sums may wrap around on
    the way, but the result fits.
    """
    (even, lanes), blocks, block_words = out.shape, len(planes), planes[0].size
    query_ones, list_size = np.zeros(even, np.uint16), queries.shape[1] * BITS + _GROUP
    for w in range(even):
        for code in queries[w]:
            for bit in range(BITS):
                query_ones[w] += np.uint16(code >> np.uint64(bit) & np.uint64(1))
    places, counts = np.empty((even // 2 * _LISTS, list_size), np.uint32), np.empty(even // 2 * _LISTS, np.int64)
    for w in range(0, even, 2):
        first, second = queries[w], queries[w + 1]
        for n, wanted in enumerate((first & second, first & ~second, second & ~first), w // 2 * _LISTS):
            _list_planes(wanted, places[n], block_words - PLANE_WORDS, counts, n)
    for block in range(blocks):
        for w in range(0, even, 2):
            n, lane = w // 2 * _LISTS, block * LANES
            _block(
                (planes, block * block_words),
                (places, n * list_size, (n + 1) * list_size, (n + 2) * list_size),
                (counts, n, n + 1, n + 2),
                (query_ones, w, w + 1),
                (ones, lane, lane),
                (out, w * lanes + lane, (w + 1) * lanes + lane),
            )


class DenseTable:
    """A dense table holds windows that have a code on every channel, and measures their distances from queries."""

    def __init__(self, codes: U64) -> None:
        """Store the `codes`, whose axes are [window, channel]."""
        self._size, blocks = len(codes), -(-len(codes) // LANES)
        self._ones = np.zeros(blocks * LANES, np.uint16)
        # Each block ends with an empty plane, which pads the kernel's lists.
        self._planes = _cache_aligned(blocks * (codes.shape[1] * BITS + 1) * PLANE_WORDS).reshape(
            blocks, -1, PLANE_WORDS
        )
        self._planes[:] = 0
        lay_out(np.array(codes, np.uint64, order="C"), self._planes, self._ones)

    def scan(self, codes: U64) -> Iterator[tuple[int, U16]]:
        """Yield the Hamming distances of `codes[query, channel]` from the stored windows, a few queries at a time.

        Each item holds the number of its first query, and the distances [query, window] summed over the channels.
        """
        for first in range(0, len(codes), _TILE_WINDOWS):
            tile = codes[first : first + _TILE_WINDOWS]
            even = np.concatenate([tile, tile[: len(tile) % 2]])
            out = _cache_aligned(len(even) * len(self._ones)).reshape(len(even), -1)
            hamming(self._planes, self._ones, even, out)
            yield first, out[: len(tile), : self._size]


def _cache_aligned(words: int) -> U16:
    """Return an uninitialised array of 16-bit words that starts at a multiple of 64 bytes."""
    memory = np.empty(words + 32, np.uint16)
    start = -memory.ctypes.data % 64 // 2
    return memory[start : start + words]
