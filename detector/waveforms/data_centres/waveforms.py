"""This module presents a data centre's waveforms as parts of an archive, which are downloaded when they are read."""

import logging
import math
import threading
import time
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from functools import cache, partial
from itertools import accumulate
from pathlib import Path

from tqdm import tqdm

from detector.core.config.schema import Config
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import DAY_NS, NS, format_time
from detector.core.io.errors import InputError
from detector.waveforms.data_centres.cache import Cache, CachedSpan
from detector.waveforms.data_centres.channels import channels_of
from detector.waveforms.data_centres.dataselect import Dataselect
from detector.waveforms.data_centres.replies import ReplyRecord
from detector.waveforms.data_centres.service import DataCentre, OpenSpan
from detector.waveforms.files import mseed
from detector.waveforms.files.piece import Line, Piece
from detector.waveforms.files.selection import chosen_names

log = logging.getLogger(__name__)

_MOST_SAMPLES = 2**23  # This limits the samples in a piece and in a request.
_PIECE_SECONDS = (3600, 1200, 600, 300, 60, 10, 1)  # Each of these durations divides a day.
_MOST_PIECES = 10**6
_BYTES_A_SAMPLE = 2  # This rough figure serves the progress bars.
_GAP_SAMPLES = 2.5  # Conditioning interpolates over shorter gaps.
_NOTABLE_GAP_NS = 600 * NS
_ONE_AT_A_TIME = threading.Lock()  # Data centres limit each user's connections.


