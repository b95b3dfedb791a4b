"""This module divides the bytes of a SeedLink stream into frames, each a short header and one miniSEED record.

Servers pass on records without checking them, and version 3 does not even state a record's length. Ending the
connection at a bad record would be useless, because the next connection brings the same record again. The reader
therefore never gives up: it skips what it cannot read, and resumes at the next frame's header.
"""

import re
import struct
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

from seedlink_client import SeedLinkError
from seedlink_client.mseed import detect_record_length

from detector.core.datatypes.packet import Packet
from detector.waveforms.files import mseed

_RECORD = rb"(?:MS\x03|[0-9 \0]{6}[DRQMV][ \0])"
_HEADERS = {
    3: re.compile(rb"SL(?:[0-9A-Fa-f]{6}|INFO..)", re.DOTALL),
    4: re.compile(rb"SE.{5}\0.{8}[\0-\x15]", re.DOTALL),
}
# A header together with the start of its payload. These patterns are too long to occur in samples by chance.
_BEGINNINGS = {
    3: re.compile(_HEADERS[3].pattern + _RECORD, re.DOTALL),
    4: re.compile(rb"SE(?:[23][A-Z]...\0.{8}[\0-\x15][ -~]{0,21}?%b|J[IE]...\0.{8}\0\{)" % _RECORD, re.DOTALL),
}
_HEADER_BYTES = {3: 8, 4: 17}
_VERSION_4_HEADER = struct.Struct("<2x2sIQB")  # The payload's format, its length, its number, the station id's length.
_LONGEST_BEGINNING = 48
_USUAL_RECORD_BYTES, _LONGEST_RECORD_BYTES = 512, 2**24
_ERROR_LINE = re.compile(rb"ERROR[ -~]{0,255}\r\n")


class Frame(NamedTuple):
    """A frame holds one decoded record, with the sequence number that the server gave it."""

    sequence: int
    packet: Packet | None  # A log record, or any other without samples, has none.


class Malformed(NamedTuple):
    """This marks a record, or a run of other bytes, that was unreadable and has been skipped."""

    cause: str


class FrameReader:
    """A reader turns a stream's bytes into frames. How the bytes are divided among calls changes no record."""

    def __init__(self, version: int) -> None:
        self.skipping = False  # Whether damage has been reported, and no frame has begun since.
        self.server_error = ""  # The last error message that the server has sent.
        self._version, self._buffer = version, bytearray()
        self._due = 0  # Where in the buffer the next header should be.
        self._searched = 0  # No further frame begins before this offset.

    @property
    def says_end(self) -> bool:
        """Tell whether the unread bytes finish with END, the word with which a server ends a stream."""
        return self._buffer.endswith(b"END", self._due)

    @property
    def says_only_end(self) -> bool:
        """Tell whether END directly follows a whole frame, so that it cannot be a part of a record."""
        return self.says_end and len(self._buffer) == self._due + len(b"END")

    def read(self, received: bytes) -> Iterator[Frame | Malformed]:
        """Take in received bytes, and yield the frames that they complete. Answers to INFO are left out."""
        buffer = self._buffer
        buffer += received
        while True:
            if line := _ERROR_LINE.match(buffer, self._due):
                self.server_error, self._due = line[0].decode().strip(), line.end()
            elif len(buffer) - self._due < _HEADER_BYTES[self._version]:
                break
            elif _HEADERS[self._version].match(buffer, self._due):
                start, end = self._payload_span()
                self._searched = max(self._searched, self._due + 1)
                # A frame whose length is wrong, or that has lost some bytes, ends where the next one begins.
                if (following := self._next_beginning(end)) is None and len(buffer) < end:
                    break
                end = end if following is None else following
                header, self._due = bytes(buffer[self._due : start]), end
                yield from self._decoded(header, bytes(buffer[start:end]))
            else:
                if not self.skipping:
                    self.skipping = True
                    yield Malformed(f"bytes that are no SeedLink frame, from {bytes(buffer[self._due :][:16])!r} on")
                if (following := self._next_beginning(len(buffer))) is None:
                    self._due = max(self._due, self._searched)
                    break
                self._due = following
        done = min(self._due, self._searched)
        del buffer[:done]
        self._due, self._searched = self._due - done, self._searched - done

    def _payload_span(self) -> tuple[int, int]:
        """Return the buffer offsets at which the next frame's payload begins and ends, as its headers state."""
        start = self._due + _HEADER_BYTES[self._version]
        if self._version == 4:
            _, length, _, station_bytes = _VERSION_4_HEADER.unpack_from(self._buffer, self._due)
            return start + station_bytes, start + station_bytes + length
        with suppress(SeedLinkError):
            if found := detect_record_length(bytes(self._buffer[start : start + _USUAL_RECORD_BYTES])):
                return start, start + min(found[0], _LONGEST_RECORD_BYTES)
        return start, start + _USUAL_RECORD_BYTES

    def _next_beginning(self, before: int) -> int | None:
        """Return the buffer offset of a further frame that begins before the given offset, if there is one."""
        stop = min(len(self._buffer), before + _LONGEST_BEGINNING)
        found = _BEGINNINGS[self._version].search(self._buffer, self._searched, stop)
        if found and found.start() < before:
            return found.start()
        self._searched = max(self._searched, stop - _LONGEST_BEGINNING)
        return None

    def _decoded(self, header: bytes, payload: bytes) -> Iterator[Frame | Malformed]:
        self.skipping = False
        if header.startswith(b"SLINFO") or (header[2:3] in (b"J", b"X") and payload.startswith((b"{", b"<"))):
            if header[2:4] == b"JE":
                self.server_error = ascii(payload[:255])[2:-1]
            return
        try:
            sequence = _VERSION_4_HEADER.unpack_from(header)[2] if self._version == 4 else int(header[2:], 16)
            yield Frame(sequence, mseed.decode_record(payload))
        except ValueError as error:
            self.skipping = True
            codes = header[_HEADER_BYTES[4] :] or payload[8:20]  # The station id, or miniSEED 2's four codes.
            yield Malformed(f"the record of {ascii(codes)[1:]}: {error}")
