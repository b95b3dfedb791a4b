"""The matched filter: every template at every position."""

import numpy as np
import scipy.fft

from detector.arrays import F32, I64
from detector.config import Config
from detector.engine.block import Block, Spans
from detector.engine.geometry import Geometry
from detector.jit import kernel
from detector.library.library import Library
from detector.workers import Workers

_LONGEST_TRANSFORM = 8192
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
    detection = config.detection

    def nominate(template: int) -> I64:
        traces = slice(*library.first_trace[template : template + 2])
        sums, live = np.zeros(positions, np.float32), np.zeros(positions, np.float32)
        conjugates = scipy.fft.rfft(library.waveform[traces], size).conj()
        for conjugate, channel, offset in zip(conjugates, library.channel[traces], library.offset[traces], strict=True):
            products = scipy.fft.irfft(spectra[channel] * conjugate, size, overwrite_x=True)
            _add(products, errors[channel], step, block.weights[channel], offset, sums, live)
        passed = (sums >= (detection.threshold - _SLACK) * live) & (live >= detection.min_channels)
        edges = np.flatnonzero(np.diff(passed, prepend=False, append=False)).reshape(-1, 2)
        return np.column_stack([np.full(len(edges), template), edges])

    found = np.concatenate(workers.map(lambda one: nominate(one.start), len(library.ids), 1))
    return Spans(*np.ascontiguousarray(found.T))


@kernel("void(f4[:, ::1], f4[::1], i8, f4[::1], i8, f4[::1], f4[::1])")
def _add(products: F32, errors: F32, step: int, weights: F32, offset: int, sums: F32, live: F32) -> None:
    """Add one channel's upper bound. `products[part, k]` belongs to the window at `part * step + k`."""
    for part in range(len(products)):
        first, stop = max(part * step, offset), min((part + 1) * step, offset + len(sums))
        values, scales, error = products[part, first - part * step :], weights[first:], errors[part]
        total, count = sums[first - offset :], live[first - offset :]
        for n in range(stop - first):
            total[n] += (values[n] + error) * scales[n]
            count[n] += np.float32(scales[n] > 0)
