"""This module merges any number of live sources into one stream. Data that two sources both have arrives twice."""

import contextlib
import logging
import socket
from collections.abc import Sequence

import zmq

from detector.core.config.schema import ServiceConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Coverage
from detector.waveforms.live.seedlink.address import is_seedlink, parse_url
from detector.waveforms.live.seedlink.source import SeedLinkSource
from detector.waveforms.live.source import LiveSource
from detector.waveforms.live.zeromq import ZeroMQSource

log = logging.getLogger(__name__)


class _Waker:
    """A waker is a pair of sockets through which a thread can wake a loop that is polling sockets."""

    def __init__(self) -> None:
        self.receiver, self._sender = socket.socketpair()
        self.receiver.setblocking(False)
        self._sender.setblocking(False)
        self._armed = False

    def arm(self) -> None:
        with contextlib.suppress(BlockingIOError):
            self.receiver.recv(4096)
        self._armed = True

    def wake(self) -> None:
        if self._armed:
            self._armed = False
            with contextlib.suppress(OSError):
                self._sender.send(b"\0")

    def close(self) -> None:
        self._armed = False
        self.receiver.close()
        self._sender.close()


class Sources:
    """This class reads several live sources as one stream, and sums up their states.

    Only the thread that opened the sources may take packets. Any thread may read the properties.
    """

    def __init__(self, members: Sequence[LiveSource], waker: _Waker, resume_ns: int | None) -> None:
        self.members, self._waker, self._resume_ns = members, waker, resume_ns
        self._poller = zmq.Poller()
        self._poller.register(waker.receiver, zmq.POLLIN)
        for source in members:
            if isinstance(source, ZeroMQSource):
                self._poller.register(source.socket, zmq.POLLIN)

    def packets(self, timeout_seconds: float) -> list[Packet]:
        """Return a batch of each source's queued packets.

        If there are none, wait up to `timeout_seconds` for packets.
        """
        if len(self.members) == 1:
            return self.members[0].packets(timeout_seconds)
        self._waker.arm()
        if not (batch := self._waiting()):
            self._poller.poll(round(1000 * timeout_seconds))
        return batch or self._waiting()

    def _waiting(self) -> list[Packet]:
        return [packet for source in self.members for packet in source.packets(0)]

    def ask_for(self, holes: Coverage, missing: Coverage) -> None:
        """Ask each server, in the background, to send whatever data the server has for the `holes`.

        `missing` is all the data that is still wanted. The sources forget the servers' answers about any other data.
        """
        for source in self.members:
            source.ask_for(holes, missing)

    def close(self) -> None:
        for source in self.members:
            source.close()
        self._waker.close()

    @property
    def resume_ns(self) -> int | None:
        """Return the time from which a new connection asks for data."""
        return self._resume_ns

    @resume_ns.setter
    def resume_ns(self, time_ns: int | None) -> None:
        self._resume_ns = time_ns
        for source in self.members:
            source.resume_ns = time_ns

    @property
    def asking(self) -> bool:
        """Tell whether data that was requested with `ask_for` may still arrive.

        A server that is down is asked later.
        """
        return any(source.asking for source in self.members)

    @property
    def rewinds(self) -> bool:
        """Tell whether every source can be asked for past data."""
        return all(source.rewinds for source in self.members)

    @property
    def refuses_times(self) -> bool:
        return any(source.refuses_times for source in self.members)

    @property
    def connected(self) -> bool:
        return any(self.states.values())

    @property
    def states(self) -> dict[str, bool]:
        """Tell for each source's URL whether the source is connected."""
        return {source.url: source.connected for source in self.members}

    @property
    def connections(self) -> int:
        return sum(source.connections for source in self.members)

    @property
    def reconnects(self) -> int:
        return sum(max(0, source.connections - 1) for source in self.members)

    @property
    def overloads(self) -> int:
        return sum(source.overloads for source in self.members)

    @property
    def dropped(self) -> dict[str, int]:
        return {reason: sum(source.dropped[reason] for source in self.members) for reason in self.members[0].dropped}

    @property
    def backlog(self) -> int:
        return sum(source.backlog for source in self.members)


def open_sources(service: ServiceConfig, channels: Sequence[str], resume_ns: int | None) -> Sources:
    """Start connecting to all of `service.sources`. On an InputError, no source is left open."""
    servers = [parse_url(url) for url in service.sources if is_seedlink(url)]
    for url in service.credentials:
        if parse_url(url) not in servers:
            log.warning("service.credentials names %s, which is not a source; its secret is not used", url)
    with contextlib.ExitStack() as stack:
        waker, members = _Waker(), list[LiveSource]()
        stack.callback(waker.close)
        for url in service.sources:
            if is_seedlink(url):
                members.append(SeedLinkSource(url, service, channels, resume_ns, waker.wake))
            else:
                members.append(ZeroMQSource(url, service))
            stack.callback(members[-1].close)
        stack.pop_all()
    return Sources(members, waker, resume_ns)
