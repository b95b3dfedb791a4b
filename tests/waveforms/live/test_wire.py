import json
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector import Packet
from detector.search.search import Search
from detector.waveforms.files import mseed
from detector.waveforms.live import wire
from tests.daemon.bench import Bench
from tests.support import T0, make_config

HEADER = {"v": 1, "start_ns": T0 + 1, "rate": 100, "dtype": "<i2"}


@pytest.mark.parametrize("dtype", ["<i2", "<i4", "<f4", "<f8"])
def test_three_frames(dtype):
    frames = [b"XX.A..Z", json.dumps(HEADER | {"dtype": dtype}).encode(), np.array([1, -2], dtype).tobytes()]
    packet = wire.decode(frames)
    assert (packet.channel, packet.start_ns, packet.rate, packet.samples.tolist()) == ("XX.A..Z", T0 + 1, 100, [1, -2])
    assert wire.encode(packet)[2] == frames[2]


def test_two_frames_with_a_miniseed_record(tmp_path):
    mseed.write(tmp_path / "record", [Packet("XX.A..HHZ", T0, 100.0, np.arange(50, dtype=np.int32))])
    record = (tmp_path / "record").read_bytes()
    packet = wire.decode([b"XX.A..HHZ", record])
    assert (packet.start_ns, packet.rate, packet.samples.tolist()) == (T0, 100, list(range(50)))
    for wrong in (record[:-1], record + record, b""):
        with pytest.raises(ValueError, match="miniSEED record"):
            wire.decode([b"XX.A..HHZ", wrong])


@pytest.mark.parametrize(
    ("key", "value"),
    [("v", 2), ("start_ns", 1.5e18), ("start_ns", None), ("rate", 0), ("rate", np.nan), ("rate", "1"), ("dtype", "O")],
)
def test_a_bad_field_is_named(key, value):
    with pytest.raises(ValueError, match=f"'{key}' is"):
        wire.decode([b"A", json.dumps(HEADER | {key: value}).encode(), b"1234"])


@pytest.mark.parametrize(
    "frames", [[b"A"], [b"A", b"{", b""], [b"A", b"[" * 9999, b""], [b"A", json.dumps(HEADER).encode(), b"123"]]
)
def test_malformed_messages(frames):
    with pytest.raises(ValueError, match=r"frames|JSON|bytes"):
        wire.decode(frames)


@given(
    channel=st.text(st.characters(codec="utf-8")),
    start_ns=st.integers(-(2**63), 2**63),
    rate=st.floats(1e-9, 1e12),
    dtype=st.sampled_from(["<i2", ">i4", "<f4", ">f8", "u1", "<i8"]),
    values=st.lists(st.integers(0, 255)),
)
def test_any_packet_comes_back(channel, start_ns, rate, dtype, values):
    packet = wire.decode(wire.encode(Packet(channel, start_ns, rate, np.array(values, dtype))))
    assert (packet.channel, packet.start_ns, packet.rate, packet.samples.tolist()) == (channel, start_ns, rate, values)


@given(version=st.sampled_from([None, 2, 3]), edits=st.lists(st.tuples(st.integers(0, 90), st.integers(0, 255))))
def test_a_damaged_message_is_refused_or_harmless(library, tmp_path_factory, version, edits):
    packet = Packet("XX.S01..HHZ", T0, 100.0, np.arange(50, dtype=np.int32))
    frames = [packet.channel.encode(), *mseed.encode(packet, 512, version)] if version else wire.encode(packet)
    frames[1] = bytes(dict(edits).get(place, byte) for place, byte in enumerate(frames[1]))
    decoded = []
    with suppress(ValueError):
        decoded.append(wire.decode(frames))
    with Bench(Search(make_config(), library), tmp_path_factory.mktemp("state")) as bench:
        bench.take(decoded)
        assert bench.settle() == []
