"""This module simulates a small seismic network above a cluster of repeating sources, for the demo and the tests."""

from dataclasses import dataclass

import numpy as np

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid

RATE = 100.0
_P_SPEED_KM_S, _S_SPEED_KM_S = 5.5, 3.2
_RESPONSE_SAMPLES = 1200
_NOISE_COUNTS = 200.0


@dataclass(frozen=True)
class Quake:
    """A quake is one simulated event at one of the network's repeating sources."""

    sample: int  # This is the origin time, in samples from the record's start.
    source: int
    size: float  # This is the RMS over the first eight seconds, in units of the noise's RMS.
    likeness: float = 1.0  # This is the correlation of the event's waveforms with the source's fixed waveforms.


class SimulatedNetwork:
    """A simulated network has vertical sensors up to 12 km from its centre on each axis, and sources 3 to 8 km deep.

    Each path from a source to a station has different P and S waves and a different scattered coda.
    """

    def __init__(self, stations: int, sources: int, seed: int) -> None:
        self._rng = np.random.default_rng(seed)
        self.channels = [f"XX.S{number + 1:02}..HHZ" for number in range(stations)]
        receivers = self._rng.uniform([-12, -12, 0], [12, 12, 0], (stations, 3))
        hypocentres = self._rng.uniform([-3, -3, 3], [3, 3, 8], (sources, 3))
        distance_km = np.linalg.norm(hypocentres[:, None] - receivers, axis=2)
        # These are the P travel times in samples, by source and station.
        self.p_samples = np.rint(distance_km / _P_SPEED_KM_S * RATE).astype(np.int64)
        self._s_after_p = distance_km * (1 / _S_SPEED_KM_S - 1 / _P_SPEED_KM_S)
        self._corner_hz = self._rng.uniform(5, 12, sources)
        self._responses = [self._response(source) for source in range(sources)]

    def record(self, start_ns: int, samples: int, quakes: list[Quake]) -> list[Packet]:
        """Return a record of noise and of these quakes, as one packet of counts for each channel."""
        traces = coloured_noise(self._rng, (len(self.channels), samples), 1.0, 25 / RATE)
        for quake in quakes:
            deviation = np.sqrt(1 - quake.likeness**2) * self._response(quake.source)
            waves = quake.size * (quake.likeness * self._responses[quake.source] + deviation)
            for trace, wave, delay in zip(traces, waves, self.p_samples[quake.source], strict=True):
                part = trace[quake.sample + delay :][:_RESPONSE_SAMPLES]
                part += wave[: len(part)]
        counts = np.rint(traces * _NOISE_COUNTS).astype(np.int32)
        return [Packet(name, start_ns, RATE, trace) for name, trace in zip(self.channels, counts, strict=True)]

    def picks_ns(self, start_ns: int, quake: Quake) -> dict[tuple[str, str], int]:
        """Return the quake's P time at each (network, station), in a record that starts at `start_ns`."""
        arrivals = [start_ns + Grid(RATE).time_ns(quake.sample + int(delay)) for delay in self.p_samples[quake.source]]
        return {("XX", SeedCodes.of(name).station): at for name, at in zip(self.channels, arrivals, strict=True)}

    def _response(self, source: int) -> F64:
        """Return random waveforms of a source by station and sample, from the P arrival on.

        Each call draws new ones.
        """
        seconds = np.arange(_RESPONSE_SAMPLES) / RATE
        envelope = 0.5 * burst(seconds, 0.8) + burst(seconds - self._s_after_p[source, :, None], 1.6)
        waves = envelope * coloured_noise(self._rng, envelope.shape, -2.0, self._corner_hz[source] / RATE)
        scaled: F64 = waves / np.sqrt(np.square(waves[:, : int(8 * RATE)]).mean(axis=1, keepdims=True))
        return scaled


def burst(elapsed: F64, decay: float | F64) -> F64:
    """Return the envelope of an arrival at time zero: a quick rise, and a coda that falls by e in each `decay`."""
    after = np.maximum(elapsed, 0) / decay
    envelope: F64 = (1 - np.exp(-20 * after)) * np.exp(-after)
    return envelope


def coloured_noise(rng: np.random.Generator, shape: tuple[int, ...], redness: float, corner: float) -> F64:
    """Return noise of unit RMS whose power goes as frequency ** -redness along the last axis.

    The power falls steeply above `corner`, which is in cycles per sample.
    """
    frequency = np.fft.rfftfreq(shape[-1])
    gain = (frequency + 0.005) ** (-redness / 2) / (1 + (frequency / corner) ** 3)
    noise = np.fft.irfft(np.fft.rfft(rng.standard_normal(shape)) * gain, shape[-1])
    return noise / float(noise.std())
