"""Sixteen inverse FFTs at once, one in each lane.

The libraries' FFTs take one transform at a time, or four, and cannot be called from inside a kernel. This one
needs no shuffles, and lets a kernel use the result while it is in the cache.
"""

from functools import cache
from typing import NamedTuple

import numpy as np

from detector.arrays import F32, I64
from detector.engine.lanes import LANES, load, splat, store
from detector.jit import kernel

ROW = 2 * LANES  # A row of the buffer is one complex number in each lane: the real parts, then the imaginary.
_CACHED_ROWS = 128  # Fit the first-level cache.


class Plan(NamedTuple):
    places: I64  # [bin] where in the buffer its row must be put. The output is in its natural order.
    passes: I64  # Rows of (first row, rows, radix, size of the transforms that it combines).
    turns: F32  # exp(2 pi i k / size), as pairs of floats


def fast_size(least: int) -> int:
    """The next power of two, or three quarters of it."""
    power = 1 << max(4, (least - 1).bit_length())
    return power * 3 // 4 if power * 3 // 4 >= max(least, LANES) else power


@cache
def plan(size: int) -> Plan:
    """Decimation in time, depth first."""
    radices = [3] if size % 3 == 0 else []
    doublings = (size // 3 if radices else size).bit_length() - 1
    radices += [2] * (doublings % 2) + [4] * (doublings // 2)
    order = np.zeros(1, np.int64)
    for radix in radices:
        order = np.concatenate([radix * order + part for part in range(radix)])

    def passes(first: int, radices: list[int]) -> list[tuple[int, int, int, int]]:
        spans = np.cumprod([1, *radices]).tolist()
        if spans[-1] <= _CACHED_ROWS:
            return [(first, spans[-1], radix, span) for radix, span in zip(radices, spans, strict=False)]
        inner = [one for part in range(radices[-1]) for one in passes(first + part * spans[-2], radices[:-1])]
        return [*inner, (first, spans[-1], radices[-1], spans[-2])]

    turns = np.exp(2j * np.pi * np.arange(size) / size).astype(np.complex64).view(np.float32)
    return Plan(ROW * np.argsort(order), np.array(passes(0, radices)), turns)


@kernel("void(f4[::1], i8, i8)")
def _by_three(rows: F32, first: int, stop: int) -> None:
    half, sine = splat(0.5), splat(0.75**0.5)
    for at in range(first, stop, 3 * ROW):
        a, ai = load(rows, at), load(rows, at + LANES)
        b, bi = load(rows, at + ROW), load(rows, at + ROW + LANES)
        c, ci = load(rows, at + 2 * ROW), load(rows, at + 2 * ROW + LANES)
        middle, middle_i = a - half * (b + c), ai - half * (bi + ci)
        store(rows, at, a + (b + c))
        store(rows, at + LANES, ai + (bi + ci))
        store(rows, at + ROW, middle - sine * (bi - ci))
        store(rows, at + ROW + LANES, middle_i + sine * (b - c))
        store(rows, at + 2 * ROW, middle + sine * (bi - ci))
        store(rows, at + 2 * ROW + LANES, middle_i - sine * (b - c))


@kernel("void(f4[::1], i8, i8, i8, f4[::1])")
def _by_two(rows: F32, first: int, stop: int, span: int, turns: F32) -> None:
    apart, step = span * ROW, len(turns) // (2 * span)
    for k in range(span):
        cos, sin = splat(turns[k * step]), splat(turns[k * step + 1])
        for at in range(first + k * ROW, stop, 2 * apart):
            a, ai = load(rows, at), load(rows, at + LANES)
            x, y = load(rows, at + apart), load(rows, at + apart + LANES)
            b, bi = x * cos - y * sin, x * sin + y * cos
            store(rows, at, a + b)
            store(rows, at + LANES, ai + bi)
            store(rows, at + apart, a - b)
            store(rows, at + apart + LANES, ai - bi)


@kernel("void(f4[::1], i8, i8, i8, f4[::1])")
def _by_four(rows: F32, first: int, stop: int, span: int, turns: F32) -> None:
    apart, step = span * ROW, len(turns) // (4 * span)
    for k in range(span):
        turn = np.uint32(k * step)
        cos1, sin1 = splat(turns[turn]), splat(turns[turn + 1])
        cos2, sin2 = splat(turns[2 * turn]), splat(turns[2 * turn + 1])
        cos3, sin3 = splat(turns[3 * turn]), splat(turns[3 * turn + 1])
        at = first + k * ROW
        while at < stop:  # A range would divide to find its length.
            a, ai = load(rows, at), load(rows, at + LANES)
            x, y = load(rows, at + apart), load(rows, at + apart + LANES)
            b, bi = x * cos1 - y * sin1, x * sin1 + y * cos1
            x, y = load(rows, at + 2 * apart), load(rows, at + 2 * apart + LANES)
            c, ci = x * cos2 - y * sin2, x * sin2 + y * cos2
            x, y = load(rows, at + 3 * apart), load(rows, at + 3 * apart + LANES)
            d, di = x * cos3 - y * sin3, x * sin3 + y * cos3
            store(rows, at, (a + c) + (b + d))
            store(rows, at + LANES, (ai + ci) + (bi + di))
            store(rows, at + apart, (a - c) - (bi - di))
            store(rows, at + apart + LANES, (ai - ci) + (b - d))
            store(rows, at + 2 * apart, (a + c) - (b + d))
            store(rows, at + 2 * apart + LANES, (ai + ci) - (bi + di))
            store(rows, at + 3 * apart, (a - c) + (bi - di))
            store(rows, at + 3 * apart + LANES, (ai - ci) - (b - d))
            at += 4 * apart


@kernel("void(f4[::1], i8[:, ::1], f4[::1])")
def inverse(rows: F32, passes: I64, turns: F32) -> None:
    """In place, and without the division by the size."""
    for n in range(len(passes)):
        first, stop, radix, span = passes[n, 0] * ROW, (passes[n, 0] + passes[n, 1]) * ROW, passes[n, 2], passes[n, 3]
        if radix == 4:
            _by_four(rows, first, stop, span, turns)
        elif radix == 2:
            _by_two(rows, first, stop, span, turns)
        else:
            _by_three(rows, first, stop)
