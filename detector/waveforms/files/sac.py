"""This module reads binary SAC files."""

import logging
import struct
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import numpy as np

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import rate_of
from detector.core.io.errors import InputError
from detector.core.io.files import open_input
from detector.waveforms.files.piece import Piece

log = logging.getLogger(__name__)

HEADER_BYTES = 632
_VERSION_AT = 304
_PIECE_SAMPLES = 2**17


def _byte_order(start: bytes) -> str | None:
    if len(start) < HEADER_BYTES:
        return None
    return next((order for order in "<>" if struct.unpack_from(f"{order}i", start, _VERSION_AT)[0] in (6, 7)), None)


def recognises(start: bytes) -> bool:
    """Tell whether a file's first bytes are a binary SAC header, in either byte order."""
    return _byte_order(start) is not None


def scan(path: Path) -> Iterator[Piece]:
    """Index a SAC file from the header. The samples are read in pieces, so a file may be larger than memory."""
    from obspy.io.sac import SACTrace  # The import is slow, and most archives hold no SAC.

    with open_input(path) as file:
        dtype = f"{_byte_order(file.read(HEADER_BYTES))}f4"
        file.seek(0)
        try:
            header = SACTrace.read(file, headonly=True)
            count, rate = int(header.npts), rate_of(header.delta)
            header.delta = 1.0  # Only the codes and the start are wanted, and ObsPy 1.5 warns as it rounds an interval.
            stats = header.to_obspy_trace().stats
        except Exception as error:  # ObsPy raises many kinds of exception.
            raise InputError(f"{path}: not a valid SAC header: {error}") from None
    if header.leven is False or header.iftype not in (None, "itime", "iunkn"):
        raise InputError(f"{path}: this SAC file is not an evenly sampled time series")
    held = (path.stat().st_size - HEADER_BYTES) // 4
    if held < count:
        log.warning("%s: cut short: the SAC header announces %d samples, and the file holds %d", path, count, held)
        count = held
    channel = ".".join([stats.network, stats.station, stats.location, stats.channel])
    for first in range(0, count, _PIECE_SAMPLES):
        size = min(_PIECE_SAMPLES, count - first)
        start_ns, end_ns = (stats.starttime.ns + round(n * 1e9 / rate) for n in (first, first + size))
        read = partial(_read, path, first, size, dtype, channel, start_ns, rate)
        yield Piece(start_ns, end_ns, frozenset({(channel, rate)}), 4 * size, read)


def _read(path: Path, first: int, size: int, dtype: str, channel: str, start_ns: int, rate: float) -> list[Packet]:
    with open_input(path) as file:
        samples = np.fromfile(file, dtype, size, offset=HEADER_BYTES + 4 * first)
    return [Packet(channel, start_ns, rate, samples.astype(np.float32, copy=False))]
