"""This module measures the Hamming distance beyond which the hash may safely rule out a match of a template.

A *synthetic repeat* is the template added to the site's noise at a chosen correlation. A few are encoded, and their
distances from the template's codes show how far away a real repeat's codes may lie.
"""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, F64, I64, U64
from detector.hashing.encoder import Encoder, unpack
from detector.templates.coding import code_lags

NCC, MEAN, LIMIT = range(3)  # These are the columns of `Library.repeat_distances`.
# A code depends on a whole data window. With a shorter template than this, too much of that window has no part in the
# correlation.
LEAST_SAMPLES = 3 * WINDOW_SAMPLES // 4
# Below the first correlation, a match's codes are nearly random. Above the second, synthetic repeats lie closer to the
# template than real repeats do. A template whose threshold is outside the two gets its repeats at the second, in case
# the threshold is raised later.
_LEAST_NCC, _MOST_NCC = 0.5, 0.7
_REPEATS, _POOL_WINDOWS = 6, 32
# The limit lies this many standard deviations above the repeats' mean distance. The first number applies to the
# measured deviation, and the second to the deviation that independent traces would give. The larger margin counts.
_DEVIATIONS, _INDEPENDENT_DEVIATIONS = 3.0, 4.0


class NoisePool:
    """A noise pool keeps some gapless windows of each channel's noise, scaled to unit RMS, for synthetic repeats."""

    def __init__(self, channels: int) -> None:
        self.windows = np.zeros((channels, _POOL_WINDOWS, WINDOW_SAMPLES), np.float32)
        self.counts = np.zeros(channels, np.int64)

    def add(self, noise: F32) -> None:
        """Fill up the pool from `noise`, which is arranged by window, channel and sample."""
        for channel in np.flatnonzero(self.counts < _POOL_WINDOWS).tolist():
            rms = np.sqrt(np.square(noise[:, channel], dtype=np.float64).mean(axis=1))
            whole, count = np.flatnonzero(rms > 0), self.counts[channel]
            chosen = whole[:: -(-len(whole) // (_POOL_WINDOWS - count)) or 1]
            self.windows[channel, count : count + len(chosen)] = noise[chosen, channel] / rms[chosen, None]
            self.counts[channel] += len(chosen)


def synthetic_ncc(thresholds: F64) -> F64:
    """Return the correlation at which each template's synthetic repeats are made, given the template's threshold."""
    return np.where(thresholds >= _LEAST_NCC, np.minimum(thresholds, _MOST_NCC), _MOST_NCC)


class RepeatSimulator:
    """A repeat simulator adds a template to windows of noise, and measures how far that moves the codes."""

    def __init__(self, pool: NoisePool, hop: int, encoder: Encoder, workers: Workers) -> None:
        self._pool, self._hop, self._encoder, self._workers = pool, hop, encoder, workers

    def distances(self, waveforms: F32, channels: I64, offsets: I64, codes: U64, ncc: float, seed: int) -> F64:
        """Return one template's row of `Library.repeat_distances`: `ncc`, the repeats' mean distance, and the limit.

        Distances are in bits, summed over `codes`, which is arranged by trace and kind of code. `seed` chooses the
        noise. The row is NaN if the template is too short, or if one of its channels has too little noise.
        """
        (traces, length), kinds, hop, pool = waveforms.shape, codes.shape[1], self._hop, self._pool
        if length < LEAST_SAMPLES or pool.counts[channels].min() < _REPEATS * kinds:
            return np.full(3, np.nan)
        shifts = (2 * np.arange(_REPEATS) + 1) * hop // (2 * _REPEATS)
        # These are the starts of the data windows within the padded template, by trace, repeat and kind of code.
        firsts = (
            (2 * hop + code_lags(offsets, hop) * hop - offsets)[:, None, None]
            - shifts[:, None]
            + hop * np.arange(kinds)
        )
        signal = waveforms * np.float32(ncc * (length / (1 - ncc**2)) ** 0.5)
        padded = np.pad(signal, ((0, 0), (2 * hop, 2 * hop + WINDOW_SAMPLES - length)))
        windows = np.lib.stride_tricks.sliding_window_view(padded, WINDOW_SAMPLES, axis=1)[
            np.arange(traces)[:, None, None], firsts
        ]
        picks = seed % _POOL_WINDOWS + np.arange(_REPEATS * kinds).reshape(_REPEATS, kinds)
        windows += pool.windows[channels[:, None, None], picks % pool.counts[channels, None, None]]
        found = unpack(self._encoder.encode(windows, self._workers)[0] ^ codes[:, None]).sum(
            axis=(2, 3), dtype=np.float64
        )
        sums, independent = found.sum(axis=0), found.var(axis=1, ddof=1).sum() ** 0.5
        margin = max(_DEVIATIONS * sums.std(ddof=1), _INDEPENDENT_DEVIATIONS * independent)
        return np.array([ncc, sums.mean(), sums.mean() + margin])
