"""This module receives packets from a SeedLink server of protocol version 3 or 4, and keeps reconnecting."""

import logging
import threading
import time
from collections.abc import Callable, Collection, Iterator, Sequence
from fnmatch import fnmatchcase

from seedlink_client import SeedLinkError, SeedLinkTimeout

from detector.core.config.schema import ServiceConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage
from detector.core.datatypes.timebase import LIMIT_NS, format_time
from detector.core.io.errors import some
from detector.waveforms.live.seedlink.address import parse_url, read_secret, secret_file, selections, station_of
from detector.waveforms.live.seedlink.connection import Connection, cause_of
from detector.waveforms.live.seedlink.frames import Frame, Malformed
from detector.waveforms.live.seedlink.holes import ConnectionHistory, HoleFetcher
from detector.waveforms.live.source import LiveSource

log = logging.getLogger(__name__)

_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.25, 15.0
_MOST_AHEAD_OF_LIVE = 256  # At most so many fetched packets stand before a live packet in the queue.


class SeedLinkSource(LiveSource):
    """A SeedLink source fills a queue of packets from one server, on a thread of its own.

    When the queue is full that thread waits, and TCP makes the server wait. Each connection asks by time, because
    sequence numbers wrap, and mean nothing to a restarted server. Sequence numbers are used only where times are
    refused. A stale number then does no more harm than asking without a number: the result is duplicates, or a hole
    that is reported.
    """

    rewinds = True

    def __init__(
        self,
        url: str,
        service: ServiceConfig,
        channels: Sequence[str],
        resume_ns: int | None,
        on_arrival: Callable[[], None] = lambda: None,
    ) -> None:
        super().__init__(url, service.queue_packets)
        self.resume_ns = resume_ns
        self._service, self._selections, self._on_arrival = service, selections(channels), on_arrival
        self._said: set[str] = set()
        self._secret, address = secret_file(url, service), parse_url(url)
        if self._secret:
            read_secret(self._secret)
            if not address.tls:
                log.warning("the secret for %s travels unencrypted; use seedlinks:// if the server has TLS", url)
        self._closed, self._arrived, self._putting = threading.Event(), threading.Event(), threading.Lock()
        self._connection: Connection | None = None
        self._history, self._sequences = ConnectionHistory(LIMIT_NS), dict[str, int]()
        self._fetcher = HoleFetcher(url, service, lambda: self._history if self.connected else None, self._put_fetched)
        self._fetched_bytes = 0  # The last fetched packet ends at this count of queued bytes.
        threading.Thread(target=self._run, name="seedlink", daemon=True).start()

    def ask_for(self, holes: Coverage, missing: Coverage) -> None:
        self._fetcher.ask_for(holes.of(filter(self._is_selected, holes.channels)), missing)

    @property
    def asking(self) -> bool:
        return (self._fetcher.busy and self.connected) or self._bytes_out < self._fetched_bytes

    def close(self) -> None:
        self._closed.set()
        self._fetcher.close()
        if connection := self._connection:
            connection.hang_up()

    def _is_selected(self, channel: str) -> bool:
        """Tell whether the channel's station is asked for. A daemon without a library asks by patterns."""
        station = station_of(channel)
        return station in self._selections or any(fnmatchcase(station, pattern) for pattern in self._selections)

    def _receive(self, timeout_seconds: float) -> None:
        self._arrived.clear()
        if not self._queue:
            self._arrived.wait(timeout_seconds)

    def _put(self, packet: Packet) -> None:
        with self._putting:
            super()._put(packet)
        self._arrived.set()
        self._on_arrival()

    def _put_fetched(self, packet: Packet) -> None:
        most = min(_MOST_AHEAD_OF_LIVE, (self._queue_packets + 1) // 2)
        while (self._full or self.backlog >= most) and not self._closed.wait(0.005):
            pass
        self._put(packet)
        self._fetched_bytes = self._bytes_in

    def _run(self) -> None:
        delay = _FIRST_DELAY_SECONDS
        while not self._closed.is_set():
            asked_ns, cause = self.resume_ns, "the server ended the stream"
            began = time.monotonic()
            try:
                if refused := self._stream(asked_ns, ()):
                    self._stream(asked_ns, refused)
            except Exception as error:  # Whatever it is, a dead thread would leave the daemon deaf.
                cause = cause_of(error)
                if isinstance(error, SeedLinkTimeout) and self.connected and not self._history.sequences:
                    self._sequences.clear()  # A server that has started its numbers anew may be waiting for ours.
            lasted = time.monotonic() - began >= self._service.seedlink_timeout
            worked = self.connected and (lasted or self.resume_ns != asked_ns)
            self.connected, self.failure = False, cause
            delay = _FIRST_DELAY_SECONDS if worked else min(2 * delay, _LONGEST_DELAY_SECONDS)
            if not self._closed.is_set():
                log.warning("no connection to %s: %s; trying again in %g s", self.url, cause, delay)
            self._closed.wait(delay)

    def _stream(self, start_ns: int | None, timeless: Collection[str]) -> Collection[str]:
        """Connect, and read the stream until it ends. The `timeless` stations are asked for by sequence number.

        If the server refuses the start time, return at once the stations for which it did. Asking for them in another
        way takes a new connection, since servers differ in what a refused command leaves behind.
        """

        def action(station: str) -> str:
            if station in timeless:
                return connection.after(self._sequences.get(station))
            return connection.after(None) if start_ns is None else connection.since(start_ns)

        connection = self._connection = Connection(self.url, self._service)
        may_fall_back = start_ns is not None and not timeless
        with connection:
            try:
                connection.ask(self._selections, action)
            except SeedLinkError:
                if connection.refused and may_fall_back:  # It hung up on us for asking.
                    return self._selections
                raise
            if connection.refused and may_fall_back:
                return connection.refused
            for station in connection.refused:
                self._sequences.pop(station, None)
            if not connection.accepted:
                raise SeedLinkError(f"it serves none of the stations {some(list(self._selections))}")
            if not self._closed.is_set():
                frames = connection.stream()
                self._announce(connection, start_ns, [name for name in connection.accepted if name in timeless])
                self._read(frames)
        return ()

    def _announce(self, connection: Connection, start_ns: int | None, timeless: Sequence[str]) -> None:
        # A channel keeps its mark in the server's buffer until the new connection brings a later record.
        self._history = ConnectionHistory(
            -LIMIT_NS if start_ns is None else start_ns, places=dict(self._history.places)
        )
        self.refuses_times = bool(timeless)
        self.connections += 1
        self.connected = True
        since = "now" if start_ns is None else "where it can" if timeless else format_time(start_ns)
        log.info("connected to %s, SeedLink %d, from %s", self.url, connection.version, since)
        if timeless:
            self._say_once(logging.WARNING, "refuses time windows; asking with DATA instead")
        if lacking := connection.unknown + connection.refused:
            alone = len(self._service.sources) < 2
            self._say_once(logging.WARNING if alone else logging.INFO, f"does not serve {some(lacking)}")
        if self._secret and connection.version == 3:
            self._say_once(logging.WARNING, "speaks SeedLink 3, which has no authentication; the secret is not sent")

    def _say_once(self, level: int, text: str) -> None:
        if text not in self._said:
            self._said.add(text)
            log.log(level, "%s %s", self.url, text)

    def _read(self, frames: Iterator[Frame | Malformed]) -> None:
        for frame in frames:
            while self._full and not self._closed.wait(0.01):
                pass
            if self._closed.is_set():
                return
            if isinstance(frame, Malformed):
                self._drop("malformed", self.url, frame.cause)
            elif packet := frame.packet:
                if self._is_selected(packet.channel):
                    self._sequences[station_of(packet.channel)] = frame.sequence
                    self._history.note(frame.sequence, packet)
                self._put(packet)
