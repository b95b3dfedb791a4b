"""This module converts an archive into the numbered miniSEED records that a SeedLink server sends."""

import threading
from typing import BinaryIO

import numpy as np

from detector.core.io.errors import InputError
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive, packets

_INDEX = np.dtype([("end_ns", "i8"), ("start_ns", "i8"), ("channel", "i4"), ("offset", "i8"), ("size", "i4")])
_PACKET_SAMPLES = 2**16


class Records:
    """This class encodes an archive as miniSEED records in the file `spool`, and keeps only an index in memory.

    The records are numbered in the order of their last samples, as digitisers would have sent them.
    """

    def __init__(self, archive: Archive, spool: BinaryIO, record_bytes: int, version: int) -> None:
        self.channels, self.version = archive.channels, version
        self._spool = spool
        self._position_lock = threading.Lock()  # The clients' threads share the spool's position.
        numbers = {channel: number for number, channel in enumerate(self.channels)}
        parts = []
        for packet in packets(archive.pieces, _PACKET_SAMPLES / max(rate for _, rate in archive.rates)):
            rows = []
            try:
                for record in mseed.encode(packet, record_bytes, version):
                    if held := mseed.decode_record(record):
                        rows.append((held.end_ns, held.start_ns, numbers[packet.channel], spool.tell(), len(record)))
                        spool.write(record)
            except ValueError as error:
                raise InputError(f"{archive.name}: {error}") from None
            parts.append(np.array(rows, _INDEX))
        spool.flush()
        self.index = np.sort(np.concatenate(parts), order=["end_ns", "channel"])

    def read(self, number: int) -> bytes:
        with self._position_lock:
            self._spool.seek(int(self.index["offset"][number]))
            return self._spool.read(int(self.index["size"][number]))
