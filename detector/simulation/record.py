"""Sources and noise to a continuous record, a chunk at a time."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.signal

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid
from detector.simulation.medium import RESPONSE_SAMPLES, Medium
from detector.simulation.noise import CHUNK_SAMPLES, Noise
from detector.simulation.seismicity import Seismicity, Source
from detector.simulation.setting import Setting

NOISE_COUNTS = 12.0


class World:
    """The sensors, the rock and its active patches, which all records of one seed share."""

    def __init__(self, setting: Setting, channels: int, rng: np.random.Generator) -> None:
        self.setting = setting
        self.channels = [setting.channel.format(number + 1) for number in range(channels)]
        self.sensors = setting.place_sensors(channels, rng)
        self.medium = Medium(setting, self.sensors, np.array(setting.zone_centre), rng)
        self._populate(rng)

    def _populate(self, rng: np.random.Generator) -> None:
        self.seismicity = Seismicity(self.setting, rng)
        band = scipy.signal.butter(4, self.setting.band, "bandpass", fs=self.setting.rate, output="sos")
        levels = [
            scipy.signal.sosfilt(band, self.waves(source)[1])[:, :WINDOW_SAMPLES].std(axis=1) / source.size
            for source in self.seismicity.catalogued(32, 0, rng)
        ]
        self._gain = np.float32(1 / np.median(levels))

    def config(self) -> str:
        return self.setting.config(len(self.channels))

    def waves(self, source: Source) -> tuple[I64, F32]:
        """The channels that a source reaches, and what `Medium.waves` gives for them."""
        return np.arange(len(self.channels)), self.medium.waves(source)

    def picks(self, source: Source) -> Iterator[tuple[str, str, float]]:
        """The (channel, phase, travel time) that its catalogue would list."""
        return iter(())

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
                (channels, waves), at = self.waves(source), int(source.sample) - first
                signal[channels, at : at + RESPONSE_SAMPLES] += self._gain * waves
                on_source(source)
                source = next(sources, None)
            counts = np.rint((signal[:, :size] + noise.chunk()[:, :size]) * NOISE_COUNTS).astype(np.int32)
            for channel, trace in zip(self.channels, counts, strict=True):
                yield Packet(channel, start_ns + grid.time_ns(first), self.setting.rate, trace)
            signal[:, :RESPONSE_SAMPLES] = signal[:, CHUNK_SAMPLES:]
            signal[:, RESPONSE_SAMPLES:] = 0

    past = record  # How the catalogue's events were recorded.
