"""The Hamming kernel.

Templates lie in the vector lanes. A *row* holds one channel's codes of 64 templates as eight planes of 64 bytes,
so one XOR, population count and add handle a byte of all 64 codes, and no sum ever crosses lanes. The inner step
is generic LLVM vector code, which LLVM turns into `vpopcntb` on AVX-512, nibble look-ups on AVX2 and SSSE3, `cnt`
on NEON, and plain arithmetic elsewhere.
"""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from detector.arrays import I64, U8, U16, U32
from detector.jit import kernel

LANES = 64
CODE_BYTES = 8
QUERY_WORDS = CODE_BYTES + 1  # A query code's bytes, then whether it is live; each repeated to fill a word.
ROW_PLANES = CODE_BYTES + 1  # A row's code bytes, then which lanes use the row.


def _emit_block(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    byte, word, size = ir.IntType(8), ir.IntType(32), ir.IntType(64)
    bytes_, sums, words = ir.VectorType(byte, LANES), ir.VectorType(ir.IntType(16), LANES), ir.VectorType(word, 16)
    planes, sources, first_row, stop_row, queries, window_at, out, out_at = (
        context.make_array(kind)(context, builder, value).data if isinstance(kind, types.Array) else value
        for kind, value in zip(signature.args, arguments, strict=True)
    )
    popcount = cgutils.get_or_insert_function(builder.module, ir.FunctionType(bytes_, [bytes_]), "llvm.ctpop.v64i8")

    def plane(row: Any, number: int) -> Any:
        at = builder.mul(builder.add(builder.mul(row, size(ROW_PLANES)), size(number)), size(LANES))
        return builder.load(builder.bitcast(builder.gep(planes, [at]), bytes_.as_pointer()), align=1)

    def broadcast(query_at: Any, number: int) -> Any:
        # Words, because x86 broadcasts them in the load unit; a byte would cost a shuffle as well.
        value = builder.load(builder.gep(queries, [builder.add(query_at, size(number))]))
        single = builder.insert_element(words(None), value, word(0))
        return builder.bitcast(builder.shuffle_vector(single, single, words(None)), bytes_)

    total = cgutils.alloca_once_value(builder, sums(None))
    with cgutils.for_range(builder, stop_row, start=first_row) as loop:
        query_at = builder.add(window_at, builder.load(builder.gep(sources, [loop.index])))
        bits = bytes_(None)
        for number in range(CODE_BYTES):
            differing = builder.xor(plane(loop.index, number), broadcast(query_at, number))
            bits = builder.add(bits, builder.call(popcount, [differing]))
        counted = builder.and_(plane(loop.index, CODE_BYTES), broadcast(query_at, CODE_BYTES))
        builder.store(builder.add(builder.load(total), builder.zext(builder.and_(bits, counted), sums)), total)
    builder.store(builder.load(total), builder.bitcast(builder.gep(out, [out_at]), sums.as_pointer()), align=2)
    return context.get_dummy_value()


def _type_block(
    typing: Any, planes: Any, sources: Any, first: Any, stop: Any, queries: Any, at: Any, out: Any, out_at: Any
) -> Any:
    index = types.int64
    return types.void(planes, sources, index, index, queries, index, out, index), _emit_block


# This stays in the kernel's file: numba's cache does not notice changes in other files.
_block = intrinsic(_type_block)


@kernel("void(u1[:, :, ::1], i8[::1], i8[::1], u4[:, :, ::1], i8, i8, u2[:, ::1])")
def hamming(planes: U8, sources: I64, block_rows: I64, queries: U32, first: int, stop: int, out: U16) -> None:
    """Fill `out[window, lane]` for the blocks of lanes from `first` to `stop`.

    Block `b` sums the rows from `block_rows[b]` to `block_rows[b + 1]`. A row is compared with the query that
    lies `sources[row]` words after the window's first. A block stays in the L1 cache while the windows pass.
    """
    window_words = queries.shape[1] * QUERY_WORDS
    for block in range(first, stop):
        rows = block_rows[block], block_rows[block + 1]
        for window in range(out.shape[0]):
            out_at = window * out.shape[1] + block * LANES
            _block(planes, sources, rows[0], rows[1], queries, window * window_words, out, out_at)
