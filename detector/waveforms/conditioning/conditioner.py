"""This module turns one channel's raw packets into filtered samples on the time grid that all channels share."""

import math
from collections.abc import Container, Iterator
from dataclasses import dataclass, field

import numpy as np

from detector.core.config.channels import flipped_since_ns
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, F64, Bool
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import LIMIT_NS, NS, Grid
from detector.waveforms.conditioning.bandpass import Bandpass, settling_samples
from detector.waveforms.conditioning.glitches import GlitchScreen
from detector.waveforms.conditioning.placement import Placer, Stamp

LONGEST_BRIDGED_GAP = 2
_ROUNDING_NS = 1  # A packet that starts this close to the expected time is taken to be exactly on time.
# Rates that differ by this fraction count as equal, since each record may state a measured rate. The time stamps absorb
# the difference.
_RATE_WOBBLE = 1e-4
_LARGEST_SAMPLE = 1e30  # A larger sample would overflow in float32, and is a fill value anyway.
_MOST_UPSAMPLING, _MOST_DOWNSAMPLING = 100, 10_000
_PACKET_REASONS = ("unknown_channel", "bad_rate", "bad_time")
_SAMPLE_REASONS = ("overlap", "late", "not_finite", "fill", "spike")

Stretch = tuple[int, F32]  # A stretch is the grid index of the first sample, and the filtered samples.


@dataclass
class StreamCounts:
    """These counts tell how many packets and gaps a stream had, and what was dropped for which reason."""

    packets: int = 0
    gaps: int = 0
    dropped_packets: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_PACKET_REASONS, 0))
    dropped_samples: dict[str, int] = field(default_factory=lambda: dict.fromkeys(_SAMPLE_REASONS, 0))

    def absorb(self, other: "StreamCounts") -> None:
        """Add one channel's gaps and dropped samples to these counts, and reset the channel's counts.

        Each channel counts separately, because the channels are conditioned on several threads.
        """
        self.gaps, other.gaps = self.gaps + other.gaps, 0
        for reason, count in other.dropped_samples.items():
            if count:
                self.dropped_samples[reason] += count
                other.dropped_samples[reason] = 0


def usable_rate(rate: float, config: Config) -> bool:
    """Tell whether a channel at `rate` Hz holds any of the band, and can be resampled to the configured rate."""
    lowest = max(2 * config.band[0], config.sampling_rate / _MOST_UPSAMPLING)
    return lowest < rate <= config.sampling_rate * _MOST_DOWNSAMPLING


def fault_of(packet: Packet, config: Config, channels: Container[str]) -> str | None:
    """Return the reason why a whole packet must be dropped, or None if the packet is usable."""
    if packet.channel not in channels:
        return "unknown_channel"
    if not usable_rate(packet.rate, config):
        return "bad_rate"
    return "bad_time" if packet.start_ns <= -LIMIT_NS or packet.end_ns >= LIMIT_NS else None


def warm_up_ns(config: Config) -> int:
    """Return the margin of data that conditioning needs on either side of a time.

    Further than this margin from a channel's start and end, the output equals that of an endless stream.
    """
    resampler_seconds = 16 / config.band[0]  # This allows for the resampler's reach at the lowest usable rate.
    return round(1e9 * (settling_samples(config.band, config.sampling_rate) / config.sampling_rate + resampler_seconds))


