"""The coherent pass over single pairs, with bins in the lanes, and the peaks of their correlation.

This alone decides what the exact stage gets. So a hop's result does not depend on whether it came alone, as in the
daemon, or in a block.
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
class Lags(NamedTuple):
    """For the correlation itself, at LANES lags in a row."""

    hop: int
    twiddles: F32  # Of the segments' transform.
    ramps: F32  # [bin, real or imaginary, lane] the phase of each bin at the lags 0 to LANES - 1


@record("f4[:, :, ::1]", "i8[::1]", "f4[::1]", "i8[::1]", "f4[::1]", "i8[::1]", "f8[::1]", "f4[::1]", "f4[::1]")
class Batch(NamedTuple):
    """Room for the LANES pairs that share an envelope's transform."""

    stacks: F32  # [pair, real or imaginary, bin] the sums over the traces
    stack_starts: I64  # [pair] in the flat `stacks`
    bins: F32  # The same with pairs in the lanes: a row a bin.
    bin_starts: I64  # [LANES] of so many rows
    rows: F32  # Of the transform.
    sources: I64  # [trace] where in `DataSpectra.by_bin` a pair's trace begins
    least: F64  # [pair] what the correlation must reach
    least_power: F32  # [pair] what the envelope's square must
    values: F32  # One pair's correlation, from the lag -1 on.

    @classmethod
    def of(cls, envelope: Envelope, hop: int) -> "Batch":
        size = len(envelope.plan.places)
        room = -(-size * envelope.fold // LANES) * LANES + LANES
        return cls(
            aligned(ROW * room).reshape(LANES, 2, room),
            np.arange(LANES) * 2 * room,
            aligned(room * ROW),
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
    """Fill one pair's `stack`, as in `Batch`. Returns the sum of its segments' states."""
    first, bins, room, states = templates.first_trace[template], spectra.bins[template], stack.shape[1], 0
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
        store(stack, room + k, to_floats(imaginary))
    for k in range(bins, room - LANES, LANES):
        store(stack, k, splat(0))
        store(stack, room + k, splat(0))
    return states


@kernel("void(f4[:, ::1], i8, i8, i8, Lags, f4[::1])", leaf=True)
def _correlation(stack: F32, first_bin: int, bins: int, lag: int, lags: Lags, values: F32) -> None:
    """Set `values`, as in `Batch`, at this `lag` and the LANES - 1 after it."""
    twiddles, ramps, size = lags.twiddles, lags.ramps, len(lags.twiddles) // 2
    real = imaginary = splat(0)
    phase = first_bin * lag % size
    for k in range(bins):
        a, b, cos, sin = stack[0, k], stack[1, k], twiddles[np.uint64(2 * phase)], twiddles[np.uint64(2 * phase + 1)]
        real = real + splat(a * cos - b * sin) * load(ramps, (first_bin + k) * ROW)
        imaginary = imaginary + splat(a * sin + b * cos) * load(ramps, (first_bin + k) * ROW + LANES)
        phase += lag - size * (phase + lag >= size)
    store(values, lag + 1, real - imaginary)


@kernel("i8(Batch, i8, i8, i8, Envelope, Lags, i8[::1])", leaf=True)
def _peaks(batch: Batch, lane: int, first_bin: int, bins: int, envelope: Envelope, lags: Lags, out: I64) -> int:
    """Write the lags at which one pair's correlation peaks high enough to `out`, and return their number.

    The correlation is computed only where the envelope's power, in `batch.rows`, is high.
    """
    values, lag, found = batch.values, 0, 0
    values[:] = -np.inf
    for k in range(envelope.samples):
        if batch.rows[(k if k < len(envelope.plan.places) else 0) * ROW + lane] > batch.least_power[lane]:
            lag = max(lag, int((k - 0.5) * envelope.stride))
            while lag < min(lags.hop, (k + 0.5) * envelope.stride + 1):
                _correlation(batch.stacks[lane], first_bin, bins, lag, lags, values)
                lag += LANES
    values[lags.hop + 1], least = -np.inf, np.float32(batch.least[lane])
    for first in range(0, min(lag, lags.hop), LANES):
        for n in range(first, min(first + LANES, lags.hop) if above(load(values, first + 1), splat(least)) else first):
            if values[n + 1] > least and values[n] <= values[n + 1] > values[n + 2]:
                out[found] = n
                found += 1
    return found


@kernel(
    "UniTuple(i8, 2)(DataSpectra, Templates, TemplateSpectra, i8[:, ::1], Envelope, Levels, Lags, Batch, i8[:, ::1])",
    leaf=True,
)
def find_peaks(
    data: DataSpectra,
    templates: Templates,
    spectra: TemplateSpectra,
    pairs: I64,
    envelope: Envelope,
    levels: Levels,
    lags: Lags,
    batch: Batch,
    out: I64,
) -> tuple[int, int]:
    """Write the templates and the positions of the peaks of these (template, hop) `pairs` to the two rows of `out`.

    It stops before `out` could overflow, and returns how many pairs it has done and how many peaks it has found.
    """
    size, stacks, rows, found = len(envelope.plan.places), batch.stacks, batch.rows, 0
    for first in range(0, len(pairs), LANES):
        if found + LANES * lags.hop > out.shape[1]:
            return first, found
        own, bins = pairs[first : first + LANES], 0
        for lane in range(len(own)):
            template = own[lane, 0]
            states = _stack(data, templates, spectra, template, own[lane, 1], batch.sources, stacks[lane])
            traces = templates.first_trace[template + 1] - templates.first_trace[template]
            batch.least[lane], batch.least_power[lane] = levels_of(levels, template, traces, states)
            bins = max(bins, spectra.bins[template])
        for k in range(0, bins, LANES):
            transpose(stacks, k, batch.stack_starts, batch.bins, k * ROW, batch.bin_starts)
            transpose(stacks, stacks.shape[2] + k, batch.stack_starts, batch.bins, k * ROW + LANES, batch.bin_starts)
        inverse(batch.bins, envelope.fold * ROW, -(-bins // envelope.fold), envelope.plan, rows)
        high = 0
        for k in range(min(envelope.samples, size)):
            real, imaginary = load(rows, k * ROW), load(rows, k * ROW + LANES)
            store(rows, k * ROW, real * real + imaginary * imaginary)
            high |= above(load(rows, k * ROW), load(batch.least_power, 0))
        for lane in range(len(own)):
            if high >> lane & 1:
                template = own[lane, 0]
                count = _peaks(
                    batch, lane, spectra.first_bin[template], spectra.bins[template], envelope, lags, out[1, found:]
                )
                for n in range(found, found + count):
                    out[0, n], out[1, n] = template, own[lane, 1] * lags.hop + out[1, n]
                found += count
    return len(pairs), found
