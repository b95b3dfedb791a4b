"""These kernels compute sixteen inverse FFTs at once, one in each lane of a SIMD vector.

The FFTs of other libraries take one transform at a time, or four, and cannot be called from inside a kernel. This FFT
needs no shuffles, and lets a kernel use the result while the result is still in the processor's cache.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F32, I64
from detector.search.kernels.lanes import LANES, broadcast, larger, load, splat, store

ROW = 2 * LANES  # A row of a buffer holds one complex number for each lane: the real parts, then the imaginary parts.
_CACHED_ROWS = 128  # This many rows fit the first-level cache.


@record("i8[::1]", "i8[:, ::1]", "f4[::1]")
class FftPlan(NamedTuple):
    """An FFT plan holds the order of the passes and the twiddle factors for a transform of one size."""

    # For each bin, this says where in the buffer the first pass puts the bin's row. The output is in natural order.
    places: I64
    # Each pass after the first has a row of (first row, rows, radix, size of the transforms that the pass combines).
    passes: I64
    twiddles: F32  # These are the factors exp(2 pi i k / size), as pairs of floats.


def fast_size(least: int) -> int:
    """Return the smallest size that this FFT supports and that is at least `least`.

    The sizes are the powers of two from 16 on, and three quarters of a power of two from 48 on.
    """
    power = 1 << max(4, (least - 1).bit_length())
    return power * 3 // 4 if power * 3 // 4 >= max(least, 3 * LANES) else power


def twiddles_of(size: int) -> F32:
    """Return exp(2 pi i k / size) for each k below `size`, with the real and imaginary parts interleaved."""
    return np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64).view(np.float32)


@cache
def fft_plan(size: int) -> FftPlan:
    """Return the plan for a transform whose size comes from `fast_size`.

    The transform is by decimation in time, depth first. The first and the last pass are of radix 4.
    """
    doublings = (size // 3 if size % 3 == 0 else size).bit_length() - 1
    radices = [4, *[3] * (size % 3 == 0), *[2] * (doublings % 2), *[4] * (doublings // 2 - 1)]
    order = np.zeros(1, np.int64)
    for radix in radices:
        order = np.concatenate([radix * order + part for part in range(radix)])

    def passes(first: int, radices: list[int]) -> list[tuple[int, int, int, int]]:
        spans = np.cumprod([1, *radices]).tolist()
        if spans[-1] <= _CACHED_ROWS:
            return [(first, spans[-1], radix, span) for radix, span in zip(radices, spans, strict=False)]
        inner = [one for part in range(radices[-1]) for one in passes(first + part * spans[-2], radices[:-1])]
        return [*inner, (first, spans[-1], radices[-1], spans[-2])]

    later = [one for one in passes(0, radices) if one[3] > 1]
    return FftPlan(ROW * np.argsort(order), np.array(later), twiddles_of(size))


# Each of the passes of radix 3, 2 and 4 below combines transforms of `span` rows into longer ones. A pass works in
# place, on the elements of `rows` from `first` up to `stop`.


@kernel("void(f4[::1], i8, i8, i8, f4[::1])", leaf=True)
def _by_three(rows: F32, first: int, stop: int, span: int, twiddles: F32) -> None:
    half, sine, apart, step = splat(0.5), splat(0.75**0.5), span * ROW, np.uint32(len(twiddles)) // np.uint32(3 * span)
    for k in range(span):
        cos1, sin1 = broadcast(twiddles, k * step), broadcast(twiddles, k * step + 1)
        cos2, sin2 = broadcast(twiddles, 2 * k * step), broadcast(twiddles, 2 * k * step + 1)
        at = first + k * ROW
        while at < stop:  # A range would divide to find its length.
            a, ai = load(rows, at), load(rows, at + LANES)
            x, y = load(rows, at + apart), load(rows, at + apart + LANES)
            b, bi = x * cos1 - y * sin1, x * sin1 + y * cos1
            x, y = load(rows, at + 2 * apart), load(rows, at + 2 * apart + LANES)
            c, ci = x * cos2 - y * sin2, x * sin2 + y * cos2
            middle, middle_i = a - half * (b + c), ai - half * (bi + ci)
            store(rows, at, a + (b + c))
            store(rows, at + LANES, ai + (bi + ci))
            store(rows, at + apart, middle - sine * (bi - ci))
            store(rows, at + apart + LANES, middle_i + sine * (b - c))
            store(rows, at + 2 * apart, middle + sine * (bi - ci))
            store(rows, at + 2 * apart + LANES, middle_i - sine * (b - c))
            at += 3 * apart


@kernel("void(f4[::1], i8, i8, i8, f4[::1])", leaf=True)
def _by_two(rows: F32, first: int, stop: int, span: int, twiddles: F32) -> None:
    apart, step = span * ROW, len(twiddles) // (2 * span)
    for k in range(span):
        cos, sin = broadcast(twiddles, k * step), broadcast(twiddles, k * step + 1)
        at = first + k * ROW
        while at < stop:
            a, ai = load(rows, at), load(rows, at + LANES)
            x, y = load(rows, at + apart), load(rows, at + apart + LANES)
            b, bi = x * cos - y * sin, x * sin + y * cos
            store(rows, at, a + b)
            store(rows, at + LANES, ai + bi)
            store(rows, at + apart, a - b)
            store(rows, at + apart + LANES, ai - bi)
            at += 2 * apart


@numba.njit(inline="always")  # type: ignore[untyped-decorator]
def _store_four(
    rows: F32, at: int, apart: int, e: Any, ei: Any, f: Any, fi: Any, g: Any, gi: Any, h: Any, hi: Any
) -> None:
    """Store the four outputs of a radix-4 butterfly in `rows`, from element `at` on and `apart` elements apart.

    `e` and `f` are the sum and the difference of the even inputs, and `g` and `h` those of the odd inputs. The names
    that end in `i` are the imaginary parts.
    """
    store(rows, at, e + g)
    store(rows, at + LANES, ei + gi)
    store(rows, at + apart, f - hi)
    store(rows, at + apart + LANES, fi + h)
    store(rows, at + 2 * apart, e - g)
    store(rows, at + 2 * apart + LANES, ei - gi)
    store(rows, at + 3 * apart, f + hi)
    store(rows, at + 3 * apart + LANES, fi - h)


@kernel("void(f4[::1], i8, i8, i8, f4[::1])", leaf=True)
def _by_four(rows: F32, first: int, stop: int, span: int, twiddles: F32) -> None:
    apart, step = span * ROW, len(twiddles) // (4 * span)
    for k in range(span):
        at_twiddle = k * step
        cos1, sin1 = broadcast(twiddles, at_twiddle), broadcast(twiddles, at_twiddle + 1)
        cos2, sin2 = broadcast(twiddles, 2 * at_twiddle), broadcast(twiddles, 2 * at_twiddle + 1)
        cos3, sin3 = broadcast(twiddles, 3 * at_twiddle), broadcast(twiddles, 3 * at_twiddle + 1)
        at = first + k * ROW
        while at < stop:
            a, ai = load(rows, at), load(rows, at + LANES)
            x, y = load(rows, at + apart), load(rows, at + apart + LANES)
            b, bi = x * cos1 - y * sin1, x * sin1 + y * cos1
            x, y = load(rows, at + 2 * apart), load(rows, at + 2 * apart + LANES)
            c, ci = x * cos2 - y * sin2, x * sin2 + y * cos2
            x, y = load(rows, at + 3 * apart), load(rows, at + 3 * apart + LANES)
            d, di = x * cos3 - y * sin3, x * sin3 + y * cos3
            _store_four(rows, at, apart, a + c, ai + ci, a - c, ai - ci, b + d, bi + di, b - d, bi - di)
            at += 4 * apart


@kernel("void(f4[::1], i8, i8, i8[::1], i8[:, ::1], f4[::1], f4[::1])", leaf=True)
def _passes(bins: F32, apart: int, count: int, places: I64, passes: I64, twiddles: F32, rows: F32) -> None:
    """Run an inverse FFT's first pass from `bins` into `rows`, and then the given `passes` of an `FftPlan` in place.

    `bins` holds the rows of the first `count` bins, `apart` elements from each other.
    """
    quarter, zero = len(places) // 4, splat(0)
    for k in range(quarter):
        at, step = k * apart, quarter * apart
        a, ai = (load(bins, at), load(bins, at + LANES)) if k < count else (zero, zero)
        b, bi = (load(bins, at + step), load(bins, at + step + LANES)) if k + quarter < count else (zero, zero)
        at += 2 * step
        c, ci = (load(bins, at), load(bins, at + LANES)) if k + 2 * quarter < count else (zero, zero)
        d, di = (load(bins, at + step), load(bins, at + step + LANES)) if k + 3 * quarter < count else (zero, zero)
        _store_four(rows, places[k], ROW, a + c, ai + ci, a - c, ai - ci, b + d, bi + di, b - d, bi - di)
    for n in range(len(passes)):
        first, stop, radix, span = passes[n, 0] * ROW, (passes[n, 0] + passes[n, 1]) * ROW, passes[n, 2], passes[n, 3]
        if radix == 4:
            _by_four(rows, first, stop, span, twiddles)
        elif radix == 2:
            _by_two(rows, first, stop, span, twiddles)
        else:
            _by_three(rows, first, stop, span, twiddles)


@kernel("void(f4[::1], i8, i8, FftPlan, f4[::1])", leaf=True)
def inverse(bins: F32, apart: int, count: int, plan: FftPlan, rows: F32) -> None:
    """Fill `rows` with the inverse FFT of `bins`, without the division by the transform's size.

    `bins` holds the rows of the first `count` bins, `apart` elements from each other. The other bins count as zero.
    """
    _passes(bins, apart, count, plan.places, plan.passes, plan.twiddles, rows)


@kernel("void(f4[::1], i8, i8, FftPlan, f4[::1], i8, f4[::1])", leaf=True)
def peak_power(bins: F32, apart: int, count: int, plan: FftPlan, rows: F32, outputs: int, peak: F32) -> None:
    """Set `peak` to each lane's highest squared modulus among the first `outputs` values of the inverse FFT of `bins`.

    `bins`, `apart` and `count` are as for `inverse`. The last pass computes only those outputs, and `rows` is scratch.
    """
    places, passes, twiddles = plan
    _passes(bins, apart, count, places, passes[:-1], twiddles, rows)
    span, highest = passes[-1, 3], splat(0)
    apart = span * ROW
    for k in range(min(span, outputs)):
        at = k * ROW
        a, ai = load(rows, at), load(rows, at + LANES)
        cos, sin = broadcast(twiddles, 2 * k), broadcast(twiddles, 2 * k + 1)
        x, y = load(rows, at + apart), load(rows, at + apart + LANES)
        b, bi = x * cos - y * sin, x * sin + y * cos
        cos, sin = broadcast(twiddles, 4 * k), broadcast(twiddles, 4 * k + 1)
        x, y = load(rows, at + 2 * apart), load(rows, at + 2 * apart + LANES)
        c, ci = x * cos - y * sin, x * sin + y * cos
        cos, sin = broadcast(twiddles, 6 * k), broadcast(twiddles, 6 * k + 1)
        x, y = load(rows, at + 3 * apart), load(rows, at + 3 * apart + LANES)
        d, di = x * cos - y * sin, x * sin + y * cos
        x, y = (a + c) + (b + d), (ai + ci) + (bi + di)
        highest = larger(x * x + y * y, highest)
        if k + span < outputs:
            x, y = (a - c) - (bi - di), (ai - ci) + (b - d)
            highest = larger(x * x + y * y, highest)
        if k + 2 * span < outputs:
            x, y = (a + c) - (b + d), (ai + ci) - (bi + di)
            highest = larger(x * x + y * y, highest)
        if k + 3 * span < outputs:
            x, y = (a - c) + (bi - di), (ai - ci) - (b - d)
            highest = larger(x * x + y * y, highest)
    store(peak, 0, highest)
