"""Ways in which records, SeedLink frames and files get damaged."""

from dataclasses import replace

import numpy as np

# Each value is an offset in a miniSEED 2 record, and the bytes that make the record unreadable there.
MALFORMED = {
    "10000 in the field of 0.0001 s": (28, (10_000).to_bytes(2)),
    "day 0": (22, bytes(2)),
    "hour 25": (24, b"\x19"),
    "a blockette that is its own successor": (48, b"\x03\xe9\x00\x30"),
    "a first blockette beyond the record": (46, b"\x7f\x00"),
    "too long": (54, b"\x10"),
    "too short": (54, b"\x08"),
    "no header": (0, bytes(64)),
    "an illegible code": (17, b"\xff"),
    "too few samples": (128, bytes(384)),
}
_INTRUDERS = [
    b"END",
    b"ERROR\r\n",
    b"OK\r\n",
    b"SL",
    b"SLINFO *",
    b"SL00000A",
    b"SE2D",
    b"SE2D\xff\xff\xff\0" + bytes(9),
]
_INTRUDERS += [b"SEJE\2\0\0\0" + bytes(9) + b"{}"]


def malformed(record, kind):
    at, content = MALFORMED[kind]
    return record._replace(content=record.content[:at] + content + record.content[at + len(content) :])


def garbled(frame, rng):
    """Return the frame with some bytes changed, lost or added. Half of the time the damage strikes the headers."""
    at, size = rng.randrange(rng.choice([80, len(frame)])), rng.choice([1, 1, 2, 8, 100, 1000])
    other = rng.choice([rng.randbytes(size), bytes(size), b"\xff" * size, rng.choice(_INTRUDERS)])
    overwritten = (frame[:at] + other + frame[at + len(other) :])[: len(frame)]
    lost, added = frame[:at] + frame[at + size :], frame[:at] + other + frame[at:]
    return rng.choice([overwritten, overwritten, lost, added, other + frame, frame[:at]])


def drifting(trace, offset_ms, drift, record_samples=400):
    """Return a trace's packets from a station whose clock is off the grid, and gains `drift` seconds a second."""
    parts = (trace.part(at, at + record_samples) for at in range(0, len(trace.samples), record_samples))
    errors_us = ((part, 1000 * offset_ms + drift * (part.start_ns - trace.start_ns) / 1000) for part in parts)
    return [replace(part, start_ns=part.start_ns + 1000 * round(error)) for part, error in errors_us]


def flattened(packet, start_ns, end_ns, value=0):
    """Return the packet with one constant value in place of the samples of that time."""
    times_ns = packet.start_ns + np.rint(np.arange(len(packet.samples)) * 1e9 / packet.rate).astype(np.int64)
    flat = (times_ns >= start_ns) & (times_ns < end_ns)
    return replace(packet, samples=np.where(flat, value, packet.samples)) if flat.any() else packet
