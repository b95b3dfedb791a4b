"""These kernels run the coherent pass for one template in one hop, a *pair*, and find the peaks of the correlation.

A SIMD vector's lanes hold neighbouring frequency bins. These kernels alone decide where the exact correlation is
computed. So a hop's result does not depend on whether the hop came alone, as in the daemon, or in a block.
"""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import F32, F64, I64
from detector.hashing.table import MOST_CHANNELS
from detector.search.kernels.fft import ROW, inverse
from detector.search.kernels.lanes import LANES, above, aligned, dot, load, splat, store, times_i, to_floats, transpose
from detector.search.kernels.levels import Envelope, Levels, levels_of
from detector.search.kernels.spectra import DataSpectra, TemplateSpectra
from detector.search.kernels.templates import Templates


@record("i8", "f4[::1]", "f4[::1]")
class LagPhases(NamedTuple):
    """This record holds the phase factors that turn a cross-spectrum into the correlation at LANES lags in a row."""

    hop: int
    twiddles: F32  # These are the twiddle factors of an FFT of a whole padded segment.
    # These are each bin's phase factors at the lags 0 to LANES - 1. The axes are bin, real or imaginary part, and lag.
    ramps: F32


@record("f4[:, :, ::1]", "i8[::1]", "f4[::1]", "i8[::1]", "f4[::1]", "i8[::1]", "f8[::1]", "f4[::1]", "f4[::1]")
class PeakBuffers(NamedTuple):
    """This record holds one thread's scratch arrays for `find_peaks`, which transforms LANES pairs at once."""

    # These are the cross-spectra, summed over the traces. The axes are pair, real or imaginary part, and bin.
    stacks: F32
    stack_starts: I64  # This says where each pair begins in the flattened `stacks`.
    bins: F32  # This is `stacks` transposed, with a row for each bin and a lane for each pair.
    bin_starts: I64  # These are the offsets of the first LANES rows of `bins`.
    rows: F32  # These rows hold the output of the envelope's transform.
    sources: I64  # For each trace of a pair, this says where the data's spectrum begins in `DataSpectra.by_bin`.
    least: F64  # Each pair's correlation must reach this level.
    least_power: F32  # Each pair's squared envelope must reach this level.
    values: F32  # This holds one pair's correlation, from the lag -1 on.

    @classmethod
    def of(cls, envelope: Envelope, hop: int) -> "PeakBuffers":
        size = len(envelope.plan.places)
        padded_bins = -(-size * envelope.fold // LANES) * LANES + LANES
        return cls(
            aligned(ROW * padded_bins).reshape(LANES, 2, padded_bins),
            np.arange(LANES) * 2 * padded_bins,
            aligned(padded_bins * ROW),
            np.arange(LANES) * ROW,
            aligned(size * ROW),
            np.empty(MOST_CHANNELS, np.int64),
            np.zeros(LANES),
            aligned(LANES),
            aligned(hop + 3 * LANES),
        )


@kernel("i8(DataSpectra, Templates, TemplateSpectra, i8, i8, i8[::1], f4[:, ::1])", leaf=True)
def _stack(
    data: DataSpectra, templates: Templates, spectra: TemplateSpectra, template: int, hop: int, sources: I64, stack: F32
) -> int:
    """Fill `stack` with the cross-spectrum of a template and one hop's data, summed over the template's traces.

    The axes of `stack` are real or imaginary part, and bin. Return the sum of `DataSpectra.state` over the traces,
    which counts the traces that have data.
    """
    first, bins, padded_bins, states = templates.first_trace[template], spectra.bins[template], stack.shape[1], 0
    channels, moveouts = templates.channel[first : templates.first_trace[template + 1]], spectra.moveout[first:]
    by_bin, words = (
        data.by_bin[spectra.first_bin[template] - data.first_bin :],
        spectra.words[spectra.start[template] :],
    )
    for t in range(len(channels)):
        sources[t] = ((hop + moveouts[t]) * len(data.state) + channels[t]) * data.bins
        states += data.state[np.uint64(channels[t]), np.uint64(hop + moveouts[t])]
    for k in range(0, bins, LANES):
        real = imaginary = splat(0)
        for t in range(len(channels)):
            x, word = load(by_bin, sources[t] + k), load(words, t * bins + k)
            real, imaginary = dot(real, x, word), dot(imaginary, x, times_i(word))
        store(stack, k, to_floats(real))
        store(stack, padded_bins + k, to_floats(imaginary))
    for k in range(bins, padded_bins - LANES, LANES):
        store(stack, k, splat(0))
        store(stack, padded_bins + k, splat(0))
    return states


@kernel("void(f4[:, ::1], i8, i8, i8, LagPhases, f4[::1])", leaf=True)
def _correlation(stack: F32, first_bin: int, bins: int, lag: int, lags: LagPhases, values: F32) -> None:
    """Compute the correlation at LANES lags from `lag` on, from the cross-spectrum `stack`.

    The value for lag `n` goes into `values[n + 1]`.
    """
    twiddles, ramps, size = lags.twiddles, lags.ramps, len(lags.twiddles) // 2
    real = imaginary = splat(0)
    phase = first_bin * lag % size
    for k in range(bins):
        a, b, cos, sin = stack[0, k], stack[1, k], twiddles[np.uint64(2 * phase)], twiddles[np.uint64(2 * phase + 1)]
        real = real + splat(a * cos - b * sin) * load(ramps, (first_bin + k) * ROW)
        imaginary = imaginary + splat(a * sin + b * cos) * load(ramps, (first_bin + k) * ROW + LANES)
        phase += lag - size * (phase + lag >= size)
    store(values, lag + 1, real - imaginary)


@kernel("i8(PeakBuffers, i8, i8, i8, Envelope, LagPhases, i8[::1])", leaf=True)
def _peaks(
    buffers: PeakBuffers, lane: int, first_bin: int, bins: int, envelope: Envelope, lags: LagPhases, out: I64
) -> int:
    """Write to `out` the lags of the high peaks in one pair's correlation, and return their number.

    The pair is number `lane` of those that were transformed together. The correlation is computed only where the
    squared envelope, in `buffers.rows`, is high.
    """
    values, lag, found = buffers.values, 0, 0
    values[:] = -np.inf
    for k in range(envelope.samples):
        if buffers.rows[(k if k < len(envelope.plan.places) else 0) * ROW + lane] > buffers.least_power[lane]:
            lag = max(lag, int((k - 0.5) * envelope.stride))
            while lag < min(lags.hop, (k + 0.5) * envelope.stride + 1):
                _correlation(buffers.stacks[lane], first_bin, bins, lag, lags, values)
                lag += LANES
    values[lags.hop + 1], least = -np.inf, np.float32(buffers.least[lane])
    for first in range(0, min(lag, lags.hop), LANES):
        for n in range(first, min(first + LANES, lags.hop) if above(load(values, first + 1), splat(least)) else first):
            if values[n + 1] > least and values[n] <= values[n + 1] > values[n + 2]:
                out[found] = n
                found += 1
    return found


@kernel(
    "UniTuple(i8, 2)"
    "(DataSpectra, Templates, TemplateSpectra, i8[:, ::1], Envelope, Levels, LagPhases, PeakBuffers, i8[:, ::1])",
    leaf=True,
)
def find_peaks(
    data: DataSpectra,
    templates: Templates,
    spectra: TemplateSpectra,
    pairs: I64,
    envelope: Envelope,
    levels: Levels,
    lags: LagPhases,
    buffers: PeakBuffers,
    out: I64,
) -> tuple[int, int]:
    """Find the peaks of the approximate correlation for `pairs`, whose rows are (template, hop).

    The peaks' templates go into the first row of `out`, and their positions in the block into the second. The kernel
    stops before `out` could overflow, and returns the number of pairs done and the number of peaks found.
    """
    size, stacks, rows, found = len(envelope.plan.places), buffers.stacks, buffers.rows, 0
    for first in range(0, len(pairs), LANES):
        if found + LANES * lags.hop > out.shape[1]:
            return first, found
        lane_pairs, bins = pairs[first : first + LANES], 0
        for lane in range(len(lane_pairs)):
            template = lane_pairs[lane, 0]
            states = _stack(data, templates, spectra, template, lane_pairs[lane, 1], buffers.sources, stacks[lane])
            traces = templates.first_trace[template + 1] - templates.first_trace[template]
            buffers.least[lane], buffers.least_power[lane] = levels_of(levels, template, traces, states)
            bins = max(bins, spectra.bins[template])
        for k in range(0, bins, LANES):
            transpose(stacks, k, buffers.stack_starts, buffers.bins, k * ROW, buffers.bin_starts)
            transpose(
                stacks, stacks.shape[2] + k, buffers.stack_starts, buffers.bins, k * ROW + LANES, buffers.bin_starts
            )
        inverse(buffers.bins, envelope.fold * ROW, -(-bins // envelope.fold), envelope.plan, rows)
        high = 0
        for k in range(min(envelope.samples, size)):
            real, imaginary = load(rows, k * ROW), load(rows, k * ROW + LANES)
            store(rows, k * ROW, real * real + imaginary * imaginary)
            high |= above(load(rows, k * ROW), load(buffers.least_power, 0))
        for lane in range(len(lane_pairs)):
            if high >> lane & 1:
                template = lane_pairs[lane, 0]
                count = _peaks(
                    buffers, lane, spectra.first_bin[template], spectra.bins[template], envelope, lags, out[1, found:]
                )
                for n in range(found, found + count):
                    out[0, n], out[1, n] = template, lane_pairs[lane, 1] * lags.hop + out[1, n]
                found += count
    return len(pairs), found
