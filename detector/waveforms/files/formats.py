"""This module recognises a waveform file's format, and indexes the file as pieces that can be decoded later."""

import bz2
import gzip
import logging
import tarfile
import tempfile
import zipfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import IO, Any

from detector.core.config.schema import RecordsConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import rate_of
from detector.core.io.errors import InputError, some
from detector.core.io.files import open_input
from detector.core.io.obspy_plugins import obspy_reader
from detector.core.io.silence import silenced
from detector.waveforms.files import laboratory, mseed, sac
from detector.waveforms.files.piece import Piece, whole_piece
from detector.waveforms.files.signal import Timeline
from detector.waveforms.files.traces import is_signal, trace_packets

log = logging.getLogger(__name__)

_MOST_MEMBERS = 100_000
_MOST_BYTES = 2**31


class Unreadable(Exception):
    """This error says that no samples can be read from a file.

    `is_recording` is true if the file has a laboratory format, and may still hold data.
    """

    def __init__(self, cause: str, *, is_recording: bool) -> None:
        super().__init__(cause)
        self.is_recording = is_recording


class Scanner:
    """A scanner indexes waveform files of any supported format.

    Files that do not state their start time are placed end to end, in the order in which they are scanned.
    """

    def __init__(self, config: RecordsConfig) -> None:
        self._config, self._timeline = config, Timeline(config)

    def __call__(self, path: Path, *, named: bool) -> list[Piece]:
        """Index a file as pieces that can each be decoded later, or raise Unreadable.

        A tar or ZIP archive is opened only if the user `named` the file itself, since an archive that lies in a folder
        seldom holds waveforms.
        """
        return [replace(piece, read=partial(_read, path, piece.read)) for piece in self._pieces(path, named)]

    def _pieces(self, path: Path, named: bool) -> list[Piece]:
        start = _start(path)
        reader = laboratory.reader_of(path, start)
        try:
            if reader:
                return list(self._timeline.pieces(list(reader(path, self._config))))
            if not start.startswith((b"\x1f\x8b", b"BZh", b"PK\3\4")) and start[257:262] != b"ustar":
                return _seismic(path, start)
            if not named and (start.startswith(b"PK") or tarfile.is_tarfile(path)):
                raise ValueError("an archive, which is read only if --data names it")
            pieces = whole_piece(partial(_unpacked, path, warn=True), path.stat().st_size)
            return [replace(piece, read=partial(_unpacked, path, warn=False)) for piece in pieces]
        except ModuleNotFoundError as error:
            cause = f"reading it needs {error.name}: in the source folder, run pip install '.[lab]'"
        except Exception as error:  # The formats' libraries raise many kinds of exception.
            cause = str(error).removeprefix(f"{path}: ") or type(error).__name__
        raise Unreadable(cause, is_recording=bool(reader))


def _read(path: Path, read: Callable[[], list[Packet]]) -> list[Packet]:
    try:
        return read()
    except InputError:
        raise
    except Exception as error:  # The formats' libraries raise many kinds of exception.
        raise InputError(f"{path}: its samples cannot be read: {str(error) or type(error).__name__}") from None


def _start(path: Path) -> bytes:
    with open_input(path) as file:
        return file.read(sac.HEADER_BYTES)


def _seismic(path: Path, start: bytes) -> list[Piece]:
    if not start:
        return []
    scan = mseed.scan if mseed.recognises(start) else sac.scan if sac.recognises(start) else _scan_with_obspy
    return list(scan(path))


def _unpacked(path: Path, *, warn: bool) -> list[Packet]:
    """Return the packets of a compressed file, or of all members of a tar or ZIP archive.

    Every member is copied to the same temporary file, so a member's name is never used as a path.
    """
    packets, skipped, bytes_left = list[Packet](), [], _MOST_BYTES
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder) / "member"
        for number, (name, member) in enumerate(_members(path)):
            with member, _decompressed(member) as content, copy.open("wb") as file:
                while bytes_left >= 0 and (part := content.read(2**20)):
                    bytes_left -= file.write(part)
            if bytes_left < 0 or number >= _MOST_MEMBERS:
                raise ValueError(f"it holds more than {_MOST_BYTES} bytes or {_MOST_MEMBERS} files; unpack it")
            before = len(packets)
            with suppress(ValueError):
                packets += [packet for piece in _seismic(copy, _start(copy)) for packet in piece.read()]
            skipped += [name] if len(packets) == before else []
    if warn and packets and skipped:
        log.warning("%s: skipped its members that give no samples: %s", path, some(skipped))
    return packets


def _members(path: Path) -> Iterator[tuple[str, IO[bytes]]]:
    if _start(path).startswith(b"PK"):
        with zipfile.ZipFile(path) as zipped:
            yield from ((member.filename, zipped.open(member)) for member in zipped.infolist() if not member.is_dir())
    elif tarfile.is_tarfile(path):
        with tarfile.open(path) as tar:
            yield from ((member.name, file) for member in tar if member.isreg() and (file := tar.extractfile(member)))
    else:
        yield path.name, path.open("rb")


def _decompressed(file: IO[bytes]) -> IO[bytes] | gzip.GzipFile:
    start = file.read(3)
    file.seek(0)
    return (
        gzip.GzipFile(fileobj=file) if start.startswith(b"\x1f\x8b") else bz2.BZ2File(file) if start == b"BZh" else file
    )


def _scan_with_obspy(path: Path) -> Iterator[Piece]:
    """Index a file of one of ObsPy's other formats, by decoding the whole file. Raise ValueError if that fails."""
    if (size := path.stat().st_size) > _MOST_BYTES:
        raise ValueError(f"neither miniSEED nor SAC, and too large to try as another format ({size} bytes)")
    if not (found := obspy_reader("waveform", path, other_than=["WAV"])):
        raise ValueError("not a waveform file of any known format")
    yield from whole_piece(partial(_read_with_obspy, path, *found), size)


def _read_with_obspy(path: Path, name: str, read: Callable[[str], Any]) -> list[Packet]:
    try:
        with silenced():
            traces = read(str(path))
        if name == "SACXY":  # ObsPy 1.4 makes 249.99998 Hz of 0.004 s, and 1.5 rounds the interval to microseconds.
            for trace in traces:
                trace.stats.sampling_rate = _rate_of_text(float(trace.stats.sac.delta))
    except Exception as error:  # ObsPy raises many kinds of exception.
        raise ValueError(f"not a valid {name} file: {error}") from None
    return [
        packet for number, trace in enumerate(filter(is_signal, traces), 1) for packet in trace_packets(trace, number)
    ]


def _rate_of_text(period: float) -> float:
    """Return the rate of an alphanumeric SAC file, which prints only seven digits: 0.03333334 s stands for 30 Hz."""
    rate = float(f"{rate_of(period):.6g}")
    return rate if abs(rate * period - 1) < 6e-7 else rate_of(period)
