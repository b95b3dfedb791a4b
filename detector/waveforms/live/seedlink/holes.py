"""This module opens a second connection to a SeedLink server, to fetch data that the main connection has missed.

A server stores records in the order of their arrival, so a station's backlog can lie anywhere behind later data. A
request with an end time would miss it, because the server takes the first record beyond that time for the end. But a
request without an end time brings all that has arrived since, which may be days of data for a hole of seconds. The
fetcher therefore reads only the part of the buffer in which a hole's records can still lie unseen:

- The main connection has been passing on every record of the hole's time. Then the server is unlikely to have any, and
  the fetcher asks once, for just the hole's time.
- Otherwise the fetcher reads the buffer once from the hole's start to the end, and remembers the place it has reached.
- A later request for the same hole begins at that place. It is left out while the main connection passes on that time.
"""

import logging
import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from seedlink_client import SeedLinkTimeout

from detector.core.config.schema import ServiceConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage, Span
from detector.core.datatypes.timebase import LIMIT_NS, NS
from detector.waveforms.live.seedlink.address import selections, station_of
from detector.waveforms.live.seedlink.connection import V3_SEQUENCES, Connection, cause_of
from detector.waveforms.live.seedlink.frames import Frame

log = logging.getLogger(__name__)

_MOST_TRIES = 6  # A request is given up after so many tries in a row that bring nothing.
_MOST_SPANS = 1000  # At most so many spans of one channel are remembered.
_MOST_CHANNELS = 2**16  # Garbled records can bring ever new channel names.
_WINDOW_SILENCE_SECONDS = 5.0
_NEAR_NS = 30 * NS  # Holes that are closer than twice this share a time window.
_MOST_WINDOWS, _WINDOW_PAUSE_SECONDS = 64, 0.1  # Each window takes a connection.


class BufferMark(NamedTuple):
    """A buffer mark names a record that was received, and so identifies a place in the server's buffer."""

    heard_at: float  # This is in monotonic seconds, which unlike sequence numbers do not wrap.
    sequence: int
    channel: str
    start_ns: int
    period_ns: int


@dataclass
class ConnectionHistory:
    """This class records what the main connection, which carries the live stream, has brought since it was made."""

    since_ns: int  # The server passes on every record that it receives for this time or later.
    sequences: dict[str, int] = field(default_factory=dict)  # The number of each station's latest record.
    places: dict[str, BufferMark] = field(default_factory=dict)  # Each channel's latest record.
    first_ns: dict[str, int] = field(default_factory=dict)  # The start of each channel's first record.
    brought: Coverage = field(default_factory=Coverage)
    fetched: Coverage = field(default_factory=Coverage)  # The whole buffer has been read for these holes.

    def note(self, sequence: int, packet: Packet) -> None:
        """Record that the live stream's connection has brought this packet under this sequence number."""
        if len(self.places) >= _MOST_CHANNELS and packet.channel not in self.places:
            return
        self.sequences[station_of(packet.channel)] = sequence
        period_ns = round(NS / packet.rate)
        self.places[packet.channel] = BufferMark(time.monotonic(), sequence, packet.channel, packet.start_ns, period_ns)
        self.first_ns.setdefault(packet.channel, packet.start_ns)
        self.brought.add(packet.channel, *packet.span_ns)
        self.brought[packet.channel].coarsen(_MOST_SPANS)

    def passed_over(self, holes: Coverage) -> Coverage:
        """Return those holes whose records this connection would have brought, had the server had any."""
        brought = self.brought.of(holes.channels)
        return Coverage(
            (channel, start, end)
            for channel, start, end in holes
            if start >= max(self.since_ns, self.first_ns.get(channel, LIMIT_NS))
            and brought[channel].within(start, end).total_ns <= self.places[channel].period_ns
        )


class _Answer(NamedTuple):
    """An answer records that the server has sent all it had of some holes, up to a known record of each channel."""

    holes: Coverage
    places: dict[str, BufferMark]


class _Reply(NamedTuple):
    connection: Connection
    firsts: dict[str, tuple[int, int]]  # The sequence number and the start of each channel's first record.


