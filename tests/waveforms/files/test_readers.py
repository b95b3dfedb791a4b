"""These tests check that the same samples, ids, rates and times come out of every file format."""

import gzip
import json
import pickle
import tarfile
import zipfile
from pathlib import Path

import h5py
import nptdms
import numpy as np
import obspy
import pytest
import soundfile
import vallenae

from detector import InputError, Packet
from detector.core.datatypes.timebase import Grid, format_time
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive, packets
from tests.support import DATA, T0, make_config, needs_recordings

LAB_NS = T0 + 123_456_700
SAMPLES = np.random.default_rng(0).integers(-30_000, 30_000, (2, 300_000)).astype(np.int16)
NAMES = ["CH01", "CH02"]
TOLD = {"rate": 1e7, "start": format_time(LAB_NS)}


def npy(folder):
    np.save(folder / "a.npy", SAMPLES)
    return TOLD


def npy_in_columns_and_parts(folder):
    for number, part in zip((2, 10), np.split(SAMPLES.T, [100_001]), strict=True):
        np.save(folder / f"part{number}.npy", part.astype(">f4"))
    return TOLD


def npy_a_channel(folder):
    for name, trace in zip(NAMES, SAMPLES, strict=True):
        np.save(folder / f"{name}.npy", trace)
    return TOLD


def npz(folder):
    np.savez_compressed(folder / "a.npz", data=SAMPLES, sampling_rate=1e7, start_ns=LAB_NS, channels=NAMES)


def npz_of_records(folder):
    starts = LAB_NS + np.arange(100) * 300_000
    np.savez(folder / "a.npz", data=SAMPLES.reshape(2, 100, -1).swapaxes(0, 1), dt=np.float32(1e-7), start_ns=starts)


