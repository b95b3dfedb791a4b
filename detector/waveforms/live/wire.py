"""This module converts between packets and the frames of ZeroMQ messages. docs/formats.md describes the format."""

import json
from collections.abc import Sequence

import numpy as np

from detector.core.datatypes.packet import Packet
from detector.waveforms.files import mseed

FORMAT_VERSION = 1
_DTYPES = ("<i2", "<i4", "<f4", "<f8")
_LONGEST_HEADER_BYTES = 2**16


def encode(packet: Packet) -> list[bytes]:
    """Return a packet's three frames: the channel id, a JSON header, and the little-endian samples."""
    dtype = packet.samples.dtype.newbyteorder("<").str
    dtype = dtype if dtype in _DTYPES else "<f8"
    header = {"v": FORMAT_VERSION, "start_ns": packet.start_ns, "rate": packet.rate, "dtype": dtype}
    return [packet.channel.encode(), json.dumps(header).encode(), packet.samples.astype(dtype, copy=False).tobytes()]


def decode(frames: Sequence[bytes]) -> Packet:
    """Return the packet in a message's frames. Raise a ValueError that names the cause if the message is malformed."""
    if len(frames) not in (2, 3):
        raise ValueError(f"a message of {len(frames)} frames; a packet has two or three")
    channel = frames[0].decode()
    if len(frames) == 2:
        if (record := mseed.decode_record(frames[1])) is None:
            raise ValueError("a miniSEED record without samples")
        return Packet(channel, record.start_ns, record.rate, record.samples)
    if len(frames[1]) > _LONGEST_HEADER_BYTES:
        raise ValueError(f"a header of {len(frames[1])} bytes")
    try:
        header = json.loads(frames[1])
    except (ValueError, RecursionError):
        header = None
    if not isinstance(header, dict):
        raise ValueError("the header is not a JSON object")
    version, start_ns, rate, dtype = (header.get(key) for key in ("v", "start_ns", "rate", "dtype"))
    if version != FORMAT_VERSION:
        raise ValueError(f"'v' is {version!r:.40}, not {FORMAT_VERSION}")
    if type(start_ns) is not int:
        raise ValueError(f"'start_ns' is {start_ns!r:.40}, not an integer")
    if not isinstance(rate, int | float) or isinstance(rate, bool) or not 0 < rate < 1e300:
        raise ValueError(f"'rate' is {rate!r:.40}, not a positive number")
    if dtype not in _DTYPES:
        raise ValueError(f"'dtype' is {dtype!r:.40}, not one of {', '.join(_DTYPES)}")
    if len(frames[2]) % np.dtype(dtype).itemsize:
        raise ValueError(f"{len(frames[2])} bytes are no whole number of {dtype} samples")
    return Packet(channel, start_ns, float(rate), np.frombuffer(frames[2], dtype))