class _Run:
    """A run is an unbroken sequence of valid samples, with the state of the run's resampling and band-pass."""

    def __init__(self, config: Config, grid: Grid, stamp: Stamp, first: int, first_sample: float) -> None:
        # The band-pass gives zero for a constant. Subtracting the first sample and starting at rest therefore equals
        # starting in that sample's steady state, and keeps the precision under a large offset.
        self._level = first_sample
        self._bandpass = Bandpass(config.band, config.sampling_rate)
        # The placement settles in the first half of the warm-up, which leaves the second half to the filter.
        self._placer = Placer(grid, grid.index(warm_up_ns(config) // 2), stamp, first, first_sample)

    def extend(self, samples: F64, stamp: Stamp) -> Stretch:
        index, placed = self._placer.extend(samples, stamp)
        return index, self._bandpass(placed, self._level)


@dataclass
class _Track:
    """A track is a sequence of packets that follow each other at one rate. The samples are numbered from 0.

    A sample is "decided" once the check for glitches has passed, repaired or rejected the sample.
    """

    stamps: list[Stamp]  # These are the stamps of the undecided samples, or else the latest stamp.
    flipped_since_ns: int | None
    received: int = 0
    decided: int = 0
    last: float = 0.0
    run: _Run | None = None

    def time_ns(self, sample: int) -> int:
        earlier = (stamp for stamp in reversed(self.stamps) if stamp.sample <= sample)
        return next(earlier, self.stamps[0]).time_ns(sample)

    def stamped(self, first: int, stop: int) -> Iterator[tuple[Stamp, int, int]]:
        """Split the samples from `first` up to `stop` by time stamp, and yield each part's stamp, start and stop."""
        ends = [*(stamp.sample for stamp in self.stamps[1:]), stop]
        for stamp, end in zip(self.stamps, ends, strict=True):
            if (start := max(first, stamp.sample)) < min(end, stop):
                yield stamp, start, min(end, stop)


class Conditioner:
    """A conditioner repairs, resamples and filters the packets of one channel.

    Short gaps and spikes are interpolated. The filters restart after a longer gap, or after a gap that was filled with
    a constant. If two samples have the same time, the sample that came first is kept.
    """

    def __init__(self, config: Config, counts: StreamCounts | None = None) -> None:
        self._config = config
        self._grid = Grid(config.sampling_rate)
        self._counts = counts or StreamCounts()
        self._screen = GlitchScreen()
        self._track: _Track | None = None

    def __call__(self, packet: Packet) -> list[Stretch]:
        """Take a packet that `fault_of` accepts, and return the stretches of filtered samples that are now complete.

        A stretch of a single NaN says that the channel has no valid data up to that index.
        """
        if packet.samples.dtype.kind in "iu" and type(packet.samples) is np.ndarray and len(packet.samples):
            return self._append(packet.channel, int(packet.start_ns), packet.rate, packet.samples.astype(np.float64))
        with np.errstate(invalid="ignore"):  # A signalling NaN is as missing as a quiet one.
            samples = np.ma.filled(packet.samples.astype(np.float64), np.nan)
        spans = _real_spans(samples)
        self._counts.dropped_samples["not_finite"] += len(samples) - sum(stop - start for start, stop in spans)
        stretches = []
        for start, stop in spans:
            stretches += self._append(
                packet.channel, packet.part(start, stop).start_ns, packet.rate, samples[start:stop]
            )
        return stretches

    @property
    def held_ns(self) -> int | None:
        """Return the time of the first sample that is held back as a possible glitch, or None if no sample is held."""
        return self._track.time_ns(self._track.decided) if self._track and len(self._screen.held) else None

    def finish(self) -> list[Stretch]:
        """Judge the held samples without waiting for more, and return their stretches.

        More packets may still follow.
        """
        return self._decide(self._track, np.empty(0), last=True) if self._track and len(self._screen.held) else []

    def _append(self, channel: str, start_ns: int, rate: float, samples: F64) -> list[Stretch]:
        track, stretches = self._track, []
        if track:
            before = track.stamps[-1]
            missing = math.floor((start_ns - before.time_ns(track.received)) * before.rate / NS + 0.5)
            same_rate = math.isclose(rate, before.rate, rel_tol=_RATE_WOBBLE)
            if missing < 0:
                repeated = min(len(samples), -missing if same_rate else math.ceil(-missing * rate / before.rate))
                self._counts.dropped_samples["overlap"] += repeated
                samples, start_ns = samples[repeated:], start_ns + round(repeated * 1e9 / rate)
                if not len(samples):
                    return []
            if missing > LONGEST_BRIDGED_GAP or not same_rate:
                self._counts.gaps += 1
                track, stretches = None, self.finish()
                self._screen.skip(max(missing, 0))
            elif missing > 0:
                samples = np.concatenate([np.linspace(track.last, samples[0], missing + 2)[1:-1], samples])
                start_ns -= round(missing * 1e9 / rate)
        if not track:
            track = self._track = _Track([Stamp(0, start_ns, rate)], flipped_since_ns(channel, self._config.channels))
        elif rate != track.stamps[-1].rate or abs(start_ns - track.stamps[-1].time_ns(track.received)) > _ROUNDING_NS:
            track.stamps.append(Stamp(track.received, start_ns, rate))
        track.received, track.last = track.received + len(samples), samples[-1]
        return stretches + self._decide(track, samples, last=False)

    def _decide(self, track: _Track, samples: F64, *, last: bool) -> list[Stretch]:
        samples, spikes, filled = self._screen(samples, last=last) if self._config.repair else (samples, 0, 0)
        self._counts.dropped_samples["spike"] += spikes
        self._counts.dropped_samples["fill"] += filled
        first, track.decided = track.decided, track.decided + len(samples)
        stretches = []
        for start, stop in _real_spans(samples) if filled else [[0, len(samples)]] if len(samples) else []:
            track.run = None if start else track.run
            for stamp, begin, end in track.stamped(first + start, first + stop):
                if not track.run:
                    self._counts.gaps += begin > 0
                    track.run = _Run(self._config, self._grid, stamp, begin, samples[start])
                stretches.append(track.run.extend(samples[begin - first : end - first], stamp))
        while len(track.stamps) > 1 and track.stamps[1].sample <= track.decided:
            del track.stamps[0]
        if track.flipped_since_ns is not None:
            for index, filtered in stretches:
                filtered[max(0, self._grid.index(track.flipped_since_ns) - index) :] *= -1
        if filled and np.isnan(samples[-1]):  # The NaN keeps the search from waiting for a dead channel.
            track.run = None
            stretches.append((self._grid.index(track.time_ns(track.decided - 2)), np.full(1, np.nan, np.float32)))
        return [(index, filtered) for index, filtered in stretches if len(filtered)]


def is_real(samples: F64) -> Bool:
    """Tell for each sample whether the value is finite, and not too large to compute with."""
    return np.abs(samples) <= _LARGEST_SAMPLE


def _real_spans(samples: F64) -> list[list[int]]:
    """Return the start index and the stop index of each run of samples that `is_real` accepts."""
    if not len(samples):
        return []
    if samples.min() >= -_LARGEST_SAMPLE and samples.max() <= _LARGEST_SAMPLE:
        return [[0, len(samples)]]
    real = is_real(samples)
    spans: list[list[int]] = np.flatnonzero(np.diff(real, prepend=False, append=False)).reshape(-1, 2).tolist()
    return spans
