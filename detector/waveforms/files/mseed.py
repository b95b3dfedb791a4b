"""This module reads and writes miniSEED 2 and 3, and skips damaged records."""

import logging
import re
from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import lru_cache, partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pymseed
from numpy.typing import NDArray

from detector.core.config.channels import SeedCodes
from detector.core.datatypes.packet import Packet, joined
from detector.core.io.errors import InputError
from detector.core.io.files import open_input
from detector.waveforms.files.piece import Piece

log = logging.getLogger(__name__)

_PIECE_BYTES = 2**18
_SIGNATURE = re.compile(rb"MS\x03|[0-9 \0]{6}[DRQMV][ \0]")
_HEADER_BYTES = 64  # This many bytes are enough to tell a record's length.
_TEXT_ENCODING = 0
_STEIM2_RANGE = 2**29
_VERSION_2_END_NS = 4 * 10**18  # Readers of miniSEED 2 tell the byte order by assuming a year before 2100.
_ENCODINGS = {
    "i4": ("i", np.int32, pymseed.DataEncoding.STEIM1),
    "f4": ("f", np.float32, pymseed.DataEncoding.FLOAT32),
    "f8": ("d", np.float64, pymseed.DataEncoding.FLOAT64),
}


def recognises(start: bytes) -> bool:
    """Tell whether a file's first bytes look like the header of a miniSEED record."""
    return bool(_SIGNATURE.match(start))


def scan(path: Path) -> Iterator[Piece]:
    """Index a file from the record headers, and yield pieces that can be decoded later."""
    first = position = 0
    times: list[int] = []
    due: dict[tuple[str, float], int] = {}
    unbroken = True

    def piece() -> Piece:
        size, stretches = position - first, len(due) if unbroken else 0
        return Piece(min(times), max(times), frozenset(due), size, partial(_read, path, first, size, stretches))

    for offset, channel, record in _records(path):
        if times and (offset != position or position - first >= _PIECE_BYTES):
            yield piece()
            times, due = [], {}
        if not times:
            first, unbroken = offset, True
        position, count, rate = offset + record.reclen, record.samplecnt, record.samprate
        if _is_signal(count, rate, record.encoding):
            key, start_ns = (channel, rate), record.starttime
            unbroken &= due.get(key, start_ns) == start_ns
            due[key] = start_ns + round(count * 1e9 / rate)
            times += [start_ns, due[key]]
        else:
            unbroken = False
    if times:
        yield piece()


def _records(path: Path) -> Iterator[tuple[int, str, pymseed.MS3Record]]:
    """Yield the byte offset, the channel and the header of each record. Other bytes are skipped with a warning."""
    offset, size = 0, path.stat().st_size
    while offset < size:
        try:
            with pymseed.MS3RecordReader(path, start_byte_offset=offset) as reader:
                for record in reader:
                    yield offset, channel_of(record), record
                    offset += record.reclen
            return
        except (pymseed.PymseedError, UnicodeDecodeError) as error:
            resume = _next_header(path, offset + 1)
            log.warning("%s: skipped bytes %d to %d, which are no whole record: %s", path, offset, resume, error)
            offset = resume


def _next_header(path: Path, offset: int) -> int:
    """Return the offset of the next bytes that look like a data record's header, or else the size of the file."""
    with open_input(path) as file:
        while file.seek(offset) >= 0 and len(content := file.read(_PIECE_BYTES)) > 8:
            if found := re.search(rb"MS\x03|[0-9]{6}[DRQM][ \0]", content):
                return offset + found.start()
            offset += len(content) - 8
        return file.tell()


def _read(path: Path, offset: int, size: int, stretches: int) -> list[Packet]:
    """Decode the records in `size` bytes of a file, from `offset` on.

    `stretches` is the number of channels if every channel's records follow each other exactly, and otherwise 0. Such
    gapless records can be decoded in one fast call.
    """
    with open_input(path) as file:
        file.seek(offset)
        content = file.read(size)
    if stretches and len(whole := _at_once(content)) == stretches:
        return whole
    packets = []
    try:
        for record in pymseed.MS3Record.from_buffer(content):
            try:
                if has_samples(record):
                    record.unpack_data()
                    packets.append(_packet(record))
            except pymseed.PymseedError as error:
                log.warning("%s: skipped the record at byte %d, whose samples are damaged: %s", path, offset, error)
            offset += record.reclen
    except pymseed.PymseedError as error:
        raise InputError(f"{path}: byte {offset}: changed while it was being read: {error}") from None
    return list(joined(packets))


