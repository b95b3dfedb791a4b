"""This module reads NumPy, HDF5, TDMS, WAV and Vallen files. All formats except NumPy's need the `lab` extra."""

import re
import zipfile
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from fnmatch import fnmatchcase
from functools import lru_cache, partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from detector.core.config.schema import RecordsConfig
from detector.core.datatypes.timebase import NS, Grid, parse_time, rate_of
from detector.waveforms.files.signal import LEAST_SAMPLES, Signal, array_signals, numbered

Reader = Callable[[Path, RecordsConfig], Iterator[Signal]]

_MOST_NPZ_BYTES = 2**32  # An .npz file is read into memory whole.
_MOST_METADATA_VALUES = 10**6
_UNNAMED = ("data", "waveform", "waveforms", "signal", "samples", "arr_0")
_AXIS = re.compile(r"(t|times?|timestamps?|start|start_?time)(_[mun]?s)?", re.IGNORECASE)
_TDMS_EPOCH_NS = int(datetime(1904, 1, 1, tzinfo=UTC).timestamp()) * NS


def reader_of(path: Path, start: bytes) -> Reader | None:
    """Return the reader for a laboratory file, judged by the first bytes and the ending, or None for other files."""
    if start.startswith(b"\x93NUMPY"):
        return _npy
    if start.startswith(b"PK") and path.suffix.lower() == ".npz":
        return _npz
    if b"\x89HDF" in (start[:4], start[512:516]):  # MATLAB puts a block of 512 bytes first.
        return _hdf5
    if start.startswith(b"TDSm"):
        return _tdms
    if start[:4] in (b"RIFF", b"RF64") and start[8:12] == b"WAVE":
        return _wav
    return _tradb if start.startswith(b"SQLite format 3") and path.suffix.lower() == ".tradb" else None


def _holds_samples(name: str, array: Any, config: RecordsConfig) -> bool:
    if array.dtype.kind not in "iuf" or not 1 <= array.ndim <= 3 or not array.size or max(array.shape) < LEAST_SAMPLES:
        return False
    if config.dataset:
        return fnmatchcase(name.lstrip("/"), config.dataset.lstrip("/"))
    return not _AXIS.fullmatch(name.rpartition("/")[2])


def _npy(path: Path, config: RecordsConfig) -> Iterator[Signal]:
    array = np.load(path, mmap_mode="r", allow_pickle=False)
    if _holds_samples(config.dataset or "", array, config):
        yield from array_signals(path.stem, "", array.shape, {}, partial(_read_npy, path))


def _read_npy(path: Path, index: tuple[Any, ...]) -> NDArray[Any]:
    return np.array(np.load(path, mmap_mode="r", allow_pickle=False)[index])


def _npz(path: Path, config: RecordsConfig) -> Iterator[Signal]:
    arrays = _arrays(path, stamp := path.stat().st_mtime_ns)
    names = [name for name, array in arrays.items() if _holds_samples(name, array, config)]
    for name in [name for name in names if name in _UNNAMED] or names:
        metadata = {key: array for key, array in arrays.items() if key != name and array.size <= _MOST_METADATA_VALUES}
        label = path.stem if name in _UNNAMED else name
        yield from array_signals(label, name, arrays[name].shape, metadata, partial(_read_npz, path, stamp, name))


@lru_cache(maxsize=1)
def _arrays(path: Path, stamp: int) -> dict[str, NDArray[Any]]:
    with zipfile.ZipFile(path) as archive:
        if (size := sum(member.file_size for member in archive.infolist())) > _MOST_NPZ_BYTES:
            raise ValueError(f"it unpacks to {size} bytes, and the most is {_MOST_NPZ_BYTES}; use .npy or HDF5")
    with np.load(path, allow_pickle=False) as arrays:
        return dict(arrays)


def _read_npz(path: Path, stamp: int, name: str, index: tuple[Any, ...]) -> NDArray[Any]:
    return np.asarray(_arrays(path, stamp)[name][index])


def _hdf5(path: Path, config: RecordsConfig) -> Iterator[Signal]:
    """Yield the signals in an HDF5 file's datasets.

    A dataset's metadata are its attributes, and the attributes and small datasets of the groups above the dataset.
    """
    import h5py

    with h5py.File(path, "r") as file:
        datasets: dict[str, Any] = {}  # Links to other files are not visited.
        file.visititems(
            lambda name, node: datasets.update({f"/{name}": node} if isinstance(node, h5py.Dataset) else {})
        )
        datasets = {name: node for name, node in datasets.items() if node.shape is not None}
        chosen = {name: node for name, node in datasets.items() if _holds_samples(name, node, config)}
        beside: dict[str, dict[str, Any]] = {}
        for name, node in datasets.items():
            if name not in chosen and node.size <= _MOST_METADATA_VALUES:
                beside.setdefault(node.parent.name, {})[name.rpartition("/")[2]] = node[()]
        for name, node in chosen.items():
            parts, metadata = name.split("/"), dict[str, Any]()
            for depth in range(1, len(parts) + 1):
                place = "/".join(parts[:depth]) or "/"
                metadata |= beside.get(place, {}) | dict(file[place].attrs)
            # ASDF names a trace ID__START__END__TAG.
            label = parts[-1].partition("__")[0] if parts[-1].lower() not in _UNNAMED else parts[-2] or path.stem
            yield from array_signals(label, name, node.shape, metadata, partial(_read_hdf5, path, name))


