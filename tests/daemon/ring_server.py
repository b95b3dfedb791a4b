"""A SeedLink server that keeps the order of arrival, as ringserver does, and has the faults of real ones.

It shares no code with `wavehash feed`, so that the two do not share a misunderstanding of the protocol either.
"""

import re
import select
import socket
import struct
import threading
import time
from contextlib import suppress
from dataclasses import dataclass, field
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from typing import NamedTuple

from detector.waveforms.files import mseed


class Record(NamedTuple):
    channel: str
    start_ns: int
    end_ns: int
    content: bytes

    @property
    def station(self):
        return "_".join(self.channel.split(".")[:2])


def records_of(packets, record_bytes=512):
    """Return the packets as records, in the order in which a healthy network delivers them."""
    contents = [content for packet in packets for content in mseed.encode(packet, record_bytes, 2)]
    held = zip(map(mseed.decode_record, contents), contents, strict=True)
    records = [Record(packet.channel, packet.start_ns, packet.end_ns, content) for packet, content in held]
    return sorted(records, key=lambda record: record.end_ns)


class RingServer:
    """Any attribute may be changed while it runs.

    `times` says what it makes of a start time:
    - "order": like ringserver, it sends all from the first record that ends after that time;
    - "filter": like SeisComP, it has a buffer a station, and leaves out the records that end before that time;
    - "ignore": like ringserver 4.5.0, it starts with the next record to arrive;
    - "refuse": like SeisComP without window extraction, it answers ERROR.
    """

    def __init__(self, records=(), *, times="order", version=4, **options):
        self.times, self.version = times, version
        self.capacity = None  # The ring wraps after this many records.
        self.bits_per_second = None  # This limits the speed of each connection.
        self.stations = None  # If stations are given, the server refuses all other stations.
        self.secret = None  # A client must send this text after AUTH.
        self.refused = None  # The server also refuses the commands that match this pattern.
        self.dials_up = True
        # This function may alter the frame of the record at a place in the ring.
        self.garble = lambda place, frame: frame
        self.cut_after = []  # Each coming dial-up connection breaks after so many records.
        self.up = True
        assert options.keys() <= vars(self).keys()
        vars(self).update(options)
        self.commands, self.sessions, self.sent = [], [], 0
        self.ring, self.oldest, self.first_sequence = [], 0, 2**24 - 100
        self.put(records)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.url = f"seedlink://127.0.0.1:{self._listener.getsockname()[1]}"
        threading.Thread(target=self._accept, daemon=True).start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.stop()
        self._listener.shutdown(socket.SHUT_RDWR)
        self._listener.close()

    def put(self, records):
        self.ring += list(records)
        if self.capacity:
            self.oldest = max(self.oldest, len(self.ring) - self.capacity)

    def fall_silent(self):
        """Stop sending on the open connections, but leave the connections open."""
        for session in list(self.sessions):
            session.silent = True

    def stop(self):
        """Stop serving, but keep the port bound, so that no other test can take the port."""
        self.up = False
        for session in list(self.sessions):
            session.hang_up()

    def restart(self, *, renumber=True):
        self.stop()
        self.first_sequence += 1_000_003 * renumber
        self.up = True

    @property
    def streaming(self):
        """Return the connections that wait for live data."""
        return [one for one in list(self.sessions) if one.cursor is not None and not (one.dial_up or one.silent)]

    @property
    def drained(self):
        """Tell whether a client is listening, and every listening client has been sent everything."""
        return bool(listening := self.streaming) and all(one.cursor >= len(self.ring) for one in listening)

    def _accept(self):
        with suppress(OSError):
            while True:
                threading.Thread(target=_Session(self, self._listener.accept()[0]).run, daemon=True).start()


@dataclass
class _Request:
    selectors: list = field(default_factory=list)
    first: int | str | None = None  # This is a sequence number, or ALL.
    start_ns: int | None = None
    end_ns: int | None = None

    def selects(self, record):
        _, _, location, code = record.channel.split(".")
        return any(fnmatchcase(f"{location}_{'_'.join(code)}", one) for one in self.selectors or ["*"])


