import os
import resource
import signal
import time
from contextlib import closing, contextmanager
from dataclasses import replace

import numpy as np
import obspy
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector import Packet
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import LIMIT_NS, NS
from detector.daemon.state.spool import Bounds, Spool
from tests.daemon.bench import AMPLE
from tests.support import T0, split

TRACE = Packet("XX.S01..HHZ", T0, 100.0, np.random.default_rng(0).integers(-(10**6), 10**6, 200_000, np.int32))


def everything(spool):
    return spool.read(-LIMIT_NS, LIMIT_NS)


def files(state):
    return sorted((state / "spool").iterdir())


def fill(spool, packets):
    for packet in packets:
        spool.add([packet])
    return spool


@given(
    channel=st.sampled_from(["XX.S01..HHZ", "XX.LONGSTATION.00.HHZ", "sensor 1", "X_Y.A_B..ch_1", "XX.é..Z"]),
    start_ns=st.sampled_from([T0, T0 + 1000, T0 + 1, -T0]),
    rate=st.sampled_from([100.0, 0.1, 128.0, 99.9993, 1e7]),
    dtype=st.sampled_from(["<i2", "<i4", "<f4", "<f8"]),
    values=st.lists(st.floats(-1, 1), min_size=1, max_size=8),
)
def test_any_packet_comes_back_from_the_disk(tmp_path_factory, channel, start_ns, rate, dtype, values):
    scaled = np.multiply(values * 20, np.iinfo(dtype).max) if "i" in dtype else [*values, np.nan]
    packet, state = Packet(channel, start_ns, rate, np.array(scaled).astype(dtype)), tmp_path_factory.mktemp("state")
    Spool(state, AMPLE).add([packet])
    back = everything(Spool(state))
    assert (back[0].channel, back[0].start_ns, back[0].rate) == (channel, start_ns, pytest.approx(rate, rel=1e-15))
    np.testing.assert_array_equal(np.concatenate([part.samples for part in back]), packet.samples)


def test_obspy_reads_it_and_no_sample_is_in_it_twice(tmp_path):
    other = replace(TRACE, channel="XX.S02.00.HHN", samples=TRACE.samples.astype(np.float32))
    packets = split([TRACE], 700)[::2] + split([TRACE, other], 9000) + split([TRACE], 100)[:50]
    fill(Spool(tmp_path, AMPLE), packets)
    stream = obspy.read(tmp_path / "spool" / "*")
    assert sum(map(len, stream)) == 2 * len(TRACE.samples)
    for trace, packet in zip(stream.merge().sort(), (TRACE, other), strict=True):
        assert (trace.id, trace.stats.starttime.ns, trace.data.tolist()) == (
            packet.channel,
            T0,
            packet.samples.tolist(),
        )


def test_jitter_neither_drops_a_sample_nor_leaves_a_gap():
    rng = np.random.default_rng(1)
    packets = [replace(p, start_ns=p.start_ns + int(rng.integers(-2e6, 2e6))) for p in split([TRACE], 1000)]
    spool = fill(Spool(), [packets[at] for at in rng.permutation(len(packets))] + packets)
    assert len(list(spool.received)) == 1
    edges = [-LIMIT_NS, *(packet.end_ns for packet in packets[::7]), LIMIT_NS]
    parts = [part.samples for at in range(len(edges) - 1) for part in spool.read(*edges[at : at + 2])]
    np.testing.assert_array_equal(np.concatenate(parts), TRACE.samples)


def test_it_keeps_the_newest_data_within_its_size(tmp_path):
    spool = Spool(tmp_path, Bounds(3600, 200_000))
    spool.needed = Spans()
    for packet in split([TRACE], 400):
        spool.add([packet])
        spool.trim()
        assert sum(path.stat().st_size for path in files(tmp_path)) == spool.size_bytes <= 200_000
    (kept,) = everything(spool)
    assert spool.size_bytes > 160_000
    np.testing.assert_array_equal(kept.samples, TRACE.samples[-len(kept.samples) :])
    assert list(Spool(tmp_path).received.within(kept.start_ns, LIMIT_NS)) == list(spool.received)
    assert len(list((tmp_path / "spool-index").iterdir())) < len(files(tmp_path))