def _read_hdf5(path: Path, name: str, index: tuple[Any, ...]) -> NDArray[Any]:
    import h5py

    with h5py.File(path, "r") as file:
        return np.asarray(file[name][index])


def _tdms(path: Path, config: RecordsConfig) -> Iterator[Signal]:
    from nptdms import TdmsFile

    for group in TdmsFile.read_metadata(path, raw_timestamps=True).groups():
        for channel in group.channels():
            if len(channel) < LEAST_SAMPLES or channel.dtype.kind not in "iuf" or _AXIS.fullmatch(channel.name):
                continue
            metadata, start_ns = channel.properties, None
            if (stamp := metadata.get("wf_start_time")) is not None and stamp.seconds:
                start_ns = _TDMS_EPOCH_NS + int(stamp.seconds) * NS + (int(stamp.second_fractions) * NS + 2**63 >> 64)
                start_ns += round(metadata.get("wf_start_offset", 0) * NS)
            # LabVIEW writes an increment of 1 where it has no timing.
            rate = rate_of(metadata["wf_increment"]) if metadata.get("wf_increment", 1) != 1 else None
            read = partial(_read_tdms, path, group.name, channel.name)
            yield Signal([channel.name], len(channel), rate, start_ns, read, path=(group.name,) if start_ns else ())


def _read_tdms(path: Path, group: str, channel: str, first: int, stop: int) -> NDArray[Any]:
    from nptdms import TdmsFile

    with TdmsFile.open(path) as file:
        return np.atleast_2d(file[group][channel][first:stop])


def _wav(path: Path, config: RecordsConfig) -> Iterator[Signal]:
    """Yield the signal of a WAV file.

    `records.rate` overrides the header, where many recorders cannot put megahertz.
    """
    import soundfile

    header = soundfile.info(str(path))
    rate = config.rate or float(header.samplerate)
    yield Signal(numbered(header.channels, path.stem), header.frames, rate, None, partial(_read_wav, path))


def _read_wav(path: Path, first: int, stop: int) -> NDArray[Any]:
    import soundfile

    return np.asarray(soundfile.read(str(path), start=first, stop=stop, always_2d=True)[0].T)


def _tradb(path: Path, config: RecordsConfig) -> Iterator[Signal]:
    """Yield the transient records of a Vallen .tradb file.

    The file's times count from the start of the measurement, which the .pridb file beside it gives to the second.
    """
    from vallenae.io import TraDatabase

    origin_ns = None if config.start else _measurement_start_ns(path.with_suffix(".pridb"))
    with TraDatabase(str(path)) as database:
        ticks = Grid(int(database.globalinfo()["TimeBase"]))
        query = "SELECT TRAI, Chan, Time, Pretrigger, SampleRate, Samples FROM tr_data ORDER BY Chan, Time"
        for number, channel, tick, pretrigger, rate, count in database.connection().execute(query).fetchall():
            delay_ns = ticks.time_ns(tick) - Grid(rate).time_ns(pretrigger)
            start_ns = None if origin_ns is None else origin_ns + delay_ns
            read = partial(_read_tradb, path, number)
            yield Signal([f"CH{channel:02}"], count, float(rate), start_ns, read, delay_ns)


def _measurement_start_ns(path: Path) -> int | None:
    from vallenae.io import PriDatabase

    if not path.is_file():
        return None
    with PriDatabase(str(path)) as database:
        markers = [(marker.time, marker.data or "") for marker in database.iread_markers()]
    zone = next((found[1] for _, text in markers if (found := re.match(r"TimeZone: ([+-]\d\d:\d\d)", text))), "")
    dated = ((at, text) for at, text in markers if re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:\d\d:\d\d", text))
    return next((parse_time(text + zone) - round(at * NS) for at, text in dated), None)


def _read_tradb(path: Path, number: int, first: int, stop: int) -> NDArray[Any]:
    from vallenae.io import TraDatabase

    with TraDatabase(str(path)) as database:
        return np.atleast_2d(database.read_wave(number, time_axis=False)[0][first:stop])