def _at_once(content: bytes) -> list[Packet]:
    """Decode all records in one call of libmseed, and return no packets if that fails.

    One call is several times faster than a call for each record, but would hide any drift in the time stamps.
    """
    try:
        # `scan` has already validated the checksums.
        with pymseed.MS3TraceList.from_buffer(content, unpack_data=True, validate_crc=False) as traces:
            return [
                Packet(seed_id(trace.sourceid), part.starttime, part.samprate, np.array(part.np_datasamples))
                for trace in traces
                for part in trace
            ]
    except pymseed.PymseedError:
        return []


def decode_records(content: bytes) -> list[Packet]:
    """Decode the content of a small file into one packet for each unbroken stretch. Raise ValueError on any damage."""
    try:
        records = pymseed.MS3Record.from_buffer(content, unpack_data=True)
        return list(joined(_packet(record) for record in records if has_samples(record)))
    except pymseed.PymseedError as error:
        raise ValueError(f"not valid miniSEED: {error}") from None


class Record(NamedTuple):
    """A record is one readable miniSEED record, with the byte offsets of its start and end in a buffer."""

    start: int
    end: int
    packet: Packet | None  # A record without samples, such as a log record, has no packet.


class Damage(NamedTuple):
    """Damage is a range of bytes in a buffer that cannot be read as a record."""

    start: int
    end: int
    cause: str
    cut_off: bool  # The buffer ends in the middle of a record, as after a kill or a broken download.


def records_in(content: bytes, *, strict: bool = False) -> Iterator[Record | Damage]:
    """Yield every record of a buffer, and the damage between records. After damage, reading resumes at the next header.

    With `strict`, a record also counts as damaged if libmseed only warns of it, as for a failed Steim check. Some data
    loggers write such records all the time, so `strict` suits only records that wavehash has written.
    """
    start = length = 0
    while start < len(content):
        try:
            for record in pymseed.MS3Record.from_buffer(memoryview(content)[start:], unpack_data=True):
                if warned := pymseed.get_error_messages() if strict else None:
                    raise ValueError(warned[0])
                end = start + record.reclen
                # A wrong length, or the loss of some bytes, would make this record swallow the next ones.
                suspect = record.reclen != length or not _SIGNATURE.match(content, end)
                if suspect and record.formatversion == 2 and _next_record(content, start + 1, end) < end:
                    raise ValueError(f"another record begins within its {record.reclen} bytes")
                yield Record(start, end, _packet(record) if has_samples(record) else None)
                start, length = end, record.reclen
        except (pymseed.PymseedError, ValueError) as error:
            end = _next_record(content, start + 1, len(content))
            cut_off = end == len(content) and _needs_more(content[start:])
            yield Damage(start, end, str(error), cut_off)
            start = end


def _next_record(content: bytes, start: int, end: int) -> int:
    """Return the offset of the first record with a valid header between `start` and `end`, or else `end`."""
    while found := _SIGNATURE.search(content, start, end):
        with suppress(pymseed.PymseedError):
            pymseed.MS3Record.parse(memoryview(content)[found.start() :])
            return found.start()
        start = found.start() + 1
    return end


def _needs_more(content: bytes) -> bool:
    """Tell whether these bytes may be the beginning of a record that was cut off."""
    if len(content) < _HEADER_BYTES:
        return True
    try:
        pymseed.MS3Record.parse(content)
    except pymseed.MiniSEEDError as error:
        return bool(error.status_code > 0)  # The status is then the number of bytes that are missing.
    return False


def decode_record(content: bytes) -> Packet | None:
    """Decode exactly one record, and return None if the record has no samples. Raise ValueError for other bytes."""
    try:
        record = pymseed.MS3Record.parse(content, unpack_data=True)
        packet = _packet(record) if has_samples(record) else None
    except (pymseed.PymseedError, UnicodeDecodeError) as error:
        raise ValueError(f"not a miniSEED record: {error}") from None
    if record.reclen != len(content):
        raise ValueError(f"a frame of {len(content)} bytes holds a miniSEED record of {record.reclen}")
    return packet


def encode(packet: Packet, record_bytes: int = 4096, version: int = 3) -> list[bytes]:
    """Encode a packet as miniSEED records, or raise ValueError if the format cannot hold the packet.

    Only version 3 keeps nanoseconds.
    """
    encoding = _ENCODINGS.get(packet.samples.dtype.str[1:], _ENCODINGS["f8"])
    return _encode(packet, _source_id(packet.channel), record_bytes, version, encoding)