class HoleFetcher:
    """A fetcher asks one server for the data of holes, on a thread and a connection of its own.

    `history` gives the history of the connection that carries the live stream, or None while that connection is down.
    `deliver` takes each fetched packet, and may make the fetching thread wait.
    """

    def __init__(
        self,
        url: str,
        service: ServiceConfig,
        history: Callable[[], ConnectionHistory | None],
        deliver: Callable[[Packet], None],
    ) -> None:
        self.busy = False
        self._url, self._service, self._history, self._deliver = url, service, history, deliver
        self._lock, self._closed = threading.Lock(), threading.Event()
        self._waiting = Coverage()
        self._answers: list[_Answer] = []
        self._holes = Coverage()  # The fetching thread has yet to get an answer for these.
        self._connection: Connection | None = None
        self._delivered = 0

    def ask_for(self, holes: Coverage, missing: Coverage) -> None:
        """Start fetching these holes. Earlier answers are kept only for data that is still `missing`."""
        with self._lock:
            self._answers = [_Answer(rest, places) for old, places in self._answers if (rest := old & missing)]
            self._waiting |= holes
            if self._waiting and not self.busy:
                self.busy = True
                threading.Thread(target=self._run, name="seedlink holes", daemon=True).start()

    def close(self) -> None:
        self._closed.set()
        if connection := self._connection:
            connection.hang_up()

    def _run(self) -> None:
        tries = 0
        while True:
            with self._lock:
                self._holes |= self._waiting
                tries, self._waiting = 0 if self._waiting else tries, Coverage()
                if not self._holes or self._closed.is_set():
                    self.busy = False
                    return
            for channel in self._holes.channels:
                self._holes[channel].coarsen(_MOST_SPANS)
            if not (history := self._history()):
                self._closed.wait(0.1)
                continue
            delivered = self._delivered
            try:
                self._fetch(history)
            except Exception as error:  # Whatever it is, a dead thread would be busy for ever.
                tries = 1 if self._delivered > delivered else tries + 1
                if not self._closed.is_set():
                    plan = "trying again" if tries < _MOST_TRIES else "giving up"
                    log.warning("could not fetch missing data from %s: %s; %s", self._url, cause_of(error), plan)
                if tries < _MOST_TRIES:
                    self._closed.wait(2**tries / 8)
                else:
                    self._holes = Coverage()

    def _fetch(self, history: ConnectionHistory) -> None:
        """Ask for all waiting holes, and strike off each as it is answered, so that a retry asks only for the rest."""
        answers, places = self._answers, dict(history.places)
        for answer in answers:
            self._holes -= answer.holes if answer.places is history.places else Coverage()
        self._settle(self._read_on(answers, history), history, places)
        passed_over = history.passed_over(self._holes)
        for span in list(passed_over.times.widened(_NEAR_NS))[-_MOST_WINDOWS:]:
            self._read_window(passed_over.within(*span), history)
            self._settle(passed_over.within(*span), history, places)
            if self._closed.wait(_WINDOW_PAUSE_SECONDS):
                return
        self._settle(passed_over, history, places)
        if rest := Coverage(self._holes):
            self._read_to_the_end(Coverage(rest), history)
            self._settle(rest, history, places)

    def _settle(self, holes: Coverage, history: ConnectionHistory, places: dict[str, BufferMark]) -> None:
        """Stop asking for these holes, because the server has sent all that it had of them.

        `places` marks each channel's last record that was read from the server's buffer. A later request resumes there.
        """
        self._holes -= holes
        with self._lock:
            answers = {id(answer.places): _Answer(answer.holes - holes, answer.places) for answer in self._answers}
            # For the time that the main connection passes on, its own places keep moving with it.
            for own, span in ((places, (-LIMIT_NS, history.since_ns)), (history.places, (history.since_ns, LIMIT_NS))):
                answered = answers.setdefault(id(own), _Answer(Coverage(), own)).holes
                answered |= holes.within(*span)
            self._answers = [answer for answer in answers.values() if answer.holes]

    def _read_on(self, answers: list[_Answer], history: ConnectionHistory) -> Coverage:
        """Ask for the records that the server has received since its earlier answers about these holes.

        Return the holes for which that has worked. A restarted server may give a sequence number to another record, so
        the reply counts only if it begins with the record that was remembered under that number.
        """
        holes, starts = Coverage(), dict[str, BufferMark]()
        for answer in answers:
            for channel, start, end in self._holes & answer.holes:
                if place := answer.places.get(channel):
                    holes.add(channel, start, end)
                    starts[station_of(channel)] = min(place, starts.get(station_of(channel), place))
        if not holes:
            return holes
        _, firsts = self._ask(Coverage(holes), history, lambda one, station: one.fetch(starts[station].sequence))
        known = {name for name, at in starts.items() if firsts.get(at.channel) == (at.sequence, at.start_ns)}
        return holes.of(channel for channel in holes.channels if station_of(channel) in known)

    def _read_window(self, holes: Coverage, history: ConnectionHistory) -> _Reply:
        """Ask for just the time window of these holes.

        SeedLink 3 has no dial-up mode for a time window, so a few seconds of silence also end the request.
        """
        silence = min(_WINDOW_SILENCE_SECONDS, self._service.seedlink_timeout)
        return self._ask(holes, history, partial(_window, holes), silence)

    def _read_to_the_end(self, holes: Coverage, history: ConnectionHistory) -> None:
        """Read the server's buffer from the start of these holes to the buffer's end."""
        connection, firsts = self._ask(holes, history, partial(_from_the_start, holes, history))
        if connection.version == 3 and not firsts and (connection.accepted or connection.refused):
            connection = self._read_window(holes, history).connection  # Some servers know times only from TIME.
        # Without times there is only the whole buffer. The main connection has all that came since it was made.
        older = Coverage(
            (channel, start, end)
            for channel, start, end in holes - history.fetched
            if station_of(channel) in connection.refused and start < history.first_ns.get(channel, end)
        )
        if older:
            self._ask(Coverage(older), history, lambda one, _: one.fetch(None))
            history.fetched |= older

    def _ask(
        self,
        holes: Coverage,
        history: ConnectionHistory,
        action: Callable[[Connection, str], str],
        silence: float | None = None,
    ) -> _Reply:
        """Make one request. The records that come are taken out of `holes`."""
        connection = self._connection = Connection(self._url, self._service, silence)
        reply = _Reply(connection, {})
        with connection:
            connection.ask(selections(holes.channels), partial(action, connection))
            if connection.accepted and not self._closed.is_set():
                try:
                    self._read(reply, holes, history)
                except SeedLinkTimeout:
                    if silence is None:
                        raise
        return reply

    def _read(self, reply: _Reply, holes: Coverage, history: ConnectionHistory) -> None:
        asked, edge, level_at = Coverage(holes), dict(history.sequences), None
        for frame in reply.connection.stream(dial_up=True):
            if not isinstance(frame, Frame) or not (packet := frame.packet):  # A malformed record stays a hole.
                continue
            reply.firsts.setdefault(packet.channel, (frame.sequence, packet.start_ns))
            if asked[packet.channel].touches(packet.start_ns, packet.end_ns):
                self._deliver(packet)
                self._delivered, level_at = self._delivered + 1, None
                for rest in () if _may_be_blank(packet) else (holes, self._holes):
                    rest[packet.channel].remove(packet.span_ns[0], packet.end_ns + round(NS / packet.rate / 2))
            # A server that knows no dial-up mode goes on with live data, which the main connection has too.
            elif (station := station_of(packet.channel)) in history.sequences:
                ahead = (frame.sequence - edge.setdefault(station, history.sequences[station])) % V3_SEQUENCES
                level_at = (level_at or time.monotonic()) if 0 < ahead < V3_SEQUENCES // 2 else None
            in_vain = level_at and time.monotonic() - level_at > self._service.seedlink_timeout
            if not holes or in_vain or self._closed.is_set():
                break


