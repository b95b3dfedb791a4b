"""Spectra for the coherent pass, of the data's segments and of the templates. Sixteen at a time lie in the lanes.

A *segment* is the samples of one channel that one hop's matches can touch. Both kinds are first summed in runs of a few
samples, where the band allows, which makes the transform as much shorter.
"""

from typing import NamedTuple

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F32, F64, I32, I64
from detector.search.kernels.fft import ROW, Plan, inverse
from detector.search.kernels.lanes import (
    LANES,
    broadcast,
    load,
    store,
)

PARTLY_LIVE, LIVE = 1, 2**16 + 1  # A sum of these counts the live segments in its high half, and all in its low one.
DATA_UNIT = 2048.0  # The integer for a bin that holds all of one window's energy.
LARGEST = 2**15 - 1  # Of a word's halves.


@record("i8", "i8", "i8", "i8", "i8", "i8", "Plan", "f4[::1]")
class Transform(NamedTuple):
    hop: int
    span: int  # The samples of a segment.
    size: int  # It is padded to this many. Bin k has k periods in them.
    step: int  # So many samples are summed to one.
    frame: int  # Energies are taken over so many samples, a multiple of `step` that divides LANES.
    window_frames: int  # Wherever a template's window starts, it holds so many whole frames.
    plan: Plan  # Of size / step / 2, which is also the number of bins.
    twiddles: F32  # Of size / step.


@record("i8", "i8", "i8", "f4[:, ::1]", "f4[::1]", "i4[:, ::1]")
class DataSpectra(NamedTuple):
    """A block's. The bins are words, and twice there: with hops side by side, and with bins side by side."""

    first_bin: int
    bins: int  # A multiple of LANES.
    hops: int  # That there is room for; a multiple of LANES.
    by_hop: F32  # [channel] then [bin, hop] and some padding; or empty for a short block
    by_bin: F32  # [hop, channel, bin]
    state: I32  # [channel, hop] zero, PARTLY_LIVE or LIVE


@record("i8[::1]", "i8[::1]", "i8[::1]", "f8[::1]", "f8[::1]", "i4[::1]", "f4[::1]", "f4[:, ::1]")
class TemplateSpectra(NamedTuple):
    first_bin: I64  # [template]
    bins: I64  # [template]
    start: I64  # [template] where its [trace, bin] begin in `words`
    unit: F64  # [template] the integer for a bin that holds all of one trace's energy
    kept: F64  # [template] the share of its energy in its bins
    moveout: I32  # [trace] in whole hops
    words: F32  # With the rest of each moveout as a phase ramp.
    spread: F32  # [template, 3] its spectrum's RMS width in bins, its share above the safe bins, and its sum of squares


@kernel("void(f4[::1], Transform, f4[::1], f4[::1])", leaf=True)
def forward(series: F32, transform: Transform, rows: F32, spectrum: F32) -> None:
    """`spectrum[bin, real or imaginary, lane]` of the real `series[sample, lane]`, times two. `rows` is scratch.

    Even and odd samples go through a transform of half the size as its real and imaginary parts.
    """
    half, phases = len(transform.plan.places), transform.twiddles
    inverse(series, ROW, half, transform.plan, rows)
    for k in range(half):
        mirror = (half - k if k else 0) * ROW
        a, b, c, d = load(rows, k * ROW), load(rows, k * ROW + LANES), load(rows, mirror), load(rows, mirror + LANES)
        cos, sin = broadcast(phases, 2 * k), broadcast(phases, 2 * k + 1)
        store(spectrum, k * ROW, (a + c) + cos * (b + d) + sin * (a - c))
        store(spectrum, k * ROW + LANES, (d - b) + cos * (a - c) - sin * (b + d))
