"""Sixteen inverse FFTs at once, one in each lane.

The libraries' FFTs take one transform at a time, or four, and cannot be called from inside a kernel. This one
needs no shuffles, and lets a kernel use the result while it is in the cache.
"""

from functools import cache
from typing import Any, NamedTuple

import numba
import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F32, I64
from detector.search.kernels.lanes import LANES, broadcast, larger, load, splat, store

ROW = 2 * LANES  # A row of the buffer is one complex number in each lane: the real parts, then the imaginary.
_CACHED_ROWS = 128  # Fit the first-level cache.


@record("i8[::1]", "i8[:, ::1]", "f4[::1]")
class Plan(NamedTuple):
    places: I64  # [bin] where in the buffer the first pass puts its row. The output is in its natural order.
    passes: I64  # After the first, rows of (first row, rows, radix, size of the transforms that it combines).
    twiddles: F32  # exp(2 pi i k / size), as pairs of floats


def fast_size(least: int) -> int:
    """The next power of two, or three quarters of it if that is at least 48."""
    power = 1 << max(4, (least - 1).bit_length())
    return power * 3 // 4 if power * 3 // 4 >= max(least, 3 * LANES) else power


def twiddles_of(size: int) -> F32:
    return np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64).view(np.float32)


@cache
def plan(size: int) -> Plan:
    """Decimation in time, depth first. The first and the last pass are of radix 4."""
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
    return Plan(ROW * np.argsort(order), np.array(later), twiddles_of(size))


# A pass combines transforms of `span` rows, in place, in `rows` from the element `first` up to `stop`.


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
    """A butterfly's outputs, from the sum e and the difference f of its even inputs, and g and h of its odd ones."""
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
    """The first pass, from the bins as `inverse` takes them, and then these of a `Plan`'s `passes`."""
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


@kernel("void(f4[::1], i8, i8, Plan, f4[::1])", leaf=True)
def inverse(bins: F32, apart: int, count: int, plan: Plan, rows: F32) -> None:
    """Fill `rows` with the inverse transform, without the division by its size.

    `bins` holds the rows of the first `count` bins, `apart` from each other. The others are zero.
    """
    _passes(bins, apart, count, plan.places, plan.passes, plan.twiddles, rows)


@kernel("void(f4[::1], i8, i8, Plan, f4[::1], i8, f4[::1])", leaf=True)
def peak_power(bins: F32, apart: int, count: int, plan: Plan, rows: F32, outputs: int, peak: F32) -> None:
    """Set `peak` to each lane's highest squared modulus among the first `outputs` of `inverse`.

    The last pass computes only those, and `rows` is scratch.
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
