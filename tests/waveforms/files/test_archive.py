import gzip
import zipfile

import numpy as np
import obspy
import pytest

from detector import InputError, Packet
from detector.core.datatypes.timebase import DAY_NS
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive, packets
from tests.support import MS, T0, make_config

SAMPLES = np.random.default_rng(0).integers(-(10**6), 10**6, 300_000).astype(np.int32)


def write(path, form, channel="HHZ", first=0, stop=None, **options):
    header = {"network": "XX", "station": "A", "location": "00", "channel": channel, "sampling_rate": 250.0}
    start = obspy.UTCDateTime(ns=T0 + first * 4_000_000)
    obspy.Trace(SAMPLES[first:stop], header | {"starttime": start}).write(str(path), form, **options)
    return path


def read(*paths):
    return list(packets(Archive(paths).pieces, 60))


@pytest.mark.parametrize(
    ("form", "options"),
    [("MSEED", {"reclen": 512}), ("MSEED", {"byteorder": "<"}), ("SAC", {}), ("SAC", {"byteorder": ">"})],
)
def test_files_in_any_order_become_one_ordered_stream(tmp_path, form, options):
    (tmp_path / "deep").mkdir()
    write(tmp_path / "a", form, first=100_000, **options)
    write(tmp_path / "deep" / "b", form, stop=100_000, **options)
    write(tmp_path / "c", form, "HHN", **options)
    stream = read(tmp_path, tmp_path / "c")
    assert [packet.start_ns for packet in stream] == sorted(packet.start_ns for packet in stream)
    for channel in ("XX.A.00.HHZ", "XX.A.00.HHN"):
        own = [packet for packet in stream if packet.channel == channel]
        np.testing.assert_array_equal(np.concatenate([packet.samples for packet in own]), SAMPLES)
        assert [packet.start_ns for packet in own] == [T0] + [packet.end_ns for packet in own[:-1]]
        assert {packet.rate for packet in own} == {250.0}


def test_miniseed_3_keeps_nanoseconds(tmp_path):
    mseed.write(tmp_path / "a", [Packet("LB.S1..GHZ", T0 + 123, 1e7, SAMPLES[:5000])])
    (packet,) = read(tmp_path / "a")
    assert (packet.channel, packet.start_ns, packet.rate, len(packet.samples)) == ("LB.S1..GHZ", T0 + 123, 1e7, 5000)


def test_stray_files_are_skipped_in_a_folder_and_refused_by_name(tmp_path, caplog):
    write(tmp_path / "a", "MSEED", stop=1000)
    (tmp_path / "notes.txt").write_text("serviced on Tuesday")
    (tmp_path / "dangling").symlink_to(tmp_path / "gone")
    (tmp_path / "loop").symlink_to(tmp_path)
    assert len(read(tmp_path)) == 1
    assert "notes.txt: skipped" in caplog.text
    with pytest.raises(InputError, match=r"notes\.txt: not a waveform file of any known format"):
        read(tmp_path / "notes.txt")


def test_damage_costs_only_the_damaged_records(tmp_path, caplog):
    content = write(tmp_path / "a", "MSEED", stop=1140, reclen=512, encoding="INT32").read_bytes()
    assert len(content) == 10 * 512
    (tmp_path / "a").write_bytes(content[:1024] + b"\xff" * 512 + content[1536:-100])
    kept = np.concatenate([packet.samples for packet in read(tmp_path / "a")])
    np.testing.assert_array_equal(kept, np.r_[SAMPLES[:228], SAMPLES[342:1026]])
    assert "skipped bytes 1024 to 1536" in caplog.text
    assert "skipped bytes 4608 to 5020" in caplog.text


def test_a_sac_file_that_is_cut_short_gives_what_it_holds(tmp_path, caplog):
    (tmp_path / "a").write_bytes(write(tmp_path / "a", "SAC", stop=1000).read_bytes()[:-400])
    np.testing.assert_array_equal(read(tmp_path / "a")[0].samples, SAMPLES[:900])
    assert "a: cut short: the SAC header announces 1000 samples, and the file holds 900" in caplog.text


def test_a_record_with_damaged_samples_leaves_a_gap(tmp_path, caplog):
    content = write(tmp_path / "a", "MSEED", stop=2000, reclen=512).read_bytes()
    (tmp_path / "a").write_bytes(content[:600] + bytes(424) + content[1024:])
    before, after = read(tmp_path / "a")
    assert after.start_ns > before.end_ns
    np.testing.assert_array_equal(after.samples, SAMPLES[2000 - len(after.samples) : 2000])
    assert "skipped the record at byte 512" in caplog.text


