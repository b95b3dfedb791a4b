"""Coloured noise whose level and colour drift, with bursts at single sensors."""

import numpy as np
import scipy.signal

from detector.core.datatypes.arrays import F32
from detector.simulation.setting import Setting

CHUNK_SAMPLES = 2**15
_DRIFT = 0.25  # The standard deviation of a level's logarithm.
_MEMORY = 0.8  # The share of a level's logarithm that is left after a chunk.
_BURSTS_A_CHUNK = 0.1  # On each channel.


class Noise:
    """A low and a high part, each with a level for the network and one for each sensor. Usual RMS in the band: 1."""

    def __init__(self, setting: Setting, channels: int, rng: np.random.Generator) -> None:
        self._rng, self._channels = rng, channels
        low, high = setting.band
        filters = [scipy.signal.butter(2, corner, fs=setting.rate, output="sos") for corner in (1.5 * low, 1.5 * high)]
        frequencies = np.linspace(low, high, 200)
        powers = [np.mean(abs(scipy.signal.sosfreqz(one, frequencies, fs=setting.rate)[1]) ** 2) for one in filters]
        self._gains = np.sqrt(np.array([0.3, 0.7]) / (np.array(powers) * 2 * (high - low) / setting.rate))
        self._filters = [one.astype(np.float32) for one in filters]
        self._states = np.zeros((2, 1, channels, 2), np.float32)
        self._levels = self._disturbance()

    def chunk(self) -> F32:
        """The next [channel, CHUNK_SAMPLES]."""
        rng, total = self._rng, np.zeros((self._channels, CHUNK_SAMPLES), np.float32)
        before, self._levels = self._levels, _MEMORY * self._levels + np.sqrt(1 - _MEMORY**2) * self._disturbance()
        ramp = np.arange(CHUNK_SAMPLES, dtype=np.float32) / CHUNK_SAMPLES
        for part, sections in enumerate(self._filters):
            first, last = ((self._gains[part] * np.exp(at[part])).astype(np.float32) for at in (before, self._levels))
            white = rng.standard_normal(total.shape, np.float32) * (first + (last - first) * ramp)
            for _ in range(rng.poisson(_BURSTS_A_CHUNK * self._channels / 2)):
                burst = white[rng.integers(self._channels), rng.integers(CHUNK_SAMPLES) :][: rng.integers(100, 2000)]
                burst *= 1 + rng.lognormal(1, 0.7) * np.exp(-np.linspace(0, 5, len(burst)))
            coloured, self._states[part] = scipy.signal.sosfilt(sections, white, zi=self._states[part])
            total += coloured
        return total

    def _disturbance(self) -> F32:
        shared, own = self._rng.standard_normal((2, 1, 1)), self._rng.standard_normal((2, self._channels, 1))
        return np.asarray(_DRIFT * (shared + own) / np.sqrt(2), np.float32)
