"""One channel's raw packets to filtered samples on the common grid."""

import math
from collections.abc import Container
from dataclasses import dataclass, field

import numpy as np

from detector.arrays import F32, F64
from detector.config import Config
from detector.packet import Packet
from detector.stream.bandpass import Bandpass, settling_samples
from detector.stream.resampler import Resampler
from detector.timebase import LIMIT_NS, Grid

_LONGEST_BRIDGED_GAP = 2
_RATE_TOLERANCE = 1e-6  # Wider than a float32's rounding of a rate or a period.
_RATE_WOBBLE = 1e-4  # Records may each state their measured rate; the time stamps absorb the difference.
_LARGEST_SAMPLE = 1e30  # Anything above would overflow in float32, and is a fill value anyway.
_MOST_UPSAMPLING, _MOST_DOWNSAMPLING = 100, 10_000
_PACKET_REASONS = ("unknown_channel", "bad_rate", "bad_time")
_SAMPLE_REASONS = ("overlap", "late", "not_finite")


@dataclass
class StreamCounts:
    packets: int = 0
    gaps: int = 0
    dropped_packets: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_PACKET_REASONS, 0))
    dropped_samples: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_SAMPLE_REASONS, 0))


def usable_rate(rate: float, config: Config) -> bool:
    """Whether a channel of this rate reaches into the band, and can be resampled."""
    lowest = max(2 * config.band[0], config.sampling_rate / _MOST_UPSAMPLING)
    return lowest < rate <= config.sampling_rate * _MOST_DOWNSAMPLING


def fault_of(packet: Packet, config: Config, channels: Container[str]) -> str | None:
    """The reason for which a packet must be dropped whole, if there is one."""
    if packet.channel not in channels:
        return "unknown_channel"
    if not usable_rate(packet.rate, config):
        return "bad_rate"
    return "bad_time" if packet.start_ns <= -LIMIT_NS or packet.end_ns >= LIMIT_NS else None


def warm_up_ns(config: Config) -> int:
    """This long after a channel starts, and before it ends, the output is that of an endless stream."""
    resampler_seconds = 16 / config.band[0]  # Its reach at the lowest usable rate.
    return round(1e9 * (settling_samples(config.band, config.sampling_rate) / config.sampling_rate + resampler_seconds))


class _Run:
    """An unbroken stretch of a channel, with its filters' state.

    Later packets are placed against the run's own first sample, not against the grid, so that jitter in
    their time stamps cannot tip the rounding to and fro.
    """

    def __init__(self, config: Config, grid: Grid, start_ns: int, rate: float, first_sample: float) -> None:
        self.start_ns, self.rate = start_ns, rate
        self.received = 0
        # A band-pass in the steady state of a constant answers zero, so subtracting the first sample and starting
        # at rest is the same filter, and keeps its precision under a large offset.
        self._level = self._last = first_sample
        self._bandpass = Bandpass(config.band, config.sampling_rate)
        self._index = grid.index(start_ns)
        self._resampler = None
        self.clock = grid
        if not math.isclose(rate, grid.rate, rel_tol=_RATE_TOLERANCE):
            self.clock = Grid(rate)
            self._index += grid.time_ns(self._index) < start_ns
            self._resampler = Resampler((grid.time_ns(self._index) - start_ns) * rate / 1e9, rate / grid.rate)

    def extend(self, samples: F64, missing: int) -> tuple[int, F32]:
        if missing:
            samples = np.concatenate([np.linspace(self._last, samples[0], missing + 2)[1:-1], samples])
        self.received += len(samples)
        self._last = samples[-1]
        centred = samples - self._level
        filtered = self._bandpass(self._resampler(centred) if self._resampler else centred)
        self._index += len(filtered)
        return self._index - len(filtered), filtered


class Conditioner:
    """Bridges short gaps, restarts after longer ones, resamples and filters. Of two samples the first wins."""

    def __init__(self, config: Config, counts: StreamCounts | None = None) -> None:
        self._config = config
        self._grid = Grid(config.sampling_rate)
        self._counts = counts or StreamCounts()
        self._run: _Run | None = None

    def __call__(self, packet: Packet) -> list[tuple[int, F32]]:
        """The stretches that a faultless packet completes, as (grid index of the first sample, samples)."""
        with np.errstate(invalid="ignore"):  # A signalling NaN is as missing as a quiet one.
            samples = np.ma.filled(packet.samples.astype(np.float64), np.nan)
        stretches = []
        for start, stop in self._real_spans(samples):
            stretches += self._append(packet.part(start, stop).start_ns, packet.rate, samples[start:stop])
        return stretches

    def _real_spans(self, samples: F64) -> list[list[int]]:
        if not len(samples):
            return []
        if samples.min() >= -_LARGEST_SAMPLE and samples.max() <= _LARGEST_SAMPLE:
            return [[0, len(samples)]]
        real = np.abs(samples) <= _LARGEST_SAMPLE
        self._counts.dropped_samples["not_finite"] += int((~real).sum())
        spans: list[list[int]] = np.flatnonzero(np.diff(real, prepend=False, append=False)).reshape(-1, 2).tolist()
        return spans

    def _append(self, start_ns: int, rate: float, samples: F64) -> list[tuple[int, F32]]:
        run, missing = self._run, 0
        if run:
            missing = run.clock.index(start_ns - run.start_ns) - run.received
            same_rate = math.isclose(rate, run.rate, rel_tol=_RATE_WOBBLE)
            if missing < 0:
                repeated = min(len(samples), -missing if same_rate else math.ceil(-missing * rate / run.rate))
                self._counts.dropped_samples["overlap"] += repeated
                samples, start_ns, missing = samples[repeated:], start_ns + round(repeated * 1e9 / rate), 0
                if not len(samples):
                    return []
            if missing > _LONGEST_BRIDGED_GAP or not same_rate:
                self._counts.gaps += 1
                run, missing = None, 0
        self._run = run or _Run(self._config, self._grid, start_ns, rate, samples[0])
        index, filtered = self._run.extend(samples, missing)
        return [(index, filtered)] if len(filtered) else []
