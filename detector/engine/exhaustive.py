"""The matched filter: every template at every position."""

import numpy as np
import scipy.fft

from detector.arrays import C64, F32, I64
from detector.config import Config
from detector.engine.block import Block, Spans
from detector.engine.geometry import Geometry
from detector.jit import kernel
from detector.library.library import Library
from detector.workers import Workers

_LONGEST_TRANSFORM = 4096
_CALL_SAMPLES = 2**17  # In one inverse FFT call: enough to be worth the call, and few enough for the cache.
# Bounds a float32 FFT correlation's error at any lag, as a share of the norm of all that was transformed.
_FFT_ERROR = 2e-6
_SLACK = 1e-4  # For the rounding of the sum over channels, and of the exact correlation itself.


def exhaustive_spans(block: Block, library: Library, config: Config, geometry: Geometry, workers: Workers) -> Spans:
    """All positions that can reach the threshold.

    Correlation by FFT is fast, but beside a large event its rounding error can exceed the noise's correlation. So
    it only nominates: whatever its value plus its error bound puts over the threshold goes to the exact stage.
    """
    positions, length = block.hops * geometry.hop, geometry.length
    lags = positions + geometry.most_offset
    parts = -(-lags // (_LONGEST_TRANSFORM - length + 1))
    size = scipy.fft.next_fast_len(-(-lags // parts) + length - 1, real=True)
    step = size - length + 1
    padded = np.zeros((len(block.samples), parts * step + length - 1), np.float32)
    padded[:, : lags + length - 1] = block.samples[:, : lags + length - 1]
    stretches = np.lib.stride_tricks.sliding_window_view(padded, size, axis=1)[:, ::step]
    spectra = scipy.fft.rfft(stretches)
    errors = (_FFT_ERROR * np.linalg.norm(stretches.astype(np.float64), axis=2)).astype(np.float32)
    detection, together = config.detection, max(1, _CALL_SAMPLES // (parts * size))

    def nominate(template: int) -> I64:
        traces = slice(*library.first_trace[template : template + 2])
        sums, live = np.zeros(positions, np.float32), np.zeros(positions, np.float32)
        conjugates = scipy.fft.rfft(library.waveform[traces], size).conj()
        channels, offsets = library.channel[traces], library.offset[traces]
        for first in range(0, len(channels), together):
            some = slice(first, first + together)
            products = scipy.fft.irfft(_multiply(spectra, channels[some], conjugates[some]), size, overwrite_x=True)
            _add(products, errors, step, block.weights, channels[some], offsets[some], sums, live)
        passed = (sums >= (detection.threshold - _SLACK) * live) & (live >= detection.min_channels)
        edges = np.flatnonzero(np.diff(passed, prepend=False, append=False)).reshape(-1, 2)
        return np.column_stack([np.full(len(edges), template), edges])

    return Spans.of_rows(workers.map(lambda one: nominate(one.start), len(library.ids), 1))


@kernel("c8[:, :, ::1](c8[:, :, ::1], i8[::1], c8[:, ::1])")
def _multiply(spectra: C64, channels: I64, conjugates: C64) -> C64:
    products = np.empty((len(channels), *spectra.shape[1:]), np.complex64)
    for trace in range(len(channels)):
        for part in range(spectra.shape[1]):
            data, template, out = spectra[channels[trace], part], conjugates[trace], products[trace, part]
            for k in range(len(out)):
                out[k] = data[k] * template[k]
    return products


@kernel("void(f4[:, :, ::1], f4[:, ::1], i8, f4[:, ::1], i8[::1], i8[::1], f4[::1], f4[::1])")
def _add(
    products: F32, errors: F32, step: int, weights: F32, channels: I64, offsets: I64, sums: F32, live: F32
) -> None:
    """Add each trace's upper bound. `products[trace, part, k]` belongs to the window at `part * step + k`."""
    for trace in range(len(products)):
        channel, offset = channels[trace], offsets[trace]
        for part in range(products.shape[1]):
            first, stop = max(part * step, offset), min((part + 1) * step, offset + len(sums))
            values, scales = products[trace, part, first - part * step :], weights[channel, first:]
            total, count, error = sums[first - offset :], live[first - offset :], errors[channel, part]
            for n in range(stop - first):
                total[n] += (values[n] + error) * scales[n]
                count[n] += np.float32(scales[n] > 0)
