"""This module writes and reads the code index, which holds an archive in eight bytes for each window and channel.

A file begins with a *head*, which holds the settings and the encoder, and goes on with the codes. `wavehash index`
writes a whole index at once, while the learner's index grows. See docs/formats.md.
"""

import logging
import os
import struct
import zlib
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import BinaryIO, NamedTuple

import numpy as np
from pydantic import BaseModel, Field, ValidationError

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, I64, U64
from detector.core.datatypes.timebase import LIMIT_NS, Grid
from detector.core.io.errors import InputError
from detector.core.io.files import open_input
from detector.hashing.encoder import Encoder
from detector.hashing.pairs import NO_CODE
from detector.learning.discovery.whole_rows import RowSurvey, survey
from detector.templates.cutter import Cutter
from detector.waveforms.files.archive import Archive
from detector.waveforms.files.piece import held_spans

log = logging.getLogger(__name__)

WHOLE, GROWING = 1, 2  # These are the format versions of `wavehash index` and of a state folder's index.
STATE_FILE = "codes.whidx"
_MAGIC = b"wavehash index\0\0"
# The preamble holds the magic, the version, and the lengths of the manifest and the encoder.
_PREAMBLE = struct.Struct("<16sQQQ")
ALIGNMENT = 64
_BLOCK_HOPS = 64
_MOST_VERSION = 255  # A higher number is taken for damage, and not for the format of a newer release.
# This block follows a growing index's head. It holds the number of rows, and the head's checksum (0 in older files).
_COUNT_BLOCK = struct.Struct(f"<QI{ALIGNMENT - 12}x")


class DamagedIndex(InputError):
    """This error says that the bytes of an index are not those that wavehash wrote."""


class Heading(BaseModel):
    """A heading names an index's channels, and the settings with which its windows were conditioned and cut."""

    sampling_rate: float
    band: tuple[float, float]
    hop_samples: int
    channels: list[str]

    def check_fits(self, config: Config, name: str) -> None:
        """Raise InputError if the index called `name` was made with other settings than the config's."""
        keys = [key for key in ("sampling_rate", "band", "hop_samples") if getattr(self, key) != getattr(config, key)]
        if keys:
            made = ", ".join(f"{k} {getattr(self, k)} (the config has {getattr(config, k)})" for k in keys)
            raise InputError(f"{name}: made with other conditioning: {made}. Use its values, or make it again.")


class Manifest(Heading):
    """A manifest lists an index's channels, its settings of conditioning, and the hops that the index holds."""

    channels: list[str] = Field(min_length=1)
    # Each run of consecutive windows is given by its first hop and its number of windows.
    segments: list[tuple[int, int]] = Field(min_length=1)

    @classmethod
    def of(cls, config: Config, archive: Archive, span_ns: tuple[int | None, int | None]) -> "Manifest":
        """Plan an index of those windows of which at least half lies within the archive's data and within `span_ns`."""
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
    """This is a code index that has been opened for reading."""

    name: str
    manifest: Manifest
    encoder: bytes
    codes: U64  # The codes [window, channel] are mapped from the file.

    def hops(self, windows: I64) -> I64:
        """Return the hop of each window, given the windows' row numbers in `codes`."""
        firsts, counts = np.array(self.manifest.segments).T
        segment = np.searchsorted(np.cumsum(counts), windows, side="right")
        hops: I64 = windows + (firsts - np.cumsum(counts) + counts)[segment]
        return hops

    def before(self, time_ns: int) -> "Index":
        """Return a view of the index with only the windows that start before this time."""
        stop = Grid(self.manifest.sampling_rate).index(time_ns) // self.manifest.hop_samples
        return replace(self, codes=self.codes[: sum(min(n, max(0, stop - at)) for at, n in self.manifest.segments)])

    def check_fits(self, config: Config) -> None:
        """Raise InputError if the index was made with another sampling rate, band or hop than the config's."""
        self.manifest.check_fits(config, self.name)


