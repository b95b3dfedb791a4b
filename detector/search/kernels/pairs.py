"""A block's pairs as one uint64 a template, whose bit `h` stands for hop `h`."""

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, I64, U16, U64, Bool

BLOCK_HOPS = 64


@kernel("u8[::1](b1[:, ::1])")
def hop_bits(chosen: Bool) -> U64:
    """From [hop, template]."""
    pairs = np.zeros(chosen.shape[1], np.uint64)
    for hop in range(len(chosen)):
        for template in range(len(pairs)):
            pairs[template] |= np.uint64(chosen[hop, template]) << np.uint64(hop)
    return pairs


@kernel("void(u2[:, ::1], i8, f4[::1], f4[:, :], f4[::1], u8[::1])", leaf=True)
def within_limits(distances: U16, hops: int, limits: F32, missing: F32, usual: F32, pairs: U64) -> None:
    """Set `pairs[template]` to those of the first `hops` whose `distances[template, hop]` are within its limit.

    Each of the `missing[template, hop]` codes adds `usual[template]`. `missing` may be empty.
    """
    for template in range(len(pairs)):
        bits, limit, own = np.uint64(0), limits[template], distances[template]
        if len(missing):
            for hop in range(hops):
                bits |= np.uint64(own[hop] + missing[template, hop] * usual[template] <= limit) << np.uint64(hop)
        else:
            for hop in range(hops):
                bits |= np.uint64(own[hop] <= np.int32(limit)) << np.uint64(hop)
        pairs[template] = bits


@kernel("i8[::1](u8[::1], i8)")
def templates_by_hop(pairs: U64, hops: int) -> I64:
    counts = np.zeros(hops, np.int64)
    for hop in range(hops):
        count = np.uint64(0)
        for template in range(len(pairs)):
            count += pairs[template] >> np.uint64(hop) & np.uint64(1)
        counts[hop] = count
    return counts


@kernel("i8[:, ::1](i8[::1], u8[::1])")
def listed(some: I64, pairs: U64) -> I64:
    """Rows of (template, hop) for the bits of `pairs[template]`, of `some` templates."""
    count = 0
    for template in some:
        bits = pairs[template]
        while bits:
            bits, count = bits & (bits - np.uint64(1)), count + 1
    rows, count = np.empty((count, 2), np.int64), 0
    for template in some:
        bits = pairs[template]
        while bits:
            rows[count, 0], rows[count, 1] = template, trailing_zeros(bits)
            bits, count = bits & (bits - np.uint64(1)), count + 1
    return rows
