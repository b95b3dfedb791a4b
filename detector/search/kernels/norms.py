"""These kernels find where a block's channels are live, and the inverse norms that turn products into correlations."""

import math

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, F64, I64, Bool


@kernel("b1[::1](f4[:, ::1], i8, i8, i8, i8, i8)")
def active_hops(samples: F32, lead: int, length: int, hops: int, hop: int, reach: int) -> Bool:
    """Return for each hop whether any channel has a live window that starts within `reach` samples of the hop's start.

    A live window is `length` samples without a gap that are not all zero. The first hop starts `lead` samples into
    `samples[channel]`.
    """
    active = np.zeros(hops, np.bool_)
    for channel in range(len(samples)):
        values = samples[channel, lead:]
        for h in np.flatnonzero(~active):
            run, last_nonzero = 0, -length
            for n in range(h * hop, h * hop + reach + length - 1):
                run, last_nonzero = (run + 1) * (values[n] == values[n]), n if abs(values[n]) > 0 else last_nonzero
                if run >= length and n - last_nonzero < length:
                    active[h] = True
                    break
        if active.all():
            break
    return active


@kernel("void(f4[::1], i8, i8, f8[:, ::1], f4[::1])", leaf=True)
def _inverse_norms(samples: F32, first: int, length: int, scratch: F64, out: F32) -> None:
    """Fill `out` with 1 over the norm of each demeaned window that starts from `first` up to `first + length`.

    Windows that `samples` does not hold are skipped. A window's sums are the tail of this stretch plus the head of the
    next. A running sum would subtract, and lose the noise after a large earthquake to rounding. Here a sum touches only
    the samples of one window, in an order that does not depend on the block, and NaN marks just the windows that hold a
    gap.
    """
    sums, squares, windows = scratch[0], scratch[1], len(samples) - length + 1
    start, stop = max(first, 0), min(first + length, windows)
    total = square = 0.0
    for n in range(min(first + length, len(samples)) - 1, start - 1, -1):
        value = np.float64(samples[np.uint64(n)])
        total += value
        square += value * value
        sums[np.uint64(n - first)], squares[np.uint64(n - first)] = total, square
    total = square = 0.0
    for n in range(first + 1, stop):
        value = np.float64(samples[np.uint64(n + length - 1)])
        total += value
        square += value * value
        sums[np.uint64(n - first)] += total
        squares[np.uint64(n - first)] += square
    sums, squares, norms = sums[start - first :], squares[start - first :], out[start:]
    for n in range(stop - start):
        energy = squares[n] - sums[n] * sums[n] * (1 / length)
        norms[n] = 1 / math.sqrt(energy) if energy > 1e-60 else 0.0


@kernel("void(f4[:, ::1], i8, i8, i8, i8[::1], i8[::1], i8, b1[:, ::1], f4[:, ::1])")
def fill_inverse_norms(
    samples: F32, lead: int, length: int, phase: int, channels: I64, starts: I64, count: int, done: Bool, out: F32
) -> None:
    """Compute the inverse norms `out[channels[n], position]` for `count` positions from each `starts[n]` on.

    Position 0 is `lead` samples into `samples[channel]`. The work goes by stretches of `length` positions on the
    absolute grid, of which the first begins `phase` samples before position 0. `done[channel, stretch]` marks the
    stretches that have been computed, and they are not computed again.
    """
    scratch = np.zeros((2, length))
    for n, channel in enumerate(channels):
        for stretch in range((starts[n] + phase) // length, (starts[n] + count - 1 + phase) // length + 1):
            if not done[channel, stretch]:
                _inverse_norms(samples[channel, lead:], stretch * length - phase, length, scratch, out[channel])
                done[channel, stretch] = True
