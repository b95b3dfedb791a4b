"""Packets from a SeedLink server, of protocol version 3 or 4."""

import contextlib
import logging
import threading
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import NamedTuple
from urllib.parse import urlsplit

from seedlink_client import Protocol, SeedLink

from detector import __version__
from detector.channels import Codes
from detector.config import ServiceConfig
from detector.errors import InputError
from detector.sources import mseed
from detector.sources.live import LiveSource
from detector.timebase import NS, format_time

log = logging.getLogger(__name__)

_FIRST_DELAY_SECONDS, _LONGEST_DELAY_SECONDS = 0.25, 15.0
_PORT, _TLS_PORT = 18000, 18500


class Address(NamedTuple):
    host: str
    port: int
    tls: bool


def is_seedlink(url: str) -> bool:
    return url.startswith(("seedlink://", "seedlinks://"))


def parse_url(url: str) -> Address:
    """Without a host it is loopback."""
    try:
        parts = urlsplit(url)
        tls = parts.scheme == "seedlinks" or parts.port == _TLS_PORT
        port = (_TLS_PORT if tls else _PORT) if parts.port is None else parts.port
        if parts.path.strip("/") or parts.query or parts.username:
            raise ValueError
    except ValueError:
        raise InputError(
            f"{url}: not a SeedLink address like seedlink://HOST:18000 or seedlinks://HOST:18500"
        ) from None
    return Address(parts.hostname or "127.0.0.1", port, tls)


def selections(channels: Sequence[str]) -> dict[str, list[str]]:
    """The selectors of each station."""
    stations: dict[str, list[str]] = {}
    for channel in channels:
        if channel.count(".") < 3 or not channel.isascii() or " " in channel:
            raise InputError(f"the library's channel {channel!r} is no NET.STA.LOC.CHA that SeedLink could select")
        network, station, location, code = Codes.of(channel)
        # Not all servers take `--` for an empty location, so that one asks for every location.
        selector = f"{location}_{code}" if "_" in code else f"{location if len(location) == 2 else ''}{code}"
        stations.setdefault(f"{network}_{station}", []).append(selector)
    return stations


class SeedLinkSource(LiveSource):
    """Reads on a thread of its own. When the queue is full that thread waits, and TCP makes the server wait.

    Each connection asks by time, never by sequence number. Those wrap, and mean nothing to a restarted server.
    """

    rewinds = True

    def __init__(self, url: str, service: ServiceConfig, channels: Sequence[str], resume_ns: int | None) -> None:
        super().__init__(url, service.queue_packets)
        self.resume_ns = resume_ns
        self._address, self._service = parse_url(url), service
        self._selections = selections(channels)
        self._closed, self._arrived = threading.Event(), threading.Event()
        self._client: SeedLink | None = None
        threading.Thread(target=self._run, name="seedlink", daemon=True).start()

    def ask_again(self) -> None:
        self._hang_up()
        super().ask_again()

    def close(self) -> None:
        self._closed.set()
        self._hang_up()

    def _hang_up(self) -> None:
        client, self._client = self._client, None
        if client:
            with contextlib.suppress(Exception):  # The thread may be closing it too.
                client.close()

    def _receive(self, timeout_seconds: float) -> None:
        self._arrived.clear()
        if not self._queue:
            self._arrived.wait(timeout_seconds)

    def _run(self) -> None:
        delay = _FIRST_DELAY_SECONDS
        while not self._closed.is_set():
            asked_ns, cause = self.resume_ns, "the server ended the stream"
            try:
                self._stream(asked_ns)
            except Exception as error:  # Whatever it is, a dead thread would leave the daemon deaf.
                cause = f"{error}: {error.__cause__}" if error.__cause__ else str(error)
            self.connected = False
            delay = _FIRST_DELAY_SECONDS if self.resume_ns != asked_ns else min(2 * delay, _LONGEST_DELAY_SECONDS)
            if self._client:
                log.warning("no connection to %s: %s; trying again in %g s", self.url, cause, delay)
            self._closed.wait(delay)

    def _stream(self, start_ns: int | None) -> None:
        timeout, version = self._service.seedlink_timeout, self._service.seedlink_version
        client = self._client = SeedLink(
            self._address.host,
            self._address.port,
            tls=self._address.tls,
            protocol=Protocol(str(version)) if version else None,
            timeout=timeout,
            idle_timeout=timeout,
            keepalive=timeout / 3,
            clientname="wavehash",
            clientversion=__version__,
        )
        for station, selectors in self._selections.items():
            client.add_stream(station, selectors)
        if start_ns is not None:
            client.set_timewindow(datetime.fromtimestamp(start_ns // NS - 1, UTC))
        with client:
            client.negotiate()
            self.connections += 1
            self.connected = True
            since = "now" if start_ns is None else format_time(start_ns)
            log.info(
                "connected to %s, SeedLink %s, from %s", self.url, client.protocol and client.protocol.value, since
            )
            for frame in client.collect(reconnect=False):
                while self._full and self._client and not self._closed.wait(0.01):
                    pass
                if self._closed.is_set() or not self._client:
                    return
                try:
                    if packet := mseed.decode_record(frame.payload):
                        self._put(packet)
                        self._arrived.set()
                except ValueError as error:
                    self._drop("malformed", frame.station_id, error)