def test_old_files_go_but_what_is_needed_stays_in_memory(tmp_path):
    for part in (TRACE.part(0, 1000), TRACE.part(1000, 2000), TRACE.part(2000, 3000)):
        fill(Spool(tmp_path, AMPLE), [part]).close()
    for path in files(tmp_path)[:2]:
        os.utime(path, (time.time() - 3601,) * 2)
    spool = Spool(tmp_path, AMPLE)
    spool.needed = Spans([(T0 + 15 * NS, T0 + 16 * NS)])
    assert [end for _, _, end in spool.trim()] == [T0 + 10 * NS]
    assert len(files(tmp_path)) == 1
    np.testing.assert_array_equal(everything(spool)[0].samples, TRACE.samples[1000:3000])


@pytest.mark.parametrize("damage", ["torn", "summary", "overwritten", "deleted"])
def test_a_damaged_file_costs_only_what_is_damaged(tmp_path, damage):
    with closing(fill(Spool(tmp_path, AMPLE), split([TRACE.part(0, 500)], 50))):
        (path,) = files(tmp_path)
    content = path.read_bytes()
    if damage == "summary":
        next((tmp_path / "spool-index").iterdir()).write_text("[1")
    elif damage != "deleted":
        path.write_bytes(content[:-100] if damage == "torn" else content[:-512] + bytes(512))
    spool = Spool(tmp_path, AMPLE)
    if damage == "deleted":
        path.unlink()
    count = {"summary": 500, "deleted": 0}.get(damage, 450)
    assert sum(len(packet.samples) for packet in everything(spool)) == count
    assert sum(len(packet.samples) for packet in spool.add([TRACE.part(0, 500)]).packets) == 500 - count


@contextmanager
def files_of_at_most(size):
    before, handler = resource.getrlimit(resource.RLIMIT_FSIZE), signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    resource.setrlimit(resource.RLIMIT_FSIZE, (size, before[1]))
    try:
        yield
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
        signal.signal(signal.SIGXFSZ, handler)


@pytest.mark.parametrize(("size", "errors"), [(5000, 0), (100, 1)])
def test_what_cannot_be_written_stays_in_memory(tmp_path, monkeypatch, size, errors):
    monkeypatch.setattr("detector.daemon.state.spool.log.disabled", True)  # The limit holds for a captured log too.
    with files_of_at_most(size):
        spool = fill(Spool(tmp_path, AMPLE), split([TRACE.part(0, 5000)], 100))
    spool.trim()
    assert min(spool.errors, 1) == errors
    np.testing.assert_array_equal(everything(spool)[0].samples, TRACE.samples[:5000])
    assert sum(len(packet.samples) for packet in everything(Spool(tmp_path))) == 5000 * (1 - errors)


def test_a_file_that_made_room_no_longer_counts_as_received(tmp_path):
    fill(Spool(tmp_path, AMPLE), [TRACE]).close()
    spool = Spool(tmp_path, AMPLE)
    spool.needed = Spans()
    assert (spool.free_space(), everything(spool), list(spool.received)) == (True, [], [])


@pytest.mark.parametrize("finished", [False, True], ids=["open", "finished"])
@pytest.mark.parametrize("block", [bytes(4096), np.random.default_rng(0).bytes(4096)], ids=["zeroed", "garbled"])
@pytest.mark.parametrize("at", [0, 8192, 8300])
def test_a_bad_block_costs_only_its_own_records_and_is_named(tmp_path, caplog, finished, block, at):
    spool = fill(Spool(tmp_path, AMPLE), split([TRACE.part(0, 10_000)], 50))
    if finished:
        spool.close()
    (path,) = files(tmp_path)
    content = path.read_bytes()
    path.write_bytes(content[:at] + block + content[at + len(block) :])
    first, stop = at // 512, -(-(at + len(block)) // 512)
    spool = Spool(tmp_path, AMPLE)
    kept = np.r_[TRACE.samples[: 50 * first], TRACE.samples[50 * stop : 10_000]]
    np.testing.assert_array_equal(np.concatenate([packet.samples for packet in everything(spool)]), kept)
    assert (spool.damaged_bytes, path.stat().st_size) == (512 * (stop - first), len(content))
    assert caplog.text.count(f"{path}: {512 * (stop - first)} bytes are damaged") == 1
    assert sum(len(packet.samples) for packet in spool.add([TRACE.part(0, 10_000)]).packets) == 50 * (stop - first)


def test_one_wrong_bit_in_a_records_samples_is_found(tmp_path):
    fill(Spool(tmp_path, AMPLE), split([TRACE.part(0, 500)], 50)).close()
    content = bytearray((path := files(tmp_path)[0]).read_bytes())
    content[512 + 203] ^= 1
    path.write_bytes(content)
    assert [len(packet.samples) for packet in everything(Spool(tmp_path))] == [50, 400]
