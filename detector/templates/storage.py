"""This module writes and reads the library file, a ZIP archive of a JSON manifest, the encoder and NumPy arrays.

docs/formats.md describes the format.
"""

import json
import math
import zipfile
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO, Literal

import numpy as np
from pydantic import BaseModel, ValidationError

from detector.catalog.event import PHASES
from detector.core.compute.workers import Workers
from detector.core.datatypes.place import Frame
from detector.core.io.errors import InputError
from detector.core.io.files import open_input
from detector.hashing.encoder import Encoder
from detector.hashing.table import MOST_CHANNELS
from detector.templates.coding import ALIGNED, CODES_A_TRACE, HEAD, Calibration, calibrate, template_codes
from detector.templates.library import Conditioning, Library
from detector.templates.samples import TemplateSamples
from detector.templates.windows import NO_PHASE

FORMAT_VERSION = 4
MOST_MOVEOUT_SAMPLES = 2**17
_KIND: Literal["wavehash library"] = "wavehash library"
_ARRAYS = {
    "event_ns": "<i8",
    "start": "<i8",
    "first_trace": "<i8",
    "channel": "<i8",
    "offset": "<i8",
    "scale": "<f4",
    "code": "<u8",
    "background": "<u8",
    "background_live": "|b1",
}
_SINCE_VERSION_3 = {"place": "<f8", "magnitude": "<f8", "noise_mad": "<f8", "arrival": "<f8", "picked": "|b1"}
_SINCE_VERSION_4 = {"phase": "|i1", "snr": "<f4", "repeat_distances": "<f8"}
_MEMBERS = {"repeat_distances": "plants"}  # These arrays have another name in the file.
_MOST_UNPACKED = 20  # A file may unpack to this many times its size. wavehash itself does not compress the members.


class _Manifest(BaseModel):
    """The manifest is the file's manifest.json, which holds what is neither an array nor the encoder."""

    format: Literal["wavehash library"]
    version: int
    conditioning: Conditioning
    channels: list[str]
    ids: list[str]
    calibration: Calibration
    frame: Frame | None = None
    magnitude_types: list[str | None] | None = None


def _arrays_of(version: int) -> dict[str, str]:
    """Return the names and dtypes of the arrays in a file of this version, apart from the waveforms and their gains."""
    return _ARRAYS | (_SINCE_VERSION_3 if version >= 3 else {}) | (_SINCE_VERSION_4 if version >= 4 else {})


