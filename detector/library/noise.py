"""How high each template correlates with the site's noise."""

import numpy as np

from detector.arrays import F32, F64, I64
from detector.config import WINDOW_SAMPLES

_TURNS = 2  # Each window serves this often, turned by a share of its length.
_LEAST_WINDOWS = 32
_CHUNK_TEMPLATES = 1024


def noise_mads(waveforms: F32, first_trace: I64, channels: I64, offsets: I64, noise: F32) -> F64:
    """[template] the median of |ncc| over `noise[window, channel, sample]`, scaled to all channels being live.

    A moveout wraps around within the window. That keeps what the channels' noise has in common.
    """
    length = waveforms.shape[1]
    with np.errstate(invalid="ignore", divide="ignore"):
        level = np.sqrt(np.square(noise, dtype=np.float64).mean(axis=2, keepdims=True) * length)
        scaled = np.nan_to_num(noise / level, posinf=0, neginf=0).astype(np.float32).swapaxes(0, 1)
    scaled = np.concatenate([np.roll(scaled, turn * WINDOW_SAMPLES // _TURNS, axis=2) for turn in range(_TURNS)], 1)
    live, mads = np.asarray(scaled.any(axis=2)), []
    for first in range(0, len(first_trace) - 1, _CHUNK_TEMPLATES):
        bounds = first_trace[first : first + _CHUNK_TEMPLATES + 1]
        owners, traces = np.repeat(np.arange(len(bounds) - 1), np.diff(bounds)), np.arange(bounds[0], bounds[-1])
        sums, counts = np.zeros((2, len(bounds) - 1, scaled.shape[1]), np.float32)
        for channel in np.unique(channels[traces]):
            own = traces[channels[traces] == channel]
            placed = np.zeros((len(own), WINDOW_SAMPLES), np.float32)
            np.put_along_axis(placed, (offsets[own, None] + np.arange(length)) % WINDOW_SAMPLES, waveforms[own], axis=1)
            sums[owners[own - bounds[0]]] += placed @ scaled[channel].T
            counts[owners[own - bounds[0]]] += live[channel]
        for total, count, size in zip(sums, counts, np.diff(bounds), strict=True):
            values = abs(total[count > 0]) / np.sqrt(count[count > 0] * size)
            mads.append(float(np.median(values)) if len(values) >= _TURNS * _LEAST_WINDOWS else np.nan)
    return np.round(mads, 4)  # A product's last bits depend on the size of the matrix.
