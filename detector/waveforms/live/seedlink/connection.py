"""This module makes one connection to a SeedLink server, asks for stations, and reads the stream."""

import contextlib
import logging
import socket
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from datetime import UTC, datetime

from seedlink_client import Protocol, SeedLink, SeedLinkAuthError, SeedLinkError, SeedLinkTimeout
from seedlink_client._commands import Command
from seedlink_client.protocol import parse_reply
from seedlink_client.streams import v3_to_v4_selector, v4_to_v3_selector

from detector import __version__
from detector.core.config.schema import ServiceConfig
from detector.core.datatypes.timebase import NS
from detector.waveforms.live.seedlink.address import parse_url, read_secret, secret_file
from detector.waveforms.live.seedlink.frames import Frame, FrameReader, Malformed

log = logging.getLogger(__name__)

V3_SEQUENCES = 2**24
KEEPALIVE_SECONDS = 240.0  # EarthScope allows no shorter interval.
_POLL_SECONDS = 1.0


class Connection(SeedLink):
    """A connection negotiates with a server of SeedLink 3 or 4, and gives the records of its stream.

    The library `seedlink-client` only opens the socket and logs in. That library's negotiation hides a refusal in
    version 3, and in version 4 gives up all stations if one is refused. The library's reader ends the connection at a
    damaged record.
    """

    def __init__(self, url: str, service: ServiceConfig, idle_seconds: float | None = None) -> None:
        address, path, timeout = parse_url(url), secret_file(url, service), service.seedlink_timeout
        super().__init__(
            address.host,
            address.port,
            tls=address.tls,
            protocol=Protocol(str(service.seedlink_version)) if service.seedlink_version else None,
            timeout=timeout,
            clientname="wavehash",
            clientversion=__version__,
            auth=read_secret(path) if path else None,  # Read each time, since tokens are renewed.
        )
        self._idle_seconds = idle_seconds or timeout
        self.accepted: list[str] = []
        self.unknown: list[str] = []  # Stations that the server does not have, or not for us.
        self.refused: list[str] = []  # Stations that it has, but would not serve as asked.

    @property
    def version(self) -> int:
        return 4 if self.protocol is Protocol.V4 else 3

    def connect(self, handshake: bool = True) -> None:
        try:
            super().connect(handshake)
        except SeedLinkAuthError:  # The server's own words may repeat the secret.
            raise SeedLinkError("the server did not accept the secret of service.credentials") from None

    def hang_up(self) -> None:
        """End the connection from another thread. The reading thread wakes with an error, and closes the socket."""
        if link := self._sock:
            with contextlib.suppress(OSError):
                socket.socket.shutdown(link, socket.SHUT_RDWR)  # Beneath any TLS, whose state is the reader's.

    def ask(self, selections: Mapping[str, Sequence[str]], action: Callable[[str], str]) -> None:
        """Select each station's streams, and send the command that `action` gives for it."""
        convert = v3_to_v4_selector if self.version == 4 else v4_to_v3_selector
        for station, selectors in selections.items():
            network, _, code = station.partition("_")
            if not self._agrees(f"STATION {station}" if self.version == 4 else f"STATION {code} {network}"):
                self.unknown.append(station)
                continue
            for selector in selectors:
                if not self._agrees(f"SELECT {convert(selector) or selector}"):
                    log.warning("%s:%d refuses the selector %s for %s", self.host, self.port, selector, station)
            (self.accepted if self._agrees(action(station)) else self.refused).append(station)

    def stream(self, *, dial_up: bool = False) -> Iterator[Frame | Malformed]:
        """Start the stream that was asked for, and give its records. Raises SeedLinkError if the connection fails.

        With `dial_up` a server of version 4 ends the stream when it has no more. Version 3 needs FETCH for that.
        """
        self._send_command(Command("ENDFETCH" if dial_up and self.version == 4 else "END"))
        return self._frames(FrameReader(self.version), dial_up)

    def _frames(self, reader: FrameReader, dial_up: bool) -> Iterator[Frame | Malformed]:
        heard_at = keepalive_at = time.monotonic()
        while not (dial_up and reader.says_only_end):
            try:
                received = self._receive()
            except SeedLinkError as error:
                if reader.says_end:
                    return
                raise SeedLinkError(reader.server_error or str(error)) from None
            if dial_up and not received and reader.says_end:
                return
            frames = list(reader.read(received))
            yield from frames
            now = time.monotonic()
            if frames or (received and reader.skipping):
                heard_at = keepalive_at = now
            elif now - heard_at > self._idle_seconds:
                raise SeedLinkTimeout(reader.server_error or f"no data for over {self._idle_seconds:g} s")
            elif now - keepalive_at >= KEEPALIVE_SECONDS:
                keepalive_at = now
                self._send_command(Command("INFO ID"))

    def _receive(self) -> bytes:
        """Return the bytes that have arrived, waiting up to a second for some."""
        if not self._poll_readable(_POLL_SECONDS):
            return b""
        self._ensure(1)
        return self._take(self._recv_end - self._recv_start)

    def since(self, time_ns: int) -> str:
        """Return the command that asks for all data from this time on."""
        return f"{'DATA ALL' if self.version == 4 else 'TIME'} {self.time(time_ns - NS)}"

    def after(self, sequence: int | None) -> str:
        """Return the command for the records after this sequence number, or with None for future records only."""
        if sequence is None:
            return "DATA"
        return f"DATA {sequence + 1}" if self.version == 4 else f"DATA {(sequence + 1) % V3_SEQUENCES:06X}"

    def fetch(self, sequence: int | None) -> str:
        """Return the dial-up command for the server's buffer from this sequence number on, or for all of it."""
        if self.version == 4:
            return f"DATA {'ALL' if sequence is None else sequence}"
        return "FETCH ALL" if sequence is None else f"FETCH {sequence:06X}"

    def time(self, time_ns: int) -> str:
        """Write a time in whole seconds, in the notation of the connection's protocol version."""
        moment = datetime.fromtimestamp(time_ns // NS, UTC)
        return moment.strftime("%Y-%m-%dT%H:%M:%SZ" if self.version == 4 else "%Y,%m,%d,%H,%M,%S")

    def _agrees(self, text: str) -> bool:
        return bool(self._send_command(Command(text, parse_reply)))


def cause_of(error: Exception) -> str:
    """Describe an error for the log, together with the error that caused it."""
    return f"{error}: {error.__cause__}" if error.__cause__ else str(error)