class Head(NamedTuple):
    """The head is the start of an index file, with the format's version, the heading and the encoder's model."""

    version: int
    heading: Heading
    encoder: bytes

    def to_bytes(self) -> bytes:
        text = self.heading.model_dump_json().encode()
        head = _PREAMBLE.pack(_MAGIC, self.version, len(text), len(self.encoder)) + text + self.encoder
        return head + bytes(-len(head) % ALIGNMENT)

    @classmethod
    def read(cls, file: BinaryIO, name: str) -> "Head":
        """Read the head, and leave the file's position at the head's end. A damaged head raises DamagedIndex."""
        size = file.seek(0, 2)
        file.seek(0)
        magic, version, *lengths = _PREAMBLE.unpack(file.read(_PREAMBLE.size).ljust(_PREAMBLE.size))
        if magic != _MAGIC:
            raise DamagedIndex(f"{name}: not a code index")
        if not 0 < version <= _MOST_VERSION:
            raise DamagedIndex(f"{name}: damaged index: its version is {version}")
        if version not in (WHOLE, GROWING):
            raise InputError(f"{name}: index format {version} needs a newer wavehash")
        end = -(-(_PREAMBLE.size + sum(lengths)) // ALIGNMENT) * ALIGNMENT
        try:
            kind = Manifest if version == WHOLE else Heading
            heading = kind.model_validate_json(file.read(lengths[0]) if end <= size else b"")
        except ValidationError as error:
            raise DamagedIndex(f"{name}: damaged index: {error.errors()[0]['msg']}") from None
        encoder = file.read(lengths[1])
        file.seek(0)
        content = file.read(end)
        if version == GROWING and _count_block(file, end)[1] not in (0, _checksum(content)):
            raise DamagedIndex(f"{name}: damaged index: its head or its encoder does not match their checksum")
        file.seek(end)
        return cls(version, heading, encoder)


class CheckedHead(NamedTuple):
    """This is an index file's header with its bytes, taken from the spare copy if the file's header is damaged."""

    head: Head
    content: bytes
    has_checksum: bool
    damage: str | None = None

    @classmethod
    def read(cls, file: BinaryIO, name: str, spare_path: Path | None = None) -> "CheckedHead":
        """Read the head from the index or else from the spare copy. Raise DamagedIndex if neither head is whole."""
        try:
            head, end = Head.read(file, name), file.tell()
        except DamagedIndex as error:
            if spare := cls.spare(spare_path):
                return spare._replace(damage=str(error))
            raise
        file.seek(0)
        stored = cls(head, file.read(end), bool(_count_block(file, end)[1]))
        if head.version == GROWING and not stored.has_checksum and (spare := cls.spare(spare_path)):
            # An older release writes no checksum, but neither does it change an encoder and leave the rest as it was.
            alike = spare.head.heading == head.heading and len(spare.content) == end
            if alike and spare.content != stored.content:
                return spare._replace(damage=f"{name}: damaged index: its encoder differs from the spare copy")
        return stored

    @classmethod
    def spare(cls, path: Path | None) -> "CheckedHead | None":
        """Read the spare copy of a head, or return None if the copy is missing or damaged."""
        if path:
            with suppress(InputError, OSError), open_input(path) as file:
                if (spare := cls.read(file, str(path))).has_checksum and spare.head.version == GROWING:
                    return spare
        return None


def spare_head(path: Path) -> Path:
    """Return the path of the spare copy of a growing index's head. Without a head, none of the rows can be used."""
    return path.with_name(f"{path.name}.head")


def with_count(head: bytes, count: int) -> bytes:
    """Append the number of rows and the checksum to a growing index's head. The rows follow these bytes."""
    return head + _COUNT_BLOCK.pack(count, _checksum(head))


def _checksum(head: bytes) -> int:
    return zlib.crc32(head) or 1


def _count_block(file: BinaryIO, offset: int) -> tuple[int, int]:
    """Return the number of rows and the checksum that are stored at `offset`, or zeros if the file ends there."""
    file.seek(offset)
    block = file.read(ALIGNMENT)
    count, checksum = _COUNT_BLOCK.unpack(block) if len(block) == ALIGNMENT else (0, 0)
    return count, checksum


def stored_codes(windows: F32, encoder: Encoder, workers: Workers) -> U64:
    """Encode windows [..., sample] as an index stores them, with NO_CODE for a window without data.

    A real code of all zeros gets its lowest bit set, so that it differs from NO_CODE.
    """
    codes, live = encoder.encode(windows, workers)
    return np.where(live, np.maximum(codes, 1), NO_CODE).astype("<u8")


def write_index(
    manifest: Manifest,
    config: Config,
    archive: Archive,
    encoder: Encoder,
    file: BinaryIO,
    on_windows: Callable[[int], object],
) -> None:
    """Encode the archive's windows that the manifest lists, and write the index. `on_windows` counts the progress."""
    file.write(Head(WHOLE, manifest, encoder.model).to_bytes())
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
            codes = stored_codes(windows[:, : blocks[row][1]].swapaxes(0, 1), encoder, workers)
            file.write(codes.tobytes())
            on_windows(len(codes))


def index_file(path: Path) -> Path:
    """Return the path of an index, given either that path or the state folder that holds the index."""
    return path / STATE_FILE if os.path.isdir(path) else path


def open_index(path: Path) -> Index:
    """Open an index for reading, given its file or its state folder."""
    with open_input(path := index_file(path)) as file:
        return read_index(file, str(path), spare_head(path))


def read_index(file: BinaryIO, name: str, spare_path: Path | None = None) -> Index:
    """Read a whole or a growing index from an open file. `spare_path` names the spare copy of a growing one's head."""
    checked = CheckedHead.read(file, name, spare_path)
    _, heading, encoder = checked.head
    if not isinstance(heading, Manifest):
        return _grown(file, name, checked)
    shape, offset, size = (heading.windows, len(heading.channels)), len(checked.content), file.seek(0, 2)
    if size != offset + 8 * shape[0] * shape[1] or min(count for _, count in heading.segments) < 1:
        raise InputError(f"{name}: damaged index: it has {size} bytes, not {offset + 8 * shape[0] * shape[1]}")
    return Index(name, heading, encoder, np.memmap(file, "<u8", "r", offset, shape))


def surveyed_rows(file: BinaryIO, name: str, checked: CheckedHead) -> tuple[RowSurvey, int, list[str]]:
    """Return a growing index's whole rows, the number of rows that the file claims, and a description of any damage.

    Whole rows beyond the claimed number are no damage, because a kill can come between writing rows and counting them.
    """
    claimed, _ = _count_block(file, offset := len(checked.content))
    rows = survey(file, offset + ALIGNMENT, 8 * (1 + len(checked.head.heading.channels)))
    damage = [checked.damage] if checked.damage else []
    if rows.damaged:
        count, row = sum(run.stop - run.first for run in rows.damaged), rows.damaged[0].first
        damage.append(f"{name}: damaged index: {count} rows are zeroed or garbled, from row {row} on")
    if claimed > rows.count:
        damage.append(f"{name}: damaged index: its whole rows end at row {rows.count}, but it counts {claimed}")
    return rows, claimed, damage


def _grown(file: BinaryIO, name: str, checked: CheckedHead) -> Index:
    """Read a growing index as far as it has grown by now. Damaged rows are read as windows without data."""
    (_, heading, encoder), (whole, _, damage) = checked.head, surveyed_rows(file, name, checked)
    for problem in damage:
        log.warning("%s; only what is whole is used", problem)
    if not whole.count or not heading.channels:
        raise InputError(f"{name}: holds no window yet")
    offset, shape = len(checked.content) + ALIGNMENT, (whole.count, 1 + len(heading.channels))
    # Mode c is copy-on-write, so blanking the damaged rows leaves the file as it is.
    rows = np.memmap(file, "<u8", "c" if whole.damaged else "r", offset, shape)
    for run in whole.damaged:
        rows[run.first : run.stop] = NO_CODE
    segments = [(run.first + run.shift, run.stop - run.first) for run in whole.runs]
    return Index(name, Manifest(**heading.model_dump(), segments=segments), encoder, rows[:, 1:])
