"""Conditioned stretches of an archive, at given times."""

import logging
from collections.abc import Collection, Iterator, Mapping, Sequence

import numpy as np

from detector.arrays import F32, I64
from detector.config import Config
from detector.errors import InputError, some
from detector.library.event import Event
from detector.library.library import Library
from detector.sources.archive import Archive, packets
from detector.sources.piece import Piece
from detector.stream.conditioner import Conditioner, StreamCounts, Stretch, fault_of, usable_rate, warm_up_ns
from detector.timebase import Grid, to_ns

log = logging.getLogger(__name__)

UNWANTED = -(2**62)  # As a start: this channel is not cut.
_GROUP_SAMPLES = 2**24


class Cutter:
    def __init__(self, archive: Archive, config: Config) -> None:
        self._archive, self._config = archive, config
        self._grid = Grid(config.sampling_rate)
        self.channels = sorted({channel for channel, rate in archive.rates if usable_rate(rate, config)})
        if left_out := sorted({f"{name} ({rate:g} Hz)" for name, rate in archive.rates if name not in self.channels}):
            cause = f"rate does not suit sampling_rate {config.sampling_rate:g} and band {list(config.band)}"
            if not self.channels:
                raise InputError(f"{archive.name}: no channel can be used; the {cause}: {some(left_out)}")
            log.warning("left out, because their %s: %s", cause, some(left_out))

    def template_starts(self, events: Sequence[Event]) -> I64:
        """The grid index at which each [event, channel] template starts, or UNWANTED."""
        before_ns = to_ns(self._config.template.before)
        arrivals = [[event.arrival_ns(channel) for channel in self.channels] for event in events]
        return np.array(
            [[UNWANTED if at is None else self._grid.index(at - before_ns) for at in row] for row in arrivals], np.int64
        )

    def spread_starts(self, count: int, length: int) -> I64:
        """Starts [count, channel] of stretches spread evenly over the times that hold data."""
        pieces = self._archive.pieces
        places = (np.arange(count) + 0.5) * len(pieces) / count
        # The golden ratio keeps the pieces of different channels from choosing the same moments.
        shares = np.arange(count) * 0.6180339887 % 1
        starts = []
        for place, share in zip(places, shares, strict=True):
            first, stop = (self._grid.index(at) for at in (pieces[int(place)].start_ns, pieces[int(place)].end_ns))
            starts.append(first + int(share * max(0, stop - first - length)))
        return np.repeat(np.array(starts, np.int64)[:, None], len(self.channels), axis=1)

    def cut(self, starts: I64, lead: int, length: int) -> Iterator[tuple[I64, F32]]:
        """Groups of (rows of `starts`, samples [row, channel, length] from `lead` before the start), in time order.

        NaN stands where there is no data. Only the parts of the archive that are needed are read.
        """
        order = np.argsort(starts.max(axis=1, initial=UNWANTED), kind="stable")
        size = max(1, _GROUP_SAMPLES // (length * len(self.channels)))
        for first in range(0, len(order), size):
            rows = order[first : first + size]
            yield rows, self._cut_group(starts[rows], lead, length)

    def cut_all(self, starts: I64, lead: int, length: int) -> F32:
        """The same as one array, in the order of `starts`."""
        cuts = np.empty((*starts.shape, length), np.float32)
        for rows, samples in self.cut(starts, lead, length):
            cuts[rows] = samples
        return cuts

    def places_of(self, library: Library) -> I64:
        """Where each of a library's channels is among `channels`, or -1."""
        return np.array([self.channels.index(name) if name in self.channels else -1 for name in library.channels])

    def like(self, library: Library, templates: I64, shifts: I64) -> I64:
        """Starts [row, channel] as these templates have them, later by so many samples."""
        places = self.places_of(library)
        starts = np.full((len(templates), len(self.channels) + 1), UNWANTED)  # The last takes what the data lacks.
        for row, template, shift in zip(starts, templates.tolist(), shifts.tolist(), strict=True):
            traces = library.traces(template)
            row[places[library.channel[traces]]] = library.start[template] + shift + library.offset[traces]
        return starts[:, :-1]

    def _cut_group(self, starts: I64, lead: int, length: int) -> F32:
        cuts = np.full((*starts.shape, length), np.nan, np.float32)
        margin_ns = warm_up_ns(self._config)
        wanted = np.unique(starts[starts != UNWANTED] - lead).tolist()
        spans = [(self._grid.time_ns(at) - margin_ns, self._grid.time_ns(at + length) + margin_ns) for at in wanted]
        numbers = {name: number for number, name in enumerate(self.channels)}
        for name, (index, samples) in conditioned(self._archive.select(spans, self.channels), self._config, numbers):
            firsts = starts[:, numbers[name]] - lead
            for row in np.flatnonzero((firsts < index + len(samples)) & (firsts + length > index)):
                shift = index - firsts[row]
                shared = samples[max(0, -shift) : length - shift]
                cuts[row, numbers[name], max(0, shift) :][: len(shared)] = shared
        return cuts


def conditioned(
    pieces: Sequence[Piece], config: Config, channels: Collection[str], counts: Mapping[str, StreamCounts] | None = None
) -> Iterator[tuple[str, Stretch]]:
    """The pieces' samples of these channels, each channel's in time order."""
    conditioners = {name: Conditioner(config, counts[name] if counts else None) for name in channels}
    for packet in packets(pieces, 2**16 / config.sampling_rate):
        if not fault_of(packet, config, conditioners):
            yield from ((packet.channel, stretch) for stretch in conditioners[packet.channel](packet))
    for name, condition in conditioners.items():
        yield from ((name, stretch) for stretch in condition.finish())
