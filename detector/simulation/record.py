"""This module adds simulated sources to simulated noise, and so makes a continuous record a chunk at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.signal

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid
from detector.simulation.medium import RESPONSE_SAMPLES, Medium
from detector.simulation.seismicity import Seismicity, Source
from detector.simulation.setting import Setting

NOISE_COUNTS = 12.0
CHUNK_SAMPLES = 2**15
_DRIFT = 0.25  # This is the standard deviation of the logarithm of a noise level.
_MEMORY = 0.8  # This share of the logarithm of a noise level is left after a chunk.
_BURSTS_A_CHUNK = 0.1  # Each channel has this many bursts of noise in a chunk, on average.


class Noise:
    """Noise generates coloured noise whose level and colour drift, with bursts at single sensors.

    The noise has a low-frequency part and a broader part. Each part has a level for the network and a level for each
    sensor. The usual RMS within the band is 1.
    """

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
        """Return the next CHUNK_SAMPLES samples of noise, with a row for each channel."""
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
        """Return random logarithms of the levels by part and channel. The network shares half their variance."""
        shared, separate = self._rng.standard_normal((2, 1, 1)), self._rng.standard_normal((2, self._channels, 1))
        return np.asarray(_DRIFT * (shared + separate) / np.sqrt(2), np.float32)


class SimulatedSite:
    """A simulated site holds the sensors, the rock and the active fault patches that one seed's records share."""

    def __init__(self, setting: Setting, channels: int, rng: np.random.Generator) -> None:
        self.setting = setting
        self.channels = [setting.channel.format(number + 1) for number in range(channels)]
        self.sensors = setting.place_sensors(channels, rng)
        self.medium = Medium(setting, self.sensors, np.array(setting.zone_centre), rng)
        self._populate(rng)

    def _populate(self, rng: np.random.Generator) -> None:
        """Draw the active patches, and set the gain at which an event of size 1 is as strong as the noise."""
        self.seismicity = Seismicity(self.setting, rng)
        band = scipy.signal.butter(4, self.setting.band, "bandpass", fs=self.setting.rate, output="sos")
        levels = [
            scipy.signal.sosfilt(band, self.waves(source)[1])[:, :WINDOW_SAMPLES].std(axis=1) / source.size
            for source in self.seismicity.catalogued(32, 0, rng)
        ]
        self._gain = np.float32(1 / np.median(levels))

    def config(self) -> str:
        """Return the text of a configuration file that suits the site."""
        return self.setting.config(len(self.channels))

    def waves(self, source: Source) -> tuple[I64, F32]:
        """Return the numbers of the channels that a source reaches, and its waveforms by channel and sample."""
        return np.arange(len(self.channels)), self.medium.waves(source)

    def picks(self, source: Source) -> Iterator[tuple[str, str, float]]:
        """Return the (channel, phase, travel time in seconds) that a catalogue would list. Only a region has picks."""
        return iter(())

    def record(
        self,
        start_ns: int,
        samples: int,
        sources: Iterator[Source],
        rng: np.random.Generator,
        on_source: Callable[[Source], object],
    ) -> Iterator[Packet]:
        """Yield a continuous record of the sources and of noise, as packets of counts.

        `sources` must come in time order. `on_source` is called with each source that lies within the record.
        """
        noise, grid = Noise(self.setting, len(self.channels), rng), Grid(self.setting.rate)
        signal = np.zeros((len(self.channels), CHUNK_SAMPLES + RESPONSE_SAMPLES), np.float32)
        source = next(sources, None)
        for first in range(0, samples, CHUNK_SAMPLES):
            size = min(CHUNK_SAMPLES, samples - first)
            while source and source.sample < first + size:
                (channels, waves), at = self.waves(source), int(source.sample) - first
                signal[channels, at : at + RESPONSE_SAMPLES] += self._gain * waves
                on_source(source)
                source = next(sources, None)
            counts = np.rint((signal[:, :size] + noise.chunk()[:, :size]) * NOISE_COUNTS).astype(np.int32)
            for channel, trace in zip(self.channels, counts, strict=True):
                yield Packet(channel, start_ns + grid.time_ns(first), self.setting.rate, trace)
            signal[:, :RESPONSE_SAMPLES] = signal[:, CHUNK_SAMPLES:]
            signal[:, RESPONSE_SAMPLES:] = 0

    past = record  # The catalogued events are recorded in the same way, unless a subclass says otherwise.
