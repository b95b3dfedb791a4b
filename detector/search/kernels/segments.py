"""These kernels compute the data's spectra for the coherent pass, with one hop in each lane of a SIMD vector.

A *segment*, the samples of one channel that a hop's matches can touch, is normalised, decimated and transformed.
"""

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32
from detector.search.kernels.fft import ROW
from detector.search.kernels.lanes import (
    LANES,
    inverse_root,
    larger,
    load,
    magnitude,
    smaller,
    splat,
    store,
    to_words,
    transpose,
    zero_for_nan,
)
from detector.search.kernels.spectra import DATA_UNIT, LARGEST, LIVE, PARTLY_LIVE, DataSpectra, Transform, forward


@kernel("void(f4[::1], i8, i8, b1, f4[::1])", leaf=True)
def _slide(values: F32, count: int, width: int, largest: bool, out: F32) -> None:
    """Set vector `n` of `out` to the sum of the `width` vectors of `values` from vector `n` on.

    With `largest`, the maximum takes the place of the sum. No sum subtracts, so a large value spoils no later result.
    """
    for first in range(0, count - width + 1, width):
        total = splat(0)
        for n in range(first + width - 1, first - 1, -1):
            value = load(values, n * LANES)
            total = larger(value, total) if largest else total + value
            store(out, n * LANES, total)
        total = splat(0)
        for n in range(first + 1, min(first + width, count - width + 1)):
            value, tail = load(values, (n + width - 1) * LANES), load(out, n * LANES)
            total = larger(value, total) if largest else total + value
            store(out, n * LANES, larger(tail, total) if largest else tail + total)


@kernel("void(f4[::1], Transform, f4[:, ::1], f4[::1])", leaf=True)
def _normalise_segments(series: F32, transform: Transform, scratch: F32, extremes: F32) -> None:
    """Decimate the segments in `series[sample, lane]` and divide them by their running norm, in place.

    Gaps become zero. Each frame of a few samples gets the highest inverse norm of the windows that hold the frame. No
    window then weighs the frame less than the exact correlation does, so a small event just before or after a large one
    is not underrated. `extremes` gets each lane's lowest and highest inverse norm, which is zero for a window that is
    not live.
    """
    span, step, frame, width = transform.span, transform.step, transform.frame, transform.window_frames
    frames, each = -(-span // frame), frame // step
    sums, squares, window_sums, window_squares, norms = scratch[0], scratch[1], scratch[2], scratch[3], scratch[4]
    peak = splat(0)
    for n in range(span):
        peak = larger(magnitude(load(series, n * LANES)), peak)
    for n in range(span, frames * frame):
        store(series, n * LANES, splat(0))
    scale = inverse_root(larger(peak, splat(1e-29)))  # The squares must fit a float32, whatever the data's unit.
    scale = scale * scale
    for f in range(frames):
        total = square = splat(0)
        for m in range(f * each, (f + 1) * each):
            run = splat(0)
            for n in range(m * step, (m + 1) * step):
                value = load(series, n * LANES) * scale
                run, square = run + value, square + value * value
            total = total + run
            store(series, m * LANES, run)
        store(sums, f * LANES, total)
        store(squares, f * LANES, square)
    _slide(sums, frames, width, False, window_sums)
    _slide(squares, frames, width, False, window_squares)
    lowest, highest = splat(np.inf), splat(0)
    for f in range(width - 1):
        store(norms, f * LANES, splat(0))
        store(norms, (frames + f) * LANES, splat(0))
    for f in range(frames - width + 1):
        total, square = load(window_sums, f * LANES), load(window_squares, f * LANES)
        norm = inverse_root(larger(square - total * total * splat(1 / (width * frame)), square * splat(1e-4)))
        lowest, highest = smaller(norm, lowest), larger(norm, highest)
        store(norms, (width - 1 + f) * LANES, norm)
    store(extremes, 0, lowest)
    store(extremes, LANES, highest)
    _slide(norms, frames + width - 1, width, True, sums)
    for f in range(frames):
        for m in range(f * each, (f + 1) * each):
            store(series, m * LANES, zero_for_nan(load(series, m * LANES) * load(sums, f * LANES)))
    for m in range(frames * each, transform.size // step):
        store(series, m * LANES, splat(0))


@kernel("void(f4[:, ::1], i8, i8, i8, i8, Transform, f4[:, ::1], DataSpectra)")
def segment_spectra(
    samples: F32, lead: int, hops: int, first: int, stop: int, transform: Transform, buffers: F32, out: DataSpectra
) -> None:
    """Fill `out` with the spectra of `hops` segments of each channel from `first` up to `stop`.

    The first segment starts `lead` samples into `samples[channel]`, which must run on for LANES samples after the last
    segment's end. `buffers` is scratch, with eight rows of `2 * transform.size` vectors.
    """
    series, rows, spectrum, channels = buffers[5], buffers[6], buffers[7], len(samples)
    in_order, starts, targets = np.arange(LANES) * LANES, np.empty(LANES, np.int64), np.empty(LANES, np.int64)
    extremes, stop_bin = np.empty(ROW, np.float32), min(out.first_bin + out.bins, len(transform.plan.places))
    unit, most, least = splat(DATA_UNIT / (2 * transform.size) ** 0.5), splat(LARGEST), splat(-LARGEST)
    for channel in range(first, stop):
        for hop in range(0, hops, LANES):
            for lane in range(LANES):  # Spare lanes repeat the last hop.
                starts[lane] = channel * samples.shape[1] + lead + min(hop + lane, hops - 1) * transform.hop
                targets[lane] = ((hop + lane) * channels + channel) * out.bins
            for n in range(0, transform.span, LANES):
                transpose(samples, n, starts, series, n * LANES, in_order)
            _normalise_segments(series, transform, buffers, extremes)
            for lane in range(LANES):
                state = LIVE if extremes[lane] > 0 else PARTLY_LIVE if extremes[LANES + lane] > 0 else 0
                out.state[channel, hop + lane] = state
            forward(series, transform, rows, spectrum)
            for k in range(out.first_bin, stop_bin):
                real = larger(smaller(load(spectrum, k * ROW) * unit, most), least)
                words = to_words(real, larger(smaller(load(spectrum, k * ROW + LANES) * unit, most), least))
                store(rows, (k - out.first_bin) * LANES, words)
                if len(out.by_hop):
                    store(out.by_hop, channel * out.by_hop.shape[1] + (k - out.first_bin) * out.hops + hop, words)
            for k in range(0, out.bins, LANES):
                transpose(rows, k * LANES, in_order, out.by_bin, k, targets)
