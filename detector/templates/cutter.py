"""This module cuts stretches out of an archive at given times, conditioned (resampled and filtered) as for a search.

A start is the index of a sample on the common time grid. Leads and lengths are counted in samples.
"""

import logging
from collections.abc import Iterable, Iterator, Sequence

import numpy as np

from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import NS, Grid
from detector.core.io.errors import InputError, some
from detector.templates.library import Library
from detector.waveforms.conditioning.conditioner import usable_rate, warm_up_ns
from detector.waveforms.conditioning.cutting import Cuts
from detector.waveforms.files.archive import Archive, packets_of
from detector.waveforms.files.piece import Piece, held_spans
from detector.waveforms.files.selection import fetch_together, needed, touching

log = logging.getLogger(__name__)

_GROUP_SAMPLES = 2**24
_LEAST_BYTES_A_SAMPLE = 0.25  # No compression leaves fewer bytes for a sample than this.
_TRIES = 4  # A data centre is asked for up to this many windows for each one that is needed.
# The ratio of these two numbers is the lattice's finest step in samples, which keeps in step with no usual period.
_LATTICE_STEP, _LATTICE_PARTS = 1597, 987


class Cutter:
    """A cutter reads conditioned stretches from an archive, on all channels whose sampling rate is usable."""

    def __init__(self, archive: Archive, config: Config) -> None:
        self._archive, self._config = archive, config
        self._grid = Grid(config.sampling_rate)
        self.channels = sorted({channel for channel, rate in archive.rates if usable_rate(rate, config)})
        if left_out := sorted({f"{name} ({rate:g} Hz)" for name, rate in archive.rates if name not in self.channels}):
            cause = f"rate does not suit sampling_rate {config.sampling_rate:g} and band {list(config.band)}"
            if not self.channels:
                raise InputError(f"{archive.name}: no channel can be used; the {cause}: {some(left_out)}")
            log.warning("left out, because their %s: %s", cause, some(left_out))
        self._numbers = {name: number for number, name in enumerate(self.channels)}
        self._bundles = _bundles(archive.pieces)

    def spread_starts(self, count: int, length: int) -> I64:
        """Return the starts of `count` stretches that are spread evenly over the times that hold data.

        The result has a row for each stretch, which repeats the start for every channel.
        """
        starts = self._on_lattice(count) if length == WINDOW_SAMPLES else []
        starts = starts or self._by_piece(count, length)
        return np.repeat(np.array(starts, np.int64)[:, None], len(self.channels), axis=1)

    def _on_lattice(self, count: int) -> list[int]:
        """Return the starts of `count` windows of noise, chosen from a fixed grid of times.

        Files, streams and data centres thus give the same windows, and so the same library. The list is empty if the
        records are too short, or so sparse that the files' time spans say little about where there is data.
        """
        archive, grid = self._archive, self._grid
        samples = archive.held_ns / NS * sum(dict(archive.rates).values())
        if sum(piece.size_bytes for piece in archive.pieces) < _LEAST_BYTES_A_SAMPLE * samples:
            return []
        spans = [(grid.index(start), grid.index(end) - WINDOW_SAMPLES) for start, end in archive.spans]
        if not any(piece.remote for piece in archive.pieces):
            return starts if len(starts := _lattice(spans, count)) == count else []
        candidates = _lattice(spans, _TRIES * count)
        # The data then lies around the few windows that were found.
        if 0 < len(starts := self._with_data(candidates, count)) < count:
            reach = 4 * sum(last - first for first, last in spans) // len(candidates)
            around = Spans((start - reach, start + reach) for start in starts)
            starts = self._with_data(_lattice(list(around), _TRIES * count), count)
        return (starts * count)[:count]

    def _with_data(self, starts: list[int], count: int) -> list[int]:
        """Return the first `count` starts whose windows have data. A data centre's windows are fetched to find out."""
        pieces, grid, found = self._archive.pieces, self._grid, list[int]()
        local = held_spans([piece for piece in pieces if not piece.remote])
        while starts and (size := count - len(found)):
            tried, starts = starts[:size], starts[size:]
            fetched = fetch_together(touching(pieces, self._spans(tried, WINDOW_SAMPLES), self.channels))
            held = Spans([*local, *(span for remote, lines in fetched.items() for span in remote.held(lines))])
            inside = Spans((grid.index(start), grid.index(end) - WINDOW_SAMPLES + 1) for start, end in held)
            found += [start for start in tried if start in inside]
        return found

    def _spans(self, starts: Iterable[int], length: int) -> Spans:
        """Return the time spans that must be read to condition these stretches, with the filters' warm-up."""
        margin_ns, grid = warm_up_ns(self._config), self._grid
        return Spans((grid.time_ns(at) - margin_ns, grid.time_ns(at + length) + margin_ns) for at in starts)

    def _by_piece(self, count: int, length: int) -> list[int]:
        """Return starts spread evenly over the archive's files, for data too short or sparse for a grid."""
        pieces = self._archive.pieces
        places = (np.arange(count) + 0.5) * len(pieces) / count
        # The golden ratio keeps the pieces of different channels from choosing the same moments.
        shares = np.arange(count) * 0.6180339887 % 1
        starts = []
        for place, share in zip(places, shares, strict=True):
            first, stop = (self._grid.index(at) for at in (pieces[int(place)].start_ns, pieces[int(place)].end_ns))
            starts.append(first + int(share * max(0, stop - first - length)))
        return starts

    def cut(self, starts: I64, lead: int, length: int) -> Iterator[tuple[I64, F32]]:
        """Cut `length` samples from `lead` samples before each start, and yield the stretches in groups, in time order.

        `starts` has a column for each channel. A group is a pair: the numbers of some rows of `starts`, and their
        samples by row, channel and sample. NaN stands where there is no data. Only the needed parts of the archive are
        read.
        """
        order, channels = np.argsort(starts.max(axis=1), kind="stable"), np.arange(len(self.channels))
        size = max(1, _GROUP_SAMPLES // (length * len(self.channels)))
        for first in range(0, len(order), size):
            rows = order[first : first + size]
            cuts = self._cut_group(np.tile(channels, len(rows)), starts[rows].ravel() - lead, length)
            yield rows, cuts.reshape(len(rows), len(channels), length)

    def cut_all(self, starts: I64, lead: int, length: int) -> F32:
        """Return all the stretches that `cut` yields as one array, by row of `starts`, channel and sample."""
        cuts = np.empty((*starts.shape, length), np.float32)
        for rows, samples in self.cut(starts, lead, length):
            cuts[rows] = samples
        return cuts

    def cut_rows(self, rows: Sequence[tuple[I64, I64]], lead: int, length: int) -> Iterator[tuple[int, F32]]:
        """Cut windows for rows that each list their channel numbers and starts, such as the windows of one event.

        Yield each row's number with its samples by window and sample, in time order. NaN stands where there is no data,
        and the channel number -1 gives only NaN.
        """
        order = np.argsort([starts.max(initial=0) for _, starts in rows], kind="stable")
        ends = np.cumsum([len(rows[row][0]) for row in order])
        for group in np.split(order, np.flatnonzero(np.diff(ends * length // _GROUP_SAMPLES)) + 1) if rows else ():
            channels, starts = map(np.concatenate, zip(*(rows[row] for row in group), strict=True))
            cuts = self._cut_group(channels, starts - lead, length)
            yield from zip(
                group.tolist(), np.split(cuts, np.cumsum([len(rows[row][0]) for row in group])), strict=False
            )

    def cut_like(
        self, library: Library, templates: I64, shifts: I64, lead: int, length: int
    ) -> Iterator[tuple[int, F32]]:
        """Cut the data on the channels and with the moveout of each template, `shifts` samples after the template.

        Yield each template's position in `templates` with the samples by window and sample, as `cut_rows` does.
        """
        channels = np.array([self._numbers.get(name, -1) for name in library.channels])[library.channel]
        traces = map(library.traces, templates.tolist())
        starts = (library.start[templates] + shifts).tolist()
        rows = [(channels[span], start + library.offset[span]) for span, start in zip(traces, starts, strict=True)]
        return self.cut_rows(rows, lead, length)

    def _cut_group(self, channels: I64, starts: I64, length: int) -> F32:
        """Read and condition one window for each pair of a channel and a start, and return a row for each window."""
        windows = Cuts(self.channels, channels, starts, length)
        for names, pieces in self._bundles:
            if not (firsts := {name: windows.starts[name] for name in names if name in windows.starts}):
                continue
            if any(piece.remote for piece in pieces):
                to_read = needed(pieces, {name: self._spans(at.tolist(), length) for name, at in firsts.items()})
                fetch_together(to_read)
            else:
                wanted = np.unique(np.concatenate(list(firsts.values()))).tolist()
                to_read = touching(pieces, self._spans(wanted, length), firsts)
            windows.fill(packets_of(to_read, self._config), self._config)
        return windows.samples


def _bundles(pieces: Sequence[Piece]) -> list[tuple[set[str], list[Piece]]]:
    """Sort parts of the archive's files into groups that share no channel, and return each group's channels and parts.

    One group is read at a time, which keeps memory low.
    """
    bundle_of: dict[str, set[str]] = {}
    for rates in {piece.rates for piece in pieces}:
        joined = set[str]().union(*(bundle_of.get(name, {name}) for name, _ in rates))
        bundle_of |= dict.fromkeys(joined, joined)
    bundles: dict[int, tuple[set[str], list[Piece]]] = {}
    for piece in pieces:
        names = bundle_of[next(iter(piece.rates))[0]]
        bundles.setdefault(id(names), (names, []))[1].append(piece)
    return list(bundles.values())


def _lattice(spans: Sequence[tuple[int, int]], count: int) -> list[int]:
    """Return up to `count` sample indices from a fixed, regular grid of points, within the (first, last) spans.

    Windows of noise are cut at these points, which are ordered so that the first few are already spread evenly. The
    points depend only on when there is data, and not on how the data is cut into files. The spans have no say in which
    of two points comes first, so wider spans only add points between the others.
    """
    spans = [(first, last) for first, last in spans if first <= last]
    total = sum(last - first for first, last in spans) * _LATTICE_PARTS // _LATTICE_STEP
    stride = 1 << max(0, (total // (4 * count)).bit_length() - 1)
    numbers = [
        number
        for first, last in spans
        for number in range(
            -(-first * _LATTICE_PARTS // (_LATTICE_STEP * stride)) * stride,
            last * _LATTICE_PARTS // _LATTICE_STEP + 1,
            stride,
        )
    ]
    return [number * _LATTICE_STEP // _LATTICE_PARTS for number in sorted(numbers, key=_lattice_rank)[:count]]


def _lattice_rank(number: int) -> tuple[int, int]:
    """Return a sort key for point `number` of a regular grid, by which the first few points are spread evenly.

    Multiples of higher powers of two come first, and the golden ratio shuffles the points of each power.
    """
    coarseness = number & -number or 2**64
    return -coarseness, number // coarseness // 2 * 0x9E3779B97F4A7C15 % 2**64
