"""This module serves an archive over SeedLink, after the FDSN's specification of version 4 and SeisComP's of 3."""

import json
import math
import re
import select
import socket
import socketserver
import ssl
import struct
import time
from collections.abc import Sequence
from dataclasses import dataclass
from fnmatch import fnmatchcase
from typing import Any
from xml.sax.saxutils import quoteattr

import numpy as np

from detector.core.datatypes.arrays import I64
from detector.waveforms.files import mseed
from detector.waveforms.playback.clock import Playback
from detector.waveforms.playback.handshake import ORGANISATION, SOFTWARE, Handshake, Request, station_and_stream
from detector.waveforms.playback.records import Records

_V3_SEQUENCES = 2**24
_LONGEST_LINE_BYTES = 4096


@dataclass(frozen=True)
class Offer:
    """This class holds what all clients of the server share: the records, the clock and the protocol's settings."""

    records: Records
    playback: Playback
    versions: Sequence[int]
    first_sequence: int
    tls: ssl.SSLContext | None


class Session(socketserver.BaseRequestHandler):
    """A session serves one client's connection: first the handshake, and then each wanted record when it is due."""

    def __init__(self, offer: Offer, *request: Any) -> None:
        self._offer, self._index = offer, offer.records.index
        self._names = [station_and_stream(channel) for channel in offer.records.channels]
        self._handshake = Handshake(offer.versions, {station for station, _ in self._names})
        self._unread = b""
        super().__init__(*request)

    def handle(self) -> None:
        self.request.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        tls = self._offer.tls
        with tls.wrap_socket(self.request, server_side=True) if tls else self.request as self._socket:
            while not self._handshake.finished:
                self._listen(math.inf)
            for number in self._wanted():
                while (early := self._offer.playback.seconds_until(int(self._index["end_ns"][number]))) > 0:
                    self._listen(early)
                self._listen(0)
                self._socket.sendall(self._data_frame(int(number)))
            requests = self._handshake.requests
            if self._handshake.dial_up or all(request.end_ns is not None for request in requests):
                self._socket.sendall(b"END")
            while True:
                self._listen(math.inf)

    def _listen(self, seconds: float) -> None:
        """Wait up to `seconds` for commands, and answer them. Raise ConnectionError when the client is done."""
        pending = isinstance(self._socket, ssl.SSLSocket) and self._socket.pending()
        if not pending and not select.select([self._socket], [], [], min(seconds, 3600))[0]:
            return
        received = self._socket.recv(_LONGEST_LINE_BYTES)
        *lines, self._unread = re.split(rb"[\r\n]", self._unread + received)
        if not received or len(self._unread) > _LONGEST_LINE_BYTES:
            raise ConnectionError
        for words in filter(None, (line.decode("ascii", "replace").split() for line in lines)):
            command = words[0].upper()
            if command == "BYE":
                raise ConnectionError
            if command == "INFO":
                self._socket.sendall(self._info_frames(" ".join(words[1:2]).upper()))
            elif not self._handshake.finished:
                self._socket.sendall(self._handshake.answer(command, words[1:]).encode())

    def _wanted(self) -> I64:
        """Return the numbers of the records that the client has asked for, and start the playback's clock."""
        index, playback = self._index, self._offer.playback
        wanted, from_now = np.zeros((2, len(index)), np.bool_)
        for channel, (station, stream) in enumerate(self._names):
            request = next((one for one in self._handshake.requests if fnmatchcase(station, one.station)), None)
            if request and request.selects(stream):
                selected = index["channel"] == channel
                selected[: self._first_number(request)] = False
                selected &= index["end_ns"] > (-math.inf if request.start_ns is None else request.start_ns)
                selected &= index["start_ns"] < (math.inf if request.end_ns is None else request.end_ns)
                wanted |= selected
                from_now |= selected & (
                    not request.everything and request.sequence is None and request.start_ns is None
                )
        # At unlimited speed there is no present moment, so a client that names no start gets all records.
        if wanted.any() and not playback.begin(int(index["start_ns"][wanted].min())) and playback.speed < math.inf:
            to_come = playback.seconds_until(index["end_ns"]) > 0
            wanted &= (~from_now | to_come) & ~(to_come & self._handshake.dial_up)
        return np.flatnonzero(wanted)

    def _first_number(self, request: Request) -> int:
        if request.sequence is None:
            return 0
        number = request.sequence - self._offer.first_sequence
        number %= _V3_SEQUENCES if self._handshake.version == 3 else 2**64
        return number if number <= len(self._index) else 0

    def _data_frame(self, number: int) -> bytes:
        record, sequence = self._offer.records.read(number), self._offer.first_sequence + number
        if self._handshake.version == 3:
            return b"SL%06X%b" % (sequence % _V3_SEQUENCES, record)
        station, _ = self._names[self._index["channel"][number]]
        return _v4_frame(b"%dD" % self._offer.records.version, sequence, station.encode(), record)

    def _info_frames(self, item: str) -> bytes:
        """Return the reply to an INFO command.

        Only the items that clients need to connect and stay connected are served.
        """
        if self._handshake.version == 4:
            info: dict[str, object] = {"software": SOFTWARE, "organization": ORGANISATION}
            if item != "ID":
                info["error"] = {"code": "UNSUPPORTED", "message": "only INFO ID is served"}
            return _v4_frame(b"JI" if item == "ID" else b"JE", 0, b"", json.dumps(info).encode())
        able = ("dialup", "multistation", "window-extraction") if item == "CAPABILITIES" else ()
        text = (
            f'<?xml version="1.0"?><seedlink software={quoteattr(SOFTWARE)} organization={quoteattr(ORGANISATION)}>'
            + "".join(f'<capability name="{name}"/>' for name in able)
            + "</seedlink>"
        )
        return b"SLINFO  " + mseed.text_record("INF" if item in ("ID", "CAPABILITIES") else "ERR", text, time.time_ns())


def _v4_frame(kind: bytes, sequence: int, station: bytes, payload: bytes) -> bytes:
    return struct.pack("<2s2sIQB", b"SE", kind, len(payload), sequence, len(station)) + station + payload