@pytest.mark.parametrize("place", [0, -1])
def test_damaged_samples_at_either_end_are_reported(tmp_path, caplog, place):
    content = write(tmp_path / "a", "MSEED", stop=2000, reclen=512).read_bytes()
    start = range(0, len(content), 512)[place]
    (tmp_path / "a").write_bytes(content[: start + 64] + bytes(448) + content[start + 512 :])
    (rest,) = read(tmp_path / "a")
    np.testing.assert_array_equal(rest.samples, SAMPLES[(rest.start_ns - T0) // (4 * MS) :][: len(rest.samples)])
    assert f"skipped the record at byte {start}," in caplog.text


@pytest.mark.parametrize("slip_ns", [0, 1000])
def test_records_are_joined_only_where_they_follow_exactly(tmp_path, slip_ns):
    starts = [T0 + n * (200 * MS + slip_ns) for n in range(3)]
    mseed.write(tmp_path / "a", [Packet("XX.A..HHZ", start, 250.0, SAMPLES[:50]) for start in starts])
    assert [packet.start_ns for packet in read(tmp_path / "a")] == (starts if slip_ns else [T0])


@pytest.mark.parametrize("packet_seconds", [1, 7, 1000])
def test_of_overlapping_files_the_earlier_wins_at_any_packet_size(tmp_path, packet_seconds):
    mseed.write(tmp_path / "a", [Packet("XX.A..HHZ", T0, 100.0, np.full(3000, 1))])
    mseed.write(tmp_path / "b", [Packet("XX.A..HHZ", T0 + 10_500 * MS, 100.0, np.full(3000, 2))])
    first_seen = {}
    for packet in packets(Archive([tmp_path]).pieces, packet_seconds):
        for n, value in enumerate(packet.samples, (packet.start_ns - T0) // (10 * MS)):
            first_seen.setdefault(n, value)
    assert list(first_seen.values()) == [1] * 3000 + [2] * 1050


def test_patterns_and_sds_trees(tmp_path):
    day_ns = T0 // DAY_NS * DAY_NS  # Day 318 of 2023.
    for day in (310, 318, 319, 330):
        (folder := tmp_path / "2023/XX/A/HHZ.D").mkdir(parents=True, exist_ok=True)
        packet = Packet("XX.A..HHZ", day_ns + (day - 318) * DAY_NS, 100.0, SAMPLES[:500])
        mseed.write(folder / f"XX.A..HHZ.D.2023.{day}", [packet])

    def days(*arguments):
        return [path.suffix for path in Archive(*arguments).files]

    assert days([tmp_path]) == [".310", ".318", ".319", ".330"]
    assert days([tmp_path / "**/*.31[89]"]) == [".318", ".319"]
    assert days([tmp_path], None, (T0, T0 + 1)) == [".318", ".319"]
    with pytest.raises(InputError, match=r"\*\.sac: no file matches"):
        Archive([tmp_path / "*.sac"])


def test_channels_are_renamed_and_then_chosen(tmp_path):
    ids = ["XX.OLD..HHZ", "XX.OLD..HHN", "XX.B.00.HHZ", "XX.B.10.HHZ", "YY.C..HHZ"]
    mseed.write(tmp_path / "a", [Packet(name, T0, 100.0, SAMPLES[n : n + 99]) for n, name in enumerate(ids)])
    keys = {"include": "XX.*Z", "exclude": ["*.10.*"], "rename": {"XX.OLD.*.*": "XX.NEW.*.*"}}
    archive = Archive([tmp_path], make_config(channels=keys))
    assert archive.channels == ["XX.B.00.HHZ", "XX.NEW..HHZ"]
    firsts = {packet.channel: packet.samples[0] for packet in packets(archive.pieces, 60)}
    assert firsts == {"XX.NEW..HHZ": SAMPLES[0], "XX.B.00.HHZ": SAMPLES[2]}
    with pytest.raises(InputError, match=r"leave none of the data's channels: XX\.B\.00\.HHZ"):
        Archive([tmp_path], make_config(channels={"include": "ZZ.*"}))


@pytest.mark.parametrize("packet_seconds", [7, 1000])
def test_the_earlier_file_wins_across_its_pieces(tmp_path, packet_seconds):
    mseed.write(tmp_path / "b", [Packet("XX.A..HHZ", T0, 100.0, np.full(200_000, 1.0))])
    mseed.write(tmp_path / "a", [Packet("XX.A..HHZ", T0 + 100_000 * MS, 100.0, np.full(200_000, 2.0))])
    first_seen = np.zeros(210_000)
    for packet in packets(Archive([tmp_path]).pieces, packet_seconds):
        span = first_seen[(packet.start_ns - T0) // (10 * MS) :][: len(packet.samples)]
        span[span == 0] = packet.samples[span == 0]
    assert first_seen.tolist() == [1] * 200_000 + [2] * 10_000


def test_an_archives_members_may_be_compressed_and_skipped_ones_are_named(tmp_path, caplog):
    with zipfile.ZipFile(tmp_path / "all.zip", "w") as zipped:
        zipped.write(write(tmp_path / "z", "MSEED", stop=500), "z")
        zipped.writestr("n.gz", gzip.compress(write(tmp_path / "n", "MSEED", "HHN", stop=500).read_bytes()))
        zipped.writestr("notes.txt", "nothing")
    assert sorted(packet.channel for packet in read(tmp_path / "all.zip")) == ["XX.A.00.HHN", "XX.A.00.HHZ"]
    assert caplog.text.count("notes.txt") == 1
