"""Sources and noise to a continuous record, a chunk at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.signal

from detector.config import WINDOW_SAMPLES
from detector.packet import Packet
from detector.simulation.medium import RESPONSE_SAMPLES, Medium
from detector.simulation.noise import CHUNK_SAMPLES, Noise
from detector.simulation.seismicity import Seismicity, Source
from detector.simulation.setting import Setting
from detector.timebase import Grid

_NOISE_COUNTS = 12.0


class World:
    """The sensors, the rock and its active patches, which all records of one seed share."""

    def __init__(self, setting: Setting, channels: int, rng: np.random.Generator) -> None:
        self.setting = setting
        self.channels = [setting.channel.format(number + 1) for number in range(channels)]
        self.medium, self.seismicity = Medium(setting, channels, rng), Seismicity(setting, rng)
        band = scipy.signal.butter(4, setting.band, "bandpass", fs=setting.rate, output="sos")
        levels = [
            scipy.signal.sosfilt(band, self.medium.waves(source))[:, :WINDOW_SAMPLES].std(axis=1) / source.size
            for source in self.seismicity.catalogued(32, 0, rng)
        ]
        self._gain = np.float32(1 / np.median(levels))

    def record(
        self,
        start_ns: int,
        samples: int,
        sources: Iterator[Source],
        rng: np.random.Generator,
        on_source: Callable[[Source], object],
    ) -> Iterator[Packet]:
        """Packets in counts. `sources` come in time order; `on_source` is told of those that lie in the record."""
        noise, grid = Noise(self.setting, len(self.channels), rng), Grid(self.setting.rate)
        signal = np.zeros((len(self.channels), CHUNK_SAMPLES + RESPONSE_SAMPLES), np.float32)
        source = next(sources, None)
        for first in range(0, samples, CHUNK_SAMPLES):
            size = min(CHUNK_SAMPLES, samples - first)
            while source and source.sample < first + size:
                signal[:, int(source.sample) - first :][:, :RESPONSE_SAMPLES] += self._gain * self.medium.waves(source)
                on_source(source)
                source = next(sources, None)
            counts = np.rint((signal[:, :size] + noise.chunk()[:, :size]) * _NOISE_COUNTS).astype(np.int32)
            for channel, trace in zip(self.channels, counts, strict=True):
                yield Packet(channel, start_ns + grid.time_ns(first), self.setting.rate, trace)
            signal[:, :RESPONSE_SAMPLES] = signal[:, CHUNK_SAMPLES:]
            signal[:, RESPONSE_SAMPLES:] = 0