def _may_be_blank(packet: Packet) -> bool:
    """Tell whether a record might hold NaN, or a constant that fills a gap.

    The true samples may then lie further on in the server's buffer.
    """
    repeats = packet.samples[1:] == packet.samples[:-1]
    return bool((repeats[1:] & repeats[:-1]).any() or not np.isfinite(packet.samples).all())


def _bounds(holes: Coverage, station: str) -> Span:
    return holes.of(channel for channel in holes.channels if station_of(channel) == station).bounds


def _from_the_start(holes: Coverage, history: ConnectionHistory, connection: Connection, station: str) -> str:
    """Return the dial-up command for a station's data from the start of its first hole on."""
    start_ns, _ = _bounds(holes, station)
    if connection.version == 4:
        return connection.since(start_ns)
    # FETCH takes a time only after a sequence number, and goes by the time if it has no record of that number.
    unused = (history.sequences.get(station, 0) + V3_SEQUENCES // 2) % V3_SEQUENCES
    return f"{connection.fetch(unused)} {connection.time(start_ns - NS)}"


def _window(holes: Coverage, connection: Connection, station: str) -> str:
    """Return the command for a station's data from the start of its first hole to the end of its last."""
    start_ns, end_ns = _bounds(holes, station)
    return f"{connection.since(start_ns)} {connection.time(min(end_ns, time.time_ns()) + NS)}"
