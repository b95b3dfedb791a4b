"""Damage in a SeedLink stream costs only the damaged records, and never the connection."""

import random
import struct
from contextlib import closing

import numpy as np
import pytest

from detector.core.config.schema import ServiceConfig
from detector.core.datatypes.packet import Packet
from detector.waveforms.files import mseed
from detector.waveforms.live.seedlink.frames import Frame, FrameReader
from detector.waveforms.live.sources import open_sources
from tests.daemon.damage import MALFORMED, garbled, malformed
from tests.daemon.ring_server import RingServer, records_of
from tests.support import T0, wait_for

CHANNELS = ["XX.A..HHZ", "XX.SE2D..HHZ"]
TRACES = [Packet(name, T0, 100.0, np.random.default_rng(0).integers(-999, 999, 20_000, np.int32)) for name in CHANNELS]
RECORDS = records_of(TRACES)

versions = pytest.mark.parametrize("version", [3, 4])


def key(item):
    return item.channel, item.start_ns


@versions
def test_a_malformed_record_is_lost_alone_and_counted(version, caplog):
    bad = dict(zip([0, 1, 2, *range(20, 200, 20)], MALFORMED, strict=False))
    assert len(bad) == len(MALFORMED)
    ring = [malformed(one, bad[place]) if place in bad else one for place, one in enumerate(RECORDS)]
    with (
        RingServer(ring, version=version) as server,
        closing(open_sources(ServiceConfig(source=server.url), CHANNELS, T0)) as sources,
    ):
        packets = []
        wait_for(lambda: packets.extend(sources.packets(0.05)) or key(RECORDS[-1]) in map(key, packets), 20)
        assert list(map(key, packets)) == [key(one) for place, one in enumerate(RECORDS) if place not in bad]
        assert (sources.dropped["malformed"], sources.connections) == (len(bad), 1)
    assert server.url in caplog.text
    assert "the record of 'XX_A'" in caplog.text if version == 4 else "the record of 'A      HHZXX'" in caplog.text


def frame_of(content, sequence, version):
    header = b"SL%06X" % sequence if version == 3 else struct.pack("<4sIQB", b"SE2D", len(content), sequence, 1) + b"A"
    return header + content


def check_reader(version, seed):
    rng = random.Random(seed)
    contents = mseed.encode(TRACES[1].part(0, 6000), rng.choice([256, 512, 4096]), rng.choice([2, 2, 3]))
    frames = [frame_of(content, number, version) for number, content in enumerate(contents)]
    hit = {number for number in range(len(frames) - 1) if rng.random() < 0.3}
    stream = b"".join(garbled(frame, rng) if number in hit else frame for number, frame in enumerate(frames))
    reader, read, at = FrameReader(version), [], 0
    while at < len(stream):
        read += reader.read(stream[at : (at := at + rng.randint(1, rng.choice([3, 700, 70_000])))])
    whole = {(one.sequence, one.packet.samples.tobytes()) for one in read if isinstance(one, Frame) and one.packet}
    for number in set(range(len(frames))) - hit:
        assert (number, mseed.decode_record(contents[number]).samples.tobytes()) in whole, (seed, number)


@versions
def test_every_undamaged_frame_is_read_however_the_bytes_arrive(version):
    for seed in range(150):
        check_reader(version, seed)


@versions
@pytest.mark.long
def test_many_more_streams(version):
    for seed in range(150, 10_000):
        check_reader(version, seed)


@versions
def test_the_reader_keeps_nothing_of_endless_garbage(version):
    reader, rng = FrameReader(version), random.Random(0)
    assert len([one for _ in range(100) for one in reader.read(rng.randbytes(2**16))]) == 1
    assert len(reader._buffer) < 100
