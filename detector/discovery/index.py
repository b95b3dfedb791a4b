"""The code index: an archive at eight bytes a window and channel. See docs/formats.md."""

import struct
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import BinaryIO

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from detector.arrays import I64, U64
from detector.config import WINDOW_SAMPLES, Config
from detector.errors import InputError
from detector.files import open_input
from detector.hashing.encoder import Encoder
from detector.hashing.pairs import NO_CODE
from detector.library.cutter import Cutter
from detector.sources.archive import Archive
from detector.sources.piece import held_spans
from detector.timebase import LIMIT_NS, Grid
from detector.workers import Workers

FORMAT_VERSION = 1
_MAGIC = b"wavehash index\0\0"
_PREAMBLE = struct.Struct("<16sQQQ")  # The magic, the version, and the lengths of the manifest and the encoder.
_ALIGNMENT = 64
_BLOCK_HOPS = 64


class Manifest(BaseModel):
    sampling_rate: float
    band: tuple[float, float]
    hop_samples: int
    channels: list[str] = Field(min_length=1)
    segments: list[tuple[int, int]] = Field(min_length=1)  # (first hop, windows)

    @classmethod
    def of(cls, config: Config, archive: Archive, span_ns: tuple[int | None, int | None]) -> "Manifest":
        """For the windows that lie at least half within the data."""
        grid, hop, segments = Grid(config.sampling_rate), config.hop_samples, list[tuple[int, int]]()
        for start_ns, end_ns in held_spans(archive.pieces):
            start, end = (
                grid.index(max(start_ns, span_ns[0] or -LIMIT_NS)),
                grid.index(min(end_ns, span_ns[1] or LIMIT_NS)),
            )
            first, stop = -((WINDOW_SAMPLES // 2 - start) // hop), (end - WINDOW_SAMPLES // 2) // hop + 1
            if start < end and first < stop:
                first = segments.pop()[0] if segments and sum(segments[-1]) >= first else first
                segments.append((first, stop - first))
        if not segments:
            raise InputError(
                f"{archive.name}: no whole window of data in that time; it spans {archive.describe_span()}"
            )
        channels = Cutter(archive, config).channels
        return cls(sampling_rate=grid.rate, band=config.band, hop_samples=hop, channels=channels, segments=segments)

    @property
    def windows(self) -> int:
        return sum(count for _, count in self.segments)


@dataclass(frozen=True)
class Index:
    name: str
    manifest: Manifest
    encoder: bytes
    codes: U64  # [window, channel], mapped from the file

    def hops(self, windows: I64) -> I64:
        firsts, counts = np.array(self.manifest.segments).T
        segment = np.searchsorted(np.cumsum(counts), windows, side="right")
        hops: I64 = windows + (firsts - np.cumsum(counts) + counts)[segment]
        return hops

    def check_fits(self, config: Config) -> None:
        keys = [
            key
            for key in ("sampling_rate", "band", "hop_samples")
            if getattr(self.manifest, key) != getattr(config, key)
        ]
        if keys:
            made = ", ".join(f"{k} {getattr(self.manifest, k)} (the config has {getattr(config, k)})" for k in keys)
            raise InputError(f"{self.name}: made with other conditioning: {made}. Use its values, or make it again.")


def write_index(
    manifest: Manifest,
    config: Config,
    archive: Archive,
    encoder: Encoder,
    file: BinaryIO,
    on_windows: Callable[[int], object],
) -> None:
    text = manifest.model_dump_json().encode()
    head = _PREAMBLE.pack(_MAGIC, FORMAT_VERSION, len(text), len(encoder.model)) + text + encoder.model
    file.write(head + bytes(-len(head) % _ALIGNMENT))
    hop, size, workers = (
        config.hop_samples,
        min(_BLOCK_HOPS, max(n for _, n in manifest.segments)),
        Workers(config.threads),
    )
    blocks = [(first + at, min(size, count - at)) for first, count in manifest.segments for at in range(0, count, size)]
    starts = np.repeat(np.array([[first * hop] for first, _ in blocks]), len(manifest.channels), axis=1)
    for rows, cuts in Cutter(archive, config).cut(starts, 0, (size - 1) * hop + WINDOW_SAMPLES):
        for row, cut in zip(rows.tolist(), cuts, strict=True):
            windows = np.lib.stride_tricks.sliding_window_view(cut, WINDOW_SAMPLES, axis=1)[:, ::hop]
            codes, live = encoder.encode(windows[:, : blocks[row][1]].swapaxes(0, 1), workers)
            # A real code of all zeros gives up one bit, to stay apart from a window without data.
            file.write(np.where(live, np.maximum(codes, 1), NO_CODE).astype("<u8").tobytes())
            on_windows(len(codes))


def open_index(path: Path) -> Index:
    with open_input(path) as file:
        return read_index(file, str(path))


def read_index(file: BinaryIO, name: str) -> Index:
    size = file.seek(0, 2)
    file.seek(0)
    magic, version, *lengths = _PREAMBLE.unpack(file.read(_PREAMBLE.size).ljust(_PREAMBLE.size))
    if magic != _MAGIC:
        raise InputError(f"{name}: not a code index")
    if version != FORMAT_VERSION:
        raise InputError(f"{name}: index format {version} needs a newer wavehash")
    offset = -(-(_PREAMBLE.size + sum(lengths)) // _ALIGNMENT) * _ALIGNMENT
    try:
        manifest = Manifest.model_validate_json(file.read(lengths[0]) if offset <= size else b"")
    except ValidationError as error:
        raise InputError(f"{name}: damaged index: {error.errors()[0]['msg']}") from None
    shape = manifest.windows, len(manifest.channels)
    if size != offset + 8 * shape[0] * shape[1] or min(count for _, count in manifest.segments) < 1:
        raise InputError(f"{name}: damaged index: it has {size} bytes, not {offset + 8 * shape[0] * shape[1]}")
    return Index(name, manifest, file.read(lengths[1]), np.memmap(file, "<u8", "r", offset, shape))