class _Session:
    def __init__(self, server, connection):
        self.server, self.socket = server, connection
        self.version, self.requests, self.current = 3, {}, None
        self.cursor = None
        self.silent = self.dial_up = self.trusted = self.ended = False
        self._unread, self._free_at = b"", 0.0

    def hang_up(self):
        self.silent = True
        with suppress(OSError):
            self.socket.shutdown(socket.SHUT_RDWR)

    def run(self):
        self.server.sessions.append(self)
        with self.socket, suppress(OSError):
            self.socket.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
            while self.server.up and not self.ended:
                self._listen(1)
            if self.ended:
                self._stream()
        self.server.sessions.remove(self)

    def _listen(self, seconds):
        if not select.select([self.socket], [], [], seconds)[0]:
            return
        if not (received := self.socket.recv(4096)):
            raise ConnectionError
        *lines, self._unread = re.split(rb"[\r\n]", self._unread + received)
        for line in filter(None, map(bytes.decode, lines)):
            self.server.commands.append(line)
            if not self.ended and not self.silent:
                self.socket.sendall(self._answer(line).encode())

    def _answer(self, line):
        server, (command, *words) = self.server, line.split()
        error = f"ERROR ARGUMENTS not so: {line}\r\n" if self.version == 4 else "ERROR\r\n"
        if server.refused and re.match(server.refused, line):
            return error
        if command == "HELLO":
            return f"SeedLink v{'4.0 (ring) :: SLPROTO:4.0 SLPROTO:3.1' if server.version == 4 else '3.1'}\r\nring\r\n"
        if command == "SLPROTO":
            self.version = 4
        elif command == "AUTH":
            self.trusted = " ".join(words) == server.secret
            return "OK\r\n" if self.trusted else error
        elif command == "STATION":
            self.current = words[0] if self.version == 4 else f"{words[1]}_{words[0]}"
            if (server.secret and not self.trusted) or self.current not in (server.stations or [self.current]):
                return error
            self.requests[self.current] = _Request()
        elif command == "SELECT":
            v3 = f"{words[0][:-3] or '*'}_{'_'.join(words[0][-3:])}"
            self.requests[self.current].selectors.append(words[0] if self.version == 4 else v3)
        elif command in ("DATA", "FETCH", "TIME"):
            first, *times = [None, *words] if command == "TIME" else words or [None]
            if times and server.times == "refuse":
                del self.requests[self.current]
                return error
            request = self.requests[self.current]
            request.first = first if first in (None, "ALL") else int(first, 10 if self.version == 4 else 16)
            request.start_ns, request.end_ns = [*map(_time_ns, times), None, None][:2]
            self.dial_up |= command == "FETCH"
        elif command in ("END", "ENDFETCH"):
            self.ended, self.dial_up = True, self.dial_up or command == "ENDFETCH"
            return ""
        return "OK\r\n"

    def _selected(self, record):
        return (request := self.requests.get(record.station)) and request.selects(record)

    def _first(self, request, count):
        """Where in the ring a request begins."""
        server = self.server
        if isinstance(request.first, int):
            place = (request.first - server.first_sequence) % 2 ** (24 if self.version == 3 else 64)
            if server.oldest <= place <= count:
                return place
        if request.start_ns is None:
            return server.oldest if request.first == "ALL" else count
        if server.times == "ignore":
            return count
        held = ((place, server.ring[place]) for place in range(server.oldest, count))
        return next((place for place, one in held if one.end_ns > request.start_ns and self._selected(one)), count)

    def _stream(self):
        server, count = self.server, len(self.server.ring)
        firsts = {station: self._first(request, count) for station, request in self.requests.items()}
        self.cursor = min(firsts.values(), default=count)
        left = server.cut_after.pop(0) if self.dial_up and server.cut_after else -1
        seen, passed = set(), set()
        while True:
            count = len(server.ring)
            places = range(max(self.cursor, server.oldest), count)
            if server.times != "order":
                places = sorted(places, key=lambda place: (place // 500, server.ring[place].station))
            for place in places:
                if self.silent or place < server.oldest or not self._selected(record := server.ring[place]):
                    continue
                request = self.requests[record.station]
                if server.times != "order" and place < firsts[record.station]:
                    continue
                if server.times == "filter" and record.end_ns < (request.start_ns or 0):
                    continue
                seen.add(record.channel)
                if request.end_ns and server.times != "ignore" and record.start_ns > request.end_ns:
                    passed.add(record.channel)
                if passed == seen:
                    return self.socket.sendall(b"END")
                if record.channel not in passed:
                    if (left := left - 1) == -1:
                        return None
                    self._send(place, record)
            self.cursor = count
            if self.dial_up and server.dials_up and not self.silent and count == len(server.ring):
                return self.socket.sendall(b"END")
            self._listen(0.01)

    def _send(self, place, record):
        sequence, station = self.server.first_sequence + place, record.station.encode()
        header = b"SL%06X" % (sequence % 2**24)
        if self.version == 4:
            header = struct.pack("<4sIQB", b"SE2D", len(record.content), sequence, len(station)) + station
        if rate := self.server.bits_per_second:
            self._free_at = max(self._free_at, time.monotonic() - 0.05) + 8 * len(header + record.content) / rate
            time.sleep(max(0, self._free_at - time.monotonic()))
        self.socket.sendall(self.server.garble(place, header + record.content))
        self.server.sent += 1


def _time_ns(text):
    return int(datetime(*map(int, re.findall(r"\d+", text)[:6]), tzinfo=UTC).timestamp()) * 10**9