def encode_exactly(packet: Packet) -> tuple[int, bytes]:
    """Encode a packet without loss, and return the miniSEED version and the records.

    Version 2, which every tool reads, is used if it keeps the channel id and the times. Otherwise version 3 is used.
    """
    samples, (source, fits) = packet.samples, _exact_header(packet.channel, packet.rate)
    encoding = _ENCODINGS.get(samples.dtype.str[1:], _ENCODINGS["f8"])
    if np.can_cast(samples.dtype, np.int32):
        small = int(samples.max()) - int(samples.min()) < _STEIM2_RANGE
        encoding = ("i", np.int32, pymseed.DataEncoding.STEIM2) if small else _ENCODINGS["i4"]
    if fits and packet.start_ns % 1000 == 0 and 0 <= packet.start_ns < _VERSION_2_END_NS:
        records = _encode(packet, source, 512 if len(samples) < 4096 else 4096, 2, encoding)
        if len(records) == 1 or (1e6 / packet.rate).is_integer():  # Each record starts at a whole microsecond.
            return 2, b"".join(records)
    return 3, b"".join(_encode(packet, source, 4096, 3, encoding))


@lru_cache(maxsize=4096)
def _exact_header(channel: str, rate: float) -> tuple[str, bool]:
    """Return a source id that is read back as this channel, and whether miniSEED 2 can hold the id and the rate."""
    source = _source_id(channel)
    if seed_id(source) != channel:
        return channel, False
    try:
        back = decode_record(encode(Packet(channel, 0, rate, np.zeros(1, np.int32)), 512, 2)[0])
    except ValueError:
        return source, False
    return source, bool(back and (back.channel, back.rate) == (channel, rate))


def _source_id(channel: str) -> str:
    *sensor, code = SeedCodes.of(channel)
    letters = [code] if len(code) > 3 else [letter.strip() for letter in code.ljust(3)]
    return f"FDSN:{'_'.join(sensor + letters)}"


def _encode(packet: Packet, source: str, record_bytes: int, version: int, encoding: tuple[Any, ...]) -> list[bytes]:
    record = pymseed.MS3Record()
    record.sourceid, record.starttime, record.samprate = source, packet.start_ns, packet.rate
    record.reclen, record.formatversion = record_bytes, version
    kind, dtype, record.encoding = encoding
    try:
        return [bytes(content) for content in record.generate(np.ascontiguousarray(packet.samples, dtype), kind)]
    except pymseed.PymseedError as error:
        raise ValueError(f"{packet.channel} does not fit miniSEED {version}: {error}") from None


def text_record(code: str, text: str, time_ns: int) -> bytes:
    """Return a short text as one 512-byte miniSEED 2 log record, the form in which SeedLink 3 answers INFO."""
    record = pymseed.MS3Record()
    record.sourceid = pymseed.nslc2sourceid("SL", "INFO", "", code)
    record.starttime, record.reclen, record.formatversion = time_ns // 10**9 * 10**9, 512, 2
    record.encoding = pymseed.DataEncoding.TEXT
    (content,) = record.generate(text.encode(), "t")
    return bytes(content)


def write(path: Path, packets: Iterable[Packet]) -> None:
    with path.open("wb") as file:
        for packet in packets:
            file.writelines(encode(packet))


def has_samples(record: pymseed.MS3Record) -> bool:
    return _is_signal(record.samplecnt, record.samprate, record.encoding)


def _is_signal(count: int, rate: float, encoding: int) -> bool:
    return count > 0 and 1e-6 < rate < 1e12 and encoding != _TEXT_ENCODING


def _packet(record: pymseed.MS3Record) -> Packet:
    # The samples are copied, because the record's memory is reused.
    samples: NDArray[Any] = np.array(record.np_datasamples)
    return Packet(channel_of(record), record.starttime, record.samprate, samples)


def channel_of(record: pymseed.MS3Record) -> str:
    return seed_id(record.sourceid or "")


@lru_cache(maxsize=4096)
def seed_id(source: str) -> str:
    """Convert an FDSN source id to NET.STA.LOC.CHA. A channel code of up to three letters is written as in SEED."""
    if not source.startswith("FDSN:") or len(codes := source[5:].split("_")) < 4:
        return source  # miniSEED 3 allows any text as the source.
    letters = codes[3:]
    channel = "".join(code or " " for code in letters).strip() if max(map(len, letters)) <= 1 else "_".join(letters)
    return ".".join([*codes[:3], channel])
