"""This module defines the spectra of data and templates that the coherent pass multiplies, and their forward FFT.

A *segment* is the samples of one channel that one hop's matches can touch. Where the band allows, segments and
templates are first decimated by summing runs of a few samples, which shortens the transform. A bin is stored as a
*word*, which is a complex number of two int16.
"""

from typing import NamedTuple

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F32, F64, I32, I64
from detector.search.kernels.fft import ROW, FftPlan, inverse
from detector.search.kernels.lanes import (
    LANES,
    broadcast,
    load,
    store,
)

# A sum of these states counts the live segments in its high 16 bits, and all that have data in its low 16 bits.
PARTLY_LIVE, LIVE = 1, 2**16 + 1
DATA_UNIT = 2048.0  # This integer stands for a bin that holds all of one window's energy.
LARGEST = 2**15 - 1  # Neither part of a word may be larger than this.


@record("i8", "i8", "i8", "i8", "i8", "i8", "FftPlan", "f4[::1]")
class Transform(NamedTuple):
    """This record holds the sizes of the FFT that turns both the data's segments and the templates into spectra."""

    hop: int
    span: int  # A segment has this many samples.
    size: int  # A segment is padded to this many samples. Bin k has k periods in that length.
    step: int  # Decimation sums this many samples into one.
    frame: int  # Energies are taken over frames of this many samples, a multiple of `step` that divides LANES.
    window_frames: int  # A template's window holds this many whole frames, wherever the window starts.
    plan: FftPlan  # The plan is for the size `size / step / 2`, which is also the number of bins.
    twiddles: F32  # These are the twiddle factors for the size `size / step`.


@record("i8", "i8", "i8", "f4[:, ::1]", "f4[::1]", "i4[:, ::1]")
class DataSpectra(NamedTuple):
    """This record holds the spectra of a block's data, one for each channel and hop.

    The bins are complex int16, and are stored twice: with hops side by side, and with bins side by side.
    """

    first_bin: int
    bins: int  # The number of bins is a multiple of LANES.
    hops: int  # The arrays can hold this many hops, a multiple of LANES.
    by_hop: F32  # Each channel's row is ordered by bin and then hop, and padded. The array is empty for a short block.
    by_bin: F32  # This flat array is ordered by hop, channel and bin.
    state: I32  # The segment of each channel and hop is PARTLY_LIVE, LIVE, or zero if no window of it is live.


@record("i8[::1]", "i8[::1]", "i8[::1]", "f8[::1]", "f8[::1]", "i4[::1]", "f4[::1]", "f4[:, ::1]")
class TemplateSpectra(NamedTuple):
    """This record holds the templates' spectra as complex int16.

    Each template keeps only the bins where it has energy.
    """

    first_bin: I64  # This is the first bin that each template keeps.
    bins: I64  # Each template keeps this many bins.
    start: I64  # Each template's spectra begin here in `words`, and are ordered by trace and then bin.
    unit: F64  # For each template, this integer stands for a bin that holds all of one trace's energy.
    kept: F64  # This share of each template's energy lies in the kept bins.
    moveout: I32  # This is each trace's moveout in whole hops.
    words: F32  # These are the spectra, with the rest of each moveout as a phase ramp.
    # Each template's row describes its power spectrum: the RMS width in bins, the share of the energy in the aliased
    # bins, and the sum of the squares.
    spread: F32


@kernel("void(f4[::1], Transform, f4[::1], f4[::1])", leaf=True)
def forward(series: F32, transform: Transform, rows: F32, spectrum: F32) -> None:
    """Fill `spectrum[bin, real or imaginary, lane]` with twice the FFT of the real `series[sample, lane]`.

    The even and the odd samples go through a transform of half the size as its real and imaginary parts. `rows` is
    scratch.
    """
    half, phases = len(transform.plan.places), transform.twiddles
    inverse(series, ROW, half, transform.plan, rows)
    for k in range(half):
        mirror = (half - k if k else 0) * ROW
        a, b, c, d = load(rows, k * ROW), load(rows, k * ROW + LANES), load(rows, mirror), load(rows, mirror + LANES)
        cos, sin = broadcast(phases, 2 * k), broadcast(phases, 2 * k + 1)
        store(spectrum, k * ROW, (a + c) + cos * (b + d) + sin * (a - c))
        store(spectrum, k * ROW + LANES, (d - b) + cos * (a - c) - sin * (b + d))