def save_library(library: Library, file: BinaryIO) -> None:
    """Write the library to a file. One library always gives the same bytes, as `ZipInfo` dates every member 1980."""
    manifest = _Manifest(
        format=_KIND,
        version=FORMAT_VERSION,
        conditioning=library.conditioning,
        channels=library.channels,
        ids=library.ids,
        calibration=library.calibration,
        frame=library.frame,
        magnitude_types=library.magnitude_types,
    )
    with zipfile.ZipFile(file, "w") as archive:
        archive.writestr(zipfile.ZipInfo("manifest.json"), manifest.model_dump_json(indent=1))
        archive.writestr(zipfile.ZipInfo("encoder.onnx"), library.encoder)
        arrays = {
            name: np.ascontiguousarray(getattr(library, name), kind)
            for name, kind in _arrays_of(FORMAT_VERSION).items()
        }
        for name, array in (arrays | {"waveform": library.waveform.values, "gain": library.waveform.gain}).items():
            with archive.open(zipfile.ZipInfo(f"{_MEMBERS.get(name, name)}.npy"), "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array)


def load_library(path: str | Path, *, threads: int | None = 1) -> Library:
    """Read the library file at `path`. Raise InputError if the file is unreadable, damaged or too new.

    A library of version 1 is encoded anew on `threads` threads. None means one thread for each core.
    """
    with open_input(Path(path)) as file:
        return read_library(file, str(path), threads)


def read_library(file: BinaryIO, name: str, threads: int | None = 1) -> Library:
    """Read a library from an open file, as `load_library` does. Messages call the file `name`."""
    try:
        with zipfile.ZipFile(file) as archive:
            library, version = _read(archive, name)
    except InputError:
        raise
    except ValidationError as error:
        problem = error.errors()[0]
        cause = f"{'.'.join(map(str, problem['loc']))}: {problem['msg']}"
        raise InputError(f"{name}: not a template library: manifest.json: {cause}") from None
    except Exception as error:  # Damage shows as almost any error of zipfile, zlib, json or NumPy.
        raise InputError(f"{name}: not a template library, or a damaged one: {error}") from None
    if fault := _inconsistency(library, version):
        raise InputError(f"{name}: damaged library: {fault}")
    return _from_version_1(library, Workers(threads)) if version == 1 else library


def _read(archive: zipfile.ZipFile, name: str) -> tuple[Library, int]:
    """Return the archive's library, unchecked, and its format version. What an old version lacks is marked unknown."""
    members = archive.infolist()
    if sum(member.file_size for member in members) > _MOST_UNPACKED * sum(member.compress_size for member in members):
        raise ValueError(f"it unpacks to more than {_MOST_UNPACKED} times its size")
    content = json.loads(archive.read("manifest.json"))
    if content.get("format") == _KIND and content.get("version") not in range(1, FORMAT_VERSION + 1):
        raise InputError(f"{name}: library format {content.get('version')} needs a newer wavehash")
    if content.get("version") == 1:
        content["calibration"] = Calibration(math.nan, math.nan)
    manifest = _Manifest.model_validate(content)

    def array(key: str, *dtypes: str) -> Any:
        with archive.open(f"{_MEMBERS.get(key, key)}.npy") as member:
            values = np.lib.format.read_array(member, allow_pickle=False)
            member.read()  # The checksum is tested at the member's end, which a damaged shape may not reach.
        dtype = next((dtype for dtype in dtypes if np.can_cast(values.dtype, dtype, "equiv")), dtypes[0])
        return np.ascontiguousarray(values.astype(dtype, casting="equiv", copy=False))

    arrays = {key: array(key, dtype) for key, dtype in _arrays_of(manifest.version).items()}
    templates, traces = len(manifest.ids), arrays["channel"].size
    if manifest.version < 3:
        shapes = {"place": (templates, 3), "magnitude": (templates,), "noise_mad": (templates,), "arrival": (traces, 2)}
        arrays |= {key: np.full(shape, np.nan) for key, shape in shapes.items()}
        arrays["picked"] = np.zeros((traces, 2), bool)
    if manifest.version < 4:
        arrays |= {"phase": np.full(traces, NO_PHASE, np.int8), "snr": np.full(traces, np.nan, np.float32)}
        arrays["repeat_distances"] = np.full((templates, 3), np.nan)
    gain = array("gain", "<f4") if manifest.version >= 4 else np.ones(traces, np.float32)
    arrays["waveform"] = TemplateSamples(array("waveform", "<i2", "<f4"), gain)
    encoder, types = archive.read("encoder.onnx"), manifest.magnitude_types or [None] * templates
    described = manifest.conditioning, encoder, manifest.channels, manifest.ids, types, manifest.frame
    return Library(name, *described, calibration=manifest.calibration, **arrays), manifest.version


def _from_version_1(old: Library, workers: Workers) -> Library:
    """Complete a library of version 1, which has only the head codes and no calibration."""
    encoder = Encoder(old.encoder, f"{old.name}: its encoder")
    code = template_codes(old.waveform, old.offset, old.conditioning.hop_samples, encoder, workers)
    code[:, HEAD] = old.code
    calibration = calibrate(code[:, ALIGNED], old.template_of_trace, old.channel, old.background, old.background_live)
    return replace(old, code=code, calibration=calibration)


def _inconsistency(library: Library, version: int) -> str | None:
    """Return a description of the first way in which the library's arrays do not fit together, or None.

    The kernels do not check their indices, so everything that they index with is checked here.
    """
    templates, traces, channels = len(library.ids), library.channel.size, len(library.channels)
    samples = round(library.conditioning.length * library.conditioning.sampling_rate)
    shapes = dict.fromkeys(("channel", "phase", "offset", "scale", "snr"), (traces,)) | {
        "code": (traces,) if version == 1 else (traces, CODES_A_TRACE),
        **dict.fromkeys(("event_ns", "start", "magnitude", "noise_mad"), (templates,)),
        **dict.fromkeys(("arrival", "picked"), (traces, 2)),
        **dict.fromkeys(("place", "repeat_distances"), (templates, 3)),
        "first_trace": (templates + 1,),
        "waveform": (traces, samples),
        "background": (len(library.background), channels),
        "background_live": library.background.shape,
    }
    for name, shape in shapes.items():
        if getattr(library, name).shape != shape:
            return f"{name} has shape {getattr(library, name).shape}, not {shape}"
    if library.waveform.gain.shape != (traces,):
        return "gain does not have an entry for each trace"
    sizes = np.diff(library.first_trace)
    if not templates or library.first_trace[0] or sizes.sum() != traces or sizes.min() < 1:
        return "first_trace does not divide the traces among the templates"
    if sizes.max() > MOST_CHANNELS or library.channel.min() < 0 or library.channel.max() >= channels:
        return "a trace's channel is out of range"
    if library.phase.min() < NO_PHASE or library.phase.max() >= len(PHASES):
        return "a trace's phase is out of range"
    if len(library.magnitude_types) != templates:
        return "magnitude_types does not have an entry for each template"
    if library.offset.min() < 0 or library.offset.max() > MOST_MOVEOUT_SAMPLES:
        return "a trace's offset is out of range"
    return None
