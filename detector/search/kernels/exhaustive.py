"""These kernels correlate by FFT, channel by channel, with one template in each of a SIMD vector's sixteen lanes."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import C64, F32, I64
from detector.search.kernels.fft import ROW, FftPlan, inverse
from detector.search.kernels.lanes import LANES, above, load, splat, store, transpose
from detector.search.kernels.templates import Templates, copy_waveform


@record("c8[:, :, ::1]", "f4[:, ::1]", "i8", "f4[:, ::1]", "f4[:, ::1]")
class BlockSpectra(NamedTuple):
    """This record holds the spectra of a block's channels, each cut into overlapping stretches for correlation by FFT.

    Two stretches share a transform, as its real and its imaginary part.
    """

    spectra: C64  # The axes are channel, pair of stretches, and bin.
    errors: F32  # For each channel and pair of stretches, this is the most that rounding can add to a product.
    step: int  # Each stretch starts this many samples after the one before.
    inverse_norms: F32  # The axes are channel and position.
    live: F32  # For each channel and position, this is 1 if the window is live and 0 otherwise.


@record("FftPlan", "f4[::1]", "f4[::1]", "f4[::1]", "f4[:, ::1]", "i8")
class CorrelationBuffers(NamedTuple):
    """This record holds the scratch arrays with which one thread correlates sixteen templates by FFT."""

    plan: FftPlan
    conjugates: F32  # These rows hold the complex conjugates of the templates' spectra.
    bins: F32  # These rows hold the input of a transform.
    rows: F32  # These rows hold the output of a transform.
    sums: F32  # `sums[lane, lead + position]` adds up the live traces' correlations, each less the threshold.
    lead: int  # This is the longest moveout, in samples.


@kernel("void(Templates, i8[::1], CorrelationBuffers)")
def _conjugates(templates: Templates, traces: I64, buffers: CorrelationBuffers) -> None:
    """Fill `buffers.conjugates` with the conjugate spectra of sixteen `traces`, one in each lane of a SIMD vector.

    The trace -1 marks an unused lane. The unscaled inverse FFT is used, which conjugates a real waveform's spectrum.
    """
    bins, waveform = buffers.bins, np.empty(templates.length, np.float32)
    bins[: len(waveform) * ROW] = 0
    for lane in np.flatnonzero(traces >= 0):
        copy_waveform(templates, traces[lane], waveform)
        for n in range(len(waveform)):
            bins[n * ROW + lane] = waveform[n]
    inverse(bins, ROW, len(waveform), buffers.plan, buffers.conjugates)


@kernel("void(BlockSpectra, Templates, i8[::1], i8[::1], f4[::1], i8[::1], CorrelationBuffers)")
def sum_correlations(
    data: BlockSpectra,
    templates: Templates,
    channels: I64,
    slots: I64,
    thresholds: F32,
    chosen: I64,
    buffers: CorrelationBuffers,
) -> None:
    """Fill `buffers.sums` with an upper bound on how far each `chosen` template's correlations exceed its threshold.

    The bound includes the FFT's rounding error. `channels[slot]` and `slots[trace]` come from the library's `Slots`,
    which number each channel's windows. `thresholds` has one value for each template of the library.
    """
    plan, conjugates, bins, rows, sums, lead = buffers
    spectra, errors, step, inverse_norms, live = data
    sums[:] = 0
    in_order = np.arange(LANES) * ROW
    table, targets, least = np.full((len(channels), LANES), -1), np.empty(LANES, np.int64), thresholds[chosen]
    for lane, template in enumerate(chosen):
        for trace in range(templates.first_trace[template], templates.first_trace[template + 1]):
            table[slots[trace], lane] = trace
    for slot, channel in enumerate(channels):
        traces = table[slot]
        if traces.max() < 0 or not live[channel].any():
            continue
        _conjugates(templates, traces, buffers)
        for lane in range(LANES):
            targets[lane] = lane * sums.shape[1] + lead - templates.offset[traces[lane]] if traces[lane] >= 0 else -1
        for pair in range(spectra.shape[1]):
            if errors[channel, pair] == 0:
                continue
            for k in range(len(plan.places)):
                a, b = splat(spectra[channel, pair, k].real), splat(spectra[channel, pair, k].imag)
                c, d = load(conjugates, k * ROW), load(conjugates, k * ROW + LANES)
                store(bins, k * ROW, a * c - b * d)
                store(bins, k * ROW + LANES, a * d + b * c)
            inverse(bins, ROW, len(plan.places), plan, rows)
            error = splat(errors[channel, pair])
            for n in range(0, step, LANES):
                for part in range(2):
                    square, at = n * ROW + part * LANES, (2 * pair + part) * step + n
                    transpose(rows, square, in_order, rows, square, in_order)
                    here = channel * inverse_norms.shape[1] + at
                    norm, is_live = load(inverse_norms, here), load(live, here)
                    for lane in range(LANES):
                        if targets[lane] >= 0:
                            bound = (load(rows, square + lane * ROW) + error) * norm - is_live * splat(least[lane])
                            store(sums, targets[lane] + at, load(sums, targets[lane] + at) + bound)


@kernel("i8[:, ::1](CorrelationBuffers, f4[:, ::1], Templates, i8[::1], i8, i8)")
def passing_spans(
    buffers: CorrelationBuffers,
    inverse_norms: F32,
    templates: Templates,
    chosen: I64,
    positions: int,
    min_channels: int,
) -> I64:
    """Return rows of (template, start, stop) for the runs of positions at which a `chosen` template may match.

    At such a position `buffers.sums` is positive and at least `min_channels` traces are live. Only the first
    `positions` positions are looked at.
    """
    spans, found, sums, bounds = np.empty((64, 3), np.int64), 0, buffers.sums, templates.first_trace
    for lane, template in enumerate(chosen):
        for first in range(0, positions, LANES):
            high = above(load(sums, lane * sums.shape[1] + buffers.lead + first), splat(0))
            for position in range(first, min(first + LANES, positions) if high else first):
                live = 0
                for trace in range(bounds[template], bounds[template + 1] if high >> (position - first) & 1 else 0):
                    live += inverse_norms[templates.channel[trace], position + templates.offset[trace]] > 0
                if live < min_channels:
                    continue
                if not (found and spans[found - 1, 0] == template and spans[found - 1, 2] == position):
                    if found == len(spans):
                        spans = np.concatenate((spans, spans))
                    spans[found, 0], spans[found, 1] = template, position
                    found += 1
                spans[found - 1, 2] = position + 1
    return spans[:found].copy()
