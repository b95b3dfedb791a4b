"""How far the hash may prune a template: plant it in the site's noise, and see how far its codes stray."""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, F64, I64, U64
from detector.hashing.encoder import Encoder, unpack
from detector.templates.coding import code_lags

NCC, MEAN, LIMIT = range(3)  # The columns of `Library.repeat_distances`.
# A code sees a whole window. Beside a shorter template too much of that is beyond the correlation's say.
LEAST_SAMPLES = 3 * WINDOW_SAMPLES // 4
# Under the first, a match's codes are next to random ones. Above the second, plants stray less than real repeats do. A
# template with a threshold outside the two is planted at the second, in case its threshold is raised later.
_LEAST_NCC, _MOST_NCC = 0.5, 0.7
_REPEATS, _POOL_WINDOWS = 6, 32
# The limit lies so many deviations above the plants' mean: as measured, and as if the traces were independent.
_DEVIATIONS, _INDEPENDENT_DEVIATIONS = 3.0, 4.0


class NoisePool:
    """Some whole windows of each channel's background, at unit RMS."""

    def __init__(self, channels: int) -> None:
        self.windows = np.zeros((channels, _POOL_WINDOWS, WINDOW_SAMPLES), np.float32)
        self.counts = np.zeros(channels, np.int64)

    def add(self, noise: F32) -> None:
        """From [window, channel, sample]."""
        for channel in np.flatnonzero(self.counts < _POOL_WINDOWS).tolist():
            rms = np.sqrt(np.square(noise[:, channel], dtype=np.float64).mean(axis=1))
            whole, count = np.flatnonzero(rms > 0), self.counts[channel]
            chosen = whole[:: -(-len(whole) // (_POOL_WINDOWS - count)) or 1]
            self.windows[channel, count : count + len(chosen)] = noise[chosen, channel] / rms[chosen, None]
            self.counts[channel] += len(chosen)


def synthetic_ncc(thresholds: F64) -> F64:
    return np.where(thresholds >= _LEAST_NCC, np.minimum(thresholds, _MOST_NCC), _MOST_NCC)


class RepeatSimulator:
    def __init__(self, pool: NoisePool, hop: int, encoder: Encoder, workers: Workers) -> None:
        self._pool, self._hop, self._encoder, self._workers = pool, hop, encoder, workers

    def distances(self, waveforms: F32, channels: I64, offsets: I64, codes: U64, ncc: float, seed: int) -> F64:
        """One template's row of `Library.repeat_distances`, or NaN if it is unknown. `codes` is [trace, kind]."""
        (traces, length), kinds, hop, pool = waveforms.shape, codes.shape[1], self._hop, self._pool
        if length < LEAST_SAMPLES or pool.counts[channels].min() < _REPEATS * kinds:
            return np.full(3, np.nan)
        shifts = (2 * np.arange(_REPEATS) + 1) * hop // (2 * _REPEATS)
        # [trace, plant, kind] where the window starts in the padded template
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
