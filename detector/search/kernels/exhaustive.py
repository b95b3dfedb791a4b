"""Correlation by FFT, channel by channel. Sixteen templates share the lanes."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel, record
from detector.core.datatypes.arrays import C64, F32, I64
from detector.search.kernels.fft import ROW, Plan, inverse
from detector.search.kernels.lanes import LANES, above, load, splat, store, transpose
from detector.search.kernels.templates import Templates, copy_waveform


@record("c8[:, :, ::1]", "f4[:, ::1]", "i8", "f4[:, ::1]", "f4[:, ::1]")
class Stretches(NamedTuple):
    """A block's channels. Two stretches share a transform, as its real and its imaginary part."""

    spectra: C64  # [channel, two stretches, bin]
    errors: F32  # [channel, two stretches] the most that rounding can add to a product
    step: int  # From one stretch to the next.
    inverse_norms: F32  # [channel, position]
    live: F32  # [channel, position] 1 or 0


@record("Plan", "f4[::1]", "f4[::1]", "f4[::1]", "f4[:, ::1]", "i8")
class Work(NamedTuple):
    plan: Plan
    conjugates: F32  # Rows of the templates' spectra.
    bins: F32  # Rows of what is to be transformed,
    rows: F32  # and of the result.
    sums: F32  # [lane, lead + position] of the live traces' correlations, each less the threshold
    lead: int  # The longest moveout.


@kernel("void(Templates, i8[::1], Work)")
def _conjugates(templates: Templates, traces: I64, work: Work) -> None:
    """Of each lane's trace, or -1. The inverse transform of a real waveform is the conjugate of its spectrum."""
    bins, waveform = work.bins, np.empty(templates.length, np.float32)
    bins[: len(waveform) * ROW] = 0
    for lane in np.flatnonzero(traces >= 0):
        copy_waveform(templates, traces[lane], waveform)
        for n in range(len(waveform)):
            bins[n * ROW + lane] = waveform[n]
    inverse(bins, ROW, len(waveform), work.plan, work.conjugates)


@kernel("void(Stretches, Templates, i8[::1], i8[::1], f4[::1], i8[::1], Work)")
def sum_up(
    data: Stretches, templates: Templates, channels: I64, slots: I64, thresholds: F32, some: I64, work: Work
) -> None:
    """Fill `work.sums` for `some` templates, with the error bound added.

    `channels[slot]` and `slots[trace]` are the library's `Slots`, and `thresholds` is by template.
    """
    plan, conjugates, bins, rows, sums, lead = work
    spectra, errors, step, inverse_norms, live = data
    sums[:] = 0
    in_order = np.arange(LANES) * ROW
    table, targets, least = np.full((len(channels), LANES), -1), np.empty(LANES, np.int64), thresholds[some]
    for lane, template in enumerate(some):
        for trace in range(templates.first_trace[template], templates.first_trace[template + 1]):
            table[slots[trace], lane] = trace
    for slot, channel in enumerate(channels):
        traces = table[slot]
        if traces.max() < 0 or not live[channel].any():
            continue
        _conjugates(templates, traces, work)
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


@kernel("i8[:, ::1](Work, f4[:, ::1], Templates, i8[::1], i8, i8)")
def passing_spans(
    work: Work, inverse_norms: F32, templates: Templates, some: I64, positions: int, min_channels: int
) -> I64:
    """Rows of (template, start, stop) where `work.sums` of `some` templates is positive, in the first `positions`."""
    spans, found, sums, bounds = np.empty((64, 3), np.int64), 0, work.sums, templates.first_trace
    for lane, template in enumerate(some):
        for first in range(0, positions, LANES):
            high = above(load(sums, lane * sums.shape[1] + work.lead + first), splat(0))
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