def pieces_of(service: DataCentre, config: Config | None, span_ns: OpenSpan) -> list[Piece]:
    """Divide the wanted time at a data centre into pieces that are downloaded when they are read.

    Only the list of channels is fetched here.
    """
    scope = service.scope()
    start_ns, end_ns = _span(service, span_ns, scope.span_ns)
    rates = channels_of(service, scope, (start_ns, end_ns), config)
    names = chosen_names(rates, config.channels) if config else {channel: channel for channel in rates}
    remote = DataCentreWaveforms(service, {old: (new, rates[old]) for old, new in names.items()}, end_ns - start_ns)
    rate = sum(rates[old] for old in names)
    step_ns = NS * next((seconds for seconds in _PIECE_SECONDS if seconds * rate <= _MOST_SAMPLES), 1)
    if (end_ns - start_ns) // step_ns > _MOST_PIECES:
        raise InputError(
            f"{service}: {(end_ns - start_ns) // DAY_NS} days of {len(names)} channels are too much at once"
        )
    starts = range(start_ns // step_ns * step_ns, end_ns, step_ns)
    return [remote.whole(max(at_ns, start_ns), min(at_ns + step_ns, end_ns)) for at_ns in starts]


def _span(service: DataCentre, needed: OpenSpan, otherwise: OpenSpan) -> tuple[int, int]:
    """Return the start and the end of the time to fetch, widened to whole seconds.

    That is the overlap of the query's span with `needed`. `otherwise` supplies a start or an end that both leave open.
    """
    starts, ends = ([at for at in pair if at is not None] for pair in zip(service.span_ns, needed, strict=True))
    if (start_ns := max(starts, default=otherwise[0])) is None:
        raise InputError(f"{service}: give the time behind its address, as in '?start=2019-07-04&end=2019-07-05'")
    end_ns = min(at for at in (time.time_ns(), *(ends or otherwise[1:])) if at is not None)
    if start_ns >= end_ns:
        raise InputError(f"{service}: no data in the chosen time, from {format_time(start_ns)} on")
    return start_ns // NS * NS, -(-end_ns // NS) * NS


class DataCentreWaveforms:
    """This class downloads a data centre's waveforms into the cache, and reads the waveforms from there.

    The public methods take request lines, each a channel and a time span. A line names its channel after renaming, and
    must lie within one day.
    """

    def __init__(self, service: DataCentre, channels: Mapping[str, tuple[str, float]], length_ns: int) -> None:
        """Prepare to fetch `channels`, which maps each of the data centre's ids to the new id and the rate."""
        self._name, self._rates = str(service), frozenset(channels.values())
        self._rate, self._ids = dict(self._rates), dict[str, list[str]]()
        self._names = {old: new for old, (new, _) in sorted(channels.items())}
        for old, new in self._names.items():
            self._ids.setdefault(new, []).append(old)
        self._server = Dataselect(service, round(_MOST_SAMPLES / max(self._rate.values()) * NS))
        self._cache = Cache(service, self._server.parameters or "")
        self._notable_ns, self._warned = min(_NOTABLE_GAP_NS, length_ns // 2), set[str]()
        self._needed: set[str] = set()  # Pieces have been narrowed down to these channels.
        self._dead: set[str] = set()  # These channels gave no data when requested alone, and none since.
        self._has_data = False

    def whole(self, start_ns: int, end_ns: int) -> Piece:
        """Return a `Piece` that, when read, gives all channels' data from `start_ns` to `end_ns`."""
        size = math.ceil((end_ns - start_ns) / NS * sum(self._rate.values()) * _BYTES_A_SAMPLE)
        return Piece(start_ns, end_ns, self._rates, size, partial(self._read_all, start_ns, end_ns), remote=self)

    def piece(self, lines: Sequence[Line]) -> Piece:
        """Return a `Piece` that, when read, gives the data of only these channels and time spans."""
        self._needed.update(line.channel for line in self._as_asked(lines))
        size = math.ceil(sum(line.length_ns * self._rate[line.channel] for line in lines) / NS * _BYTES_A_SAMPLE)
        span = min(line.start_ns for line in lines), max(line.end_ns for line in lines)
        rates = frozenset((line.channel, self._rate[line.channel]) for line in lines)
        return Piece(*span, rates, size, partial(self._read, lines), remote=self, lines=lines)

    def fetch(self, lines: Iterable[Line]) -> None:
        """Download what the cache lacks of these channels' time spans. Restricted data is left out with a warning.

        Raise InputError if all needed channels are restricted and no data was found.
        """
        lines, restrictions = list(lines), self._server.restrictions
        with _ONE_AT_A_TIME:
            if missing := restrictions.without_refused(self._cache.missing(self._as_asked(lines))):
                total, form = sum(line.length_ns for line in missing), "{l_bar}{bar}| {elapsed}<{remaining}"
                with tqdm(desc="fetching", total=total, bar_format=form, disable=None, delay=2, leave=False) as bar:
                    self._server.in_batches(missing, lambda batch: bar.update(self._fetch(batch)))
            self._has_data = self._has_data or bool(self.held(lines))
            if not self._has_data and restrictions.channels >= (self._needed or set(self._names)):
                raise restrictions.error()
            restrictions.warn()

    def held(self, lines: Iterable[Line]) -> Spans:
        """Return the times of the cached records that overlap these channels' time spans."""
        return Spans(one[:2] for _, cached in self._cache.stored(self._as_asked(lines)) for one in cached if one.path)

    def _as_asked(self, lines: Iterable[Line]) -> Iterator[Line]:
        return (line._replace(channel=old) for line in lines for old in self._ids[line.channel])

    def _fetch(self, batch: list[Line]) -> int:
        """Download and store a batch's records and gaps, and return the batch's duration in ns for the progress bar.

        SeisComP leaves restricted channels out of a mixed request in silence. A channel with a requested time span that
        brought nothing is therefore requested alone, before that span is stored as a gap.
        """
        whole, rests = set(batch), dict[str, list[Line]]()
        for line in self._store_records(batch):
            rests.setdefault(line.channel, []).append(line)
        for channel, rest in rests.items():
            if channel not in self._dead and not whole.isdisjoint(rest):
                rest = self._store_records(rest) if len(rests) > 1 else rest
                self._dead.update(line.channel for line in rest)
            for line in rest:
                self._store_gap(line)
        return sum(line.length_ns for line in batch)

    def _store_records(self, lines: list[Line]) -> list[Line]:
        """Download and store the records of these channels' time spans, and return the spans' unanswered ends.

        An end is unanswered if the server neither sent nor refused it. Where an answer ends early, only asking for the
        rest tells a gap from a server that was stopped.
        """
        fruitless = 0
        while lines and fruitless < 2 and (found := self._server.records(lines)) is not None:
            self._dead -= found.keys()
            lines = self._server.restrictions.without_refused(lines)
            rest = [left for line in lines if (left := self._keep(line, found.get(line.channel, []))).length_ns > 0]
            lines, fruitless = rest, fruitless + 1 if rest == lines else 0
        return self._server.restrictions.without_refused(lines)

    def _store_gap(self, line: Line) -> None:
        """Note in the cache that the data centre has sent no data for this channel and time span.

        If any of the server's replies held a damaged record, the gap may be false. The next command then asks for the
        time span again, and warns again.
        """
        self._cache.add_gap(line, briefly=self._server.replies.has_met_damage)

    def _keep(self, line: Line, records: list[ReplyRecord]) -> Line:
        """Store the records of one channel's time span and the gaps before them, and return the span's remainder.

        The borders between stored spans lie midway between two samples.
        """
        before = records[: bisect_left(records, line.end_ns, key=lambda record: record.start_ns)]
        inside = [record for record in before if record.last_ns >= line.start_ns]
        due, first, known_ns = list(accumulate((record.due_ns for record in inside), max)), 0, line.start_ns
        for stop, record in enumerate(inside, 1):
            if stop < len(inside) and inside[stop].start_ns - due[stop - 1] <= _GAP_SAMPLES * record.period_ns:
                continue
            if inside[first].start_ns - known_ns > inside[first].period_ns:
                start_ns = inside[first].start_ns - inside[first].period_ns // 2
                self._store_gap(Line(line.channel, known_ns, start_ns))
                known_ns = start_ns
            end_ns = line.end_ns if due[stop - 1] >= line.end_ns else due[stop - 1] - record.period_ns // 2
            self._cache.add(Line(line.channel, known_ns, end_ns), b"".join(one.content for one in inside[first:stop]))
            first, known_ns = stop, end_ns
        return line._replace(start_ns=known_ns)

    def _read_all(self, start_ns: int, end_ns: int) -> list[Packet]:
        return self._read([Line(channel, start_ns, end_ns) for channel in self._ids])

    def _read(self, lines: Sequence[Line]) -> list[Packet]:
        self.fetch(lines)
        packets, scan = list[Packet](), cache(lambda path: list(mseed.scan(path)))
        for line, stored in self._cache.stored(self._as_asked(lines)):
            found = [replace(packet, channel=self._names[line.channel]) for packet in _samples(line, stored, scan)]
            packets += found
            is_gap = not found and any(not one.path for one in stored)  # A restricted stretch is not stored at all.
            if is_gap and line.length_ns >= self._notable_ns and line.channel not in self._warned:
                self._warned.add(line.channel)
                said = "%s: has no data of %s from %s to %s; its later gaps are not named"
                log.warning(said, self._name, line.channel, format_time(line.start_ns), format_time(line.end_ns))
        return packets


def _samples(line: Line, stored: Sequence[CachedSpan], scan: Callable[[Path], list[Piece]]) -> Iterator[Packet]:
    """Yield each cached sample of one channel's time span exactly once.

    Samples can be cached twice, because servers send whole records and cached spans may overlap.
    """
    done_ns = line.start_ns
    for start_ns, end_ns, path in stored:
        start_ns, end_ns = max(start_ns, done_ns), min(end_ns, line.end_ns)
        if not path or start_ns >= end_ns:
            continue
        done_ns = end_ns
        pieces = (piece for piece in scan(path) if piece.start_ns < end_ns and piece.end_ns > start_ns)
        for packet in (packet for piece in pieces for packet in piece.read()):
            first, stop = (
                max(0, math.ceil((at_ns - packet.start_ns) * packet.rate / NS - 1e-6)) for at_ns in (start_ns, end_ns)
            )
            if first < min(stop, len(packet.samples)):
                yield packet.part(first, stop)
