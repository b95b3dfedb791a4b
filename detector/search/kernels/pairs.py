"""These kernels handle sets of pairs, where a pair is one template in one hop of a block.

A set is an array with one uint64 for each template, whose bit `h` stands for hop `h`.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba.extending import intrinsic

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, I64, U16, U64, Bool

BLOCK_HOPS = 64  # A block has at most as many hops as a uint64 has bits.


@kernel("u8[::1](b1[:, ::1])")
def hop_bits(chosen: Bool) -> U64:
    """Pack the flags `chosen[hop, template]` into one uint64 for each template, whose bit `h` stands for hop `h`."""
    pairs = np.zeros(chosen.shape[1], np.uint64)
    for hop in range(len(chosen)):
        for template in range(len(pairs)):
            pairs[template] |= np.uint64(chosen[hop, template]) << np.uint64(hop)
    return pairs


@kernel("void(u2[:, ::1], i8, f4[::1], f4[:, :], f4[::1], u8[::1])", leaf=True)
def within_limits(distances: U16, hops: int, limits: F32, missing: F32, usual: F32, pairs: U64) -> None:
    """Set bit `h` of `pairs[template]` if the Hamming distance `distances[template, h]` is within the template's limit.

    Only the first `hops` hops count. `missing[template, h]` is the number of codes without data, and each such code
    adds `usual[template]` to the distance. `missing` may be empty.
    """
    for template in range(len(pairs)):
        bits, limit, row = np.uint64(0), limits[template], distances[template]
        if len(missing):
            for hop in range(hops):
                bits |= np.uint64(row[hop] + missing[template, hop] * usual[template] <= limit) << np.uint64(hop)
        else:
            for hop in range(hops):
                bits |= np.uint64(row[hop] <= np.int32(limit)) << np.uint64(hop)
        pairs[template] = bits


@kernel("i8[::1](u8[::1], i8)")
def templates_by_hop(pairs: U64, hops: int) -> I64:
    """Return for each hop `h` the number of templates whose integer in `pairs` has bit `h` set."""
    counts = np.zeros(hops, np.int64)
    for hop in range(hops):
        count = np.uint64(0)
        for template in range(len(pairs)):
            count += pairs[template] >> np.uint64(hop) & np.uint64(1)
        counts[hop] = count
    return counts


@intrinsic  # type: ignore[untyped-decorator]
def _lowest_bit(typing: Any, bits: Any) -> Any:
    """Return the number of the lowest bit that is set in an integer. This function works only inside kernels."""
    return bits(bits), lambda context, builder, signature, values: builder.cttz(values[0], ir.IntType(1)(0))


@kernel("i8[:, ::1](i8[::1], u8[::1])")
def pair_rows(chosen: I64, pairs: U64) -> I64:
    """Return a row of (template, hop) for each bit that is set in `pairs[template]`, for the `chosen` templates."""
    count = 0
    for template in chosen:
        bits = pairs[template]
        while bits:
            bits, count = bits & (bits - np.uint64(1)), count + 1
    rows, count = np.empty((count, 2), np.int64), 0
    for template in chosen:
        bits = pairs[template]
        while bits:
            rows[count, 0], rows[count, 1] = template, _lowest_bit(bits)
            bits, count = bits & (bits - np.uint64(1)), count + 1
    return rows