def hdf5(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file.attrs["Start Time"], file["run/fs"] = format_time(LAB_NS), 1e7
        file["run/time"] = np.arange(SAMPLES.shape[1]) / 1e7
        for name, trace in zip(NAMES, SAMPLES, strict=True):
            file.create_dataset(f"run/{name}/data", data=trace, compression="gzip")


def hdf5_among_other_arrays(folder):
    with h5py.File(folder / "a.h5", "w") as file:
        file["ae"], file["load"] = SAMPLES.T, np.zeros(500)
    return TOLD | {"dataset": "ae", "channels": NAMES}


def tdms(folder):
    stamp = nptdms.timestamp.TdmsTimestamp(T0 // 10**9 + 2_082_844_800, round(0.1234567 * 2**64))
    with nptdms.TdmsWriter(folder / "a.tdms") as writer:
        for part in np.split(SAMPLES, 3, axis=1):
            facts = {"wf_increment": 1e-7, "wf_start_time": stamp}
            writer.write_segment([nptdms.ChannelObject("g", *pair, facts) for pair in zip(NAMES, part, strict=True)])


def wav(folder):
    soundfile.write(folder / "a.wav", SAMPLES.T, 10**7, "PCM_16")
    return {"start": TOLD["start"]}


def tradb(folder):
    with vallenae.io.TraDatabase(str(folder / "a.tradb"), "rwc") as database:
        database.connection().execute("INSERT INTO tr_params VALUES (1, 1, 1, 1000, 1000)")
        for number, trace in enumerate(SAMPLES, 1):
            facts = {"time": 2.00005, "channel": number, "param_id": 1, "pretrigger": 500, "threshold": 0.0}
            database.write(
                vallenae.io.TraRecord(**facts, samplerate=10**7, samples=len(trace), data=trace, trai=number, raw=True)
            )
    return {"start": format_time(LAB_NS - 2 * 10**9)}


def miniseed3(folder):
    traces = zip(NAMES, SAMPLES.astype(np.int32), strict=True)
    mseed.write(folder / "a", [Packet(f"XX.{name}..AE", LAB_NS, 1e7, trace) for name, trace in traces])


def by_obspy(form, dtype="int32", pack=None, **options):
    def write(folder):
        for name, trace in zip(NAMES, SAMPLES[:, :4000], strict=True):
            header = {"network": "XX", "station": name, "channel": "AE", "sampling_rate": 250.0}
            trace = obspy.Trace(trace.astype(dtype), header | {"starttime": obspy.UTCDateTime(ns=T0)})
            trace.write(str(folder / name), form, **options)
            if pack:
                (folder / name).write_bytes(pack((folder / name).read_bytes()))

    return pytest.param(write, 250.0, T0, 4000, id="-".join([form, *options.values(), *["gz"] * bool(pack)]))


LAB = [
    npy,
    npy_in_columns_and_parts,
    npy_a_channel,
    npz,
    npz_of_records,
    hdf5,
    hdf5_among_other_arrays,
    tdms,
    wav,
    tradb,
]
WRITERS = [
    *(pytest.param(write, 1e7, LAB_NS, 300_000, id=write.__name__) for write in (*LAB, miniseed3)),
    *(by_obspy("MSEED", name, encoding=name.upper()) for name in ("int16", "int32", "float32", "float64")),
    *(by_obspy("MSEED", encoding=name) for name in ("STEIM1", "STEIM2")),
    *(by_obspy(form) for form in ("SAC", "SACXY", "GSE2", "SLIST", "TSPAIR")),
    by_obspy("SAC", pack=gzip.compress),
]


@pytest.mark.parametrize("form", ["SAC", "SACXY"])
@pytest.mark.parametrize("rate", [30.0, 4e6])
def test_a_sac_files_rate_does_not_depend_on_how_obspy_rounds(tmp_path, form, rate):
    obspy.Trace(np.arange(100, dtype=np.float32), {"sampling_rate": rate}).write(str(tmp_path / "record"), form)
    assert {own for _, own in Archive([tmp_path]).rates} == {rate}


@pytest.mark.parametrize(("write", "rate", "start_ns", "count"), WRITERS)
def test_every_reader_keeps_the_contract(tmp_path, write, rate, start_ns, count):
    archive = Archive([tmp_path], make_config(records=write(tmp_path) or {}))
    ids, clock = [f"XX.{name}..AE" for name in NAMES], Grid(rate)
    assert (archive.channels, {own for _, own in archive.rates}) == (ids, {rate})
    assert (archive.start_ns, archive.end_ns) == (start_ns, start_ns + clock.time_ns(count))
    for piece in archive.pieces:
        assert all(piece.start_ns <= p.start_ns < p.end_ns <= piece.end_ns for p in piece.read())
    stream = list(packets(pickle.loads(pickle.dumps(archive.pieces)), 7000 / rate))  # Dask pickles the pieces too.
    assert [packet.start_ns for packet in stream] == sorted(packet.start_ns for packet in stream)
    for channel, expected in zip(ids, SAMPLES[:, :count], strict=True):
        own = [packet for packet in stream if packet.channel == channel]
        firsts = np.cumsum([0, *(len(packet.samples) for packet in own[:-1])]).tolist()
        assert [packet.start_ns for packet in own] == [start_ns + clock.time_ns(first) for first in firsts]
        np.testing.assert_array_equal(
            np.concatenate([p.samples for p in own]) * (2**15 if write is wav else 1), expected
        )


@pytest.mark.parametrize(
    ("records", "message"),
    [
        ({"rate": 1e7}, "does not state its start time; set records.start"),
        ({"start": "2024-01-01"}, "does not state its sampling rate; set records.rate"),
        (TOLD | {"channels": ["A"]}, "has 2 channels, and records.channels names 1"),
    ],
)
def test_what_a_file_does_not_say_is_asked_for(tmp_path, records, message):
    npy(tmp_path)
    with pytest.raises(InputError, match=f"a.npy: it {message}"):
        Archive([tmp_path / "a.npy"], make_config(records=records))


def test_an_archive_is_opened_only_by_name_and_writes_nothing(tmp_path, caplog):
    (tmp_path / "in").mkdir()
    miniseed3(tmp_path / "in")
    with tarfile.open(tmp_path / "in/a.tgz", "w:gz") as tar, zipfile.ZipFile(tmp_path / "in/a.zip", "w") as zipped:
        tar.add(tmp_path / "in/a", "../escaped")
        zipped.write(tmp_path / "in/a", "a")
    assert Archive([tmp_path / "in"]).files == [tmp_path / "in/a"]
    assert "a.tgz: skipped: an archive" in caplog.text
    for name in ("a.tgz", "a.zip"):
        assert sum(len(p.samples) for p in packets(Archive([tmp_path / "in" / name]).pieces, 1)) == SAMPLES.size
    assert [path.name for path in tmp_path.iterdir()] == ["in"]


class Trap:
    def __init__(self, path):
        self.path = path

    def __reduce__(self):
        return Path.touch, (self.path,)


def test_nothing_is_unpickled(tmp_path):
    trap = Trap(tmp_path / "sprung")
    (tmp_path / "stream").write_bytes(pickle.dumps(["obspy.core.stream", trap], 2))
    np.save(tmp_path / "a.npy", np.array([trap] * 100))
    np.savez(tmp_path / "a.npz", data=np.array([trap] * 100))
    with pytest.raises(InputError, match="no waveform file with samples"):
        Archive([tmp_path], make_config(records=TOLD))
    assert not trap.path.exists()


@needs_recordings
@pytest.mark.filterwarnings("ignore")
def test_every_sample_file_reads_or_holds_no_samples(caplog):
    folders = ("fdsn-miniseed3", "libmseed", "obspy-mseed", "scdetect-changing-rate")
    files = [path for name in folders for path in (DATA / "formats" / name).rglob("*") if path.is_file()]
    archive = Archive([path for path in files if path.suffix != ".json"])
    skipped = {path.name for path in files if path.suffix != ".json"} - {path.name for path in archive.files}
    assert all(any(kind in name for kind in ("text", "detection", "headeronly")) for name in skipped), skipped
    assert all(f"{name}: skipped: holds no samples" in caplog.text for name in skipped)
    for path in archive.files:
        samples = np.concatenate([packet.samples for packet in packets(Archive([path]).pieces, 1e9)])
        if path.with_suffix(".json").exists():
            np.testing.assert_allclose(samples, json.loads(path.with_suffix(".json").read_text())[0]["Data"], rtol=1e-6)
        elif not path.read_bytes().startswith(b"MS"):
            assert len(samples) == sum(len(trace) for trace in obspy.read(path, "MSEED")), path
    assert "damaged" not in caplog.text


@needs_recordings
def test_a_real_vallen_recording():
    archive = Archive([DATA / "lab-ae/sample.tradb"])
    first = next(packets(archive.pieces, 1))
    assert (first.channel, first.rate, len(first.samples)) == ("XX.CH03..AE", 5e6, 98_960)
    assert format_time(first.start_ns) == "2019-09-20T08:54:55.992671000Z"


def test_arrays_of_one_name_stay_different_sensors(tmp_path):
    with h5py.File(tmp_path / "a.h5", "w") as file:
        file["left/voltage"], file["right/voltage"] = SAMPLES
    np.savez(tmp_path / "b.npz", Z=SAMPLES[0], N=SAMPLES[1], station="SEP", start_time=0.0, time_s=np.arange(300_000.0))
    archive = Archive([tmp_path], make_config(records=TOLD))
    assert [name.split(".")[1] for name in archive.channels] == ["SEP_N", "SEP_Z", "voltage_left", "voltage_right"]
    assert (archive.start_ns, archive.end_ns) == (LAB_NS, LAB_NS + 30_000_000)
