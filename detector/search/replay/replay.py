"""This module feeds the recorded data of an archive to a detector."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import LIMIT_NS, Grid, format_time
from detector.core.io.errors import InputError, some
from detector.search.detector import Detector, context_ns
from detector.search.search import Search
from detector.search.stats import timing
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive, packets
from detector.waveforms.files.piece import Piece

log = logging.getLogger(__name__)

_PACKET_SAMPLES = 2**15


@dataclass(frozen=True)
class Shard:
    """A shard is a stretch of time to be searched, with the parts of the archive that the search needs.

    Those parts reach `margin_ns` beyond both ends, so the detections from `start_ns` up to `end_ns` are those that a
    replay of everything finds there.
    """

    start_ns: int
    end_ns: int
    margin_ns: int
    pieces: list[Piece]

    @classmethod
    def of(
        cls, config: Config, library: Library, archive: Archive, start_ns: int | None, end_ns: int | None
    ) -> "Shard":
        """Return the stretch of an archive from `start_ns` up to `end_ns`, where None leaves that end open.

        Raise InputError if the archive has too few of the library's channels, or no data in that time.
        """
        start_ns, end_ns = -LIMIT_NS if start_ns is None else start_ns, LIMIT_NS if end_ns is None else end_ns
        _check_channels(config, library, archive)
        if start_ns >= end_ns:
            raise InputError(f"the start, {format_time(start_ns)}, is not before the end")
        if not archive.select([(start_ns, end_ns)], library.channels):
            raise InputError(f"{archive.name}: no data in the chosen time; it spans {archive.describe_span()}")
        margin_ns = context_ns(config, library)
        pieces = archive.select([(start_ns - margin_ns, end_ns + margin_ns)], library.channels)
        return cls(start_ns, end_ns, margin_ns, pieces)

    @property
    def size_bytes(self) -> int:
        return sum(piece.size_bytes for piece in self.pieces)


class Replay:
    """A replay reads one stretch of recorded data, feeds it to a detector, and gives the detections."""

    def __init__(self, search: Search, shard: Shard) -> None:
        self.detector, self.size_bytes = Detector.on(search), shard.size_bytes
        self._shard, self._channels = shard, set(search.library.channels)
        self._packet_seconds = _PACKET_SAMPLES / search.config.sampling_rate
        self._seconds, self._workers = {"read": 0.0}, search.workers
        grid, hop = Grid(search.config.sampling_rate), search.config.hop_samples
        self.detector.counted_hops = range(grid.index(shard.start_ns) // hop, grid.index(shard.end_ns) // hop)

    @classmethod
    def of(
        cls, config: Config, library: Library, archive: Archive, start_ns: int | None = None, end_ns: int | None = None
    ) -> "Replay":
        """Prepare the library, and return a replay of the archive from `start_ns` up to `end_ns`, or of all of it."""
        shard = Shard.of(config, library, archive, start_ns, end_ns)
        return cls(Search(config, library), shard)

    def run(self, on_read: Callable[[int], object] = lambda size_bytes: None) -> Iterator[Detection]:
        """Search the data, and yield the detections in time order, numbered from 1.

        `on_read` is called with each further number of bytes read.
        """
        shard, found = self._shard, self.detector.run(self._packets(on_read))
        chosen = (detection for detection in found if shard.start_ns <= detection.time_ns < shard.end_ns)
        return (replace(detection, sequence=number) for number, detection in enumerate(chosen, 1))

    def summary(self) -> dict[str, Any]:
        """Return the detector's summary of its work, with the seconds spent on reading added."""
        summary = self.detector.summary()
        summary["seconds"] |= self._seconds
        return summary

    def _packets(self, on_read: Callable[[int], object]) -> Iterator[Packet]:
        shard, stream = self._shard, packets(self._shard.pieces, self._packet_seconds, on_read, self._workers)
        while True:
            with timing(self._seconds, "read"):
                packet = next(stream, None)
            if packet is None or packet.start_ns >= shard.end_ns + shard.margin_ns:
                return
            if packet.channel in self._channels and packet.end_ns > shard.start_ns - shard.margin_ns:
                yield packet


def _check_channels(config: Config, library: Library, archive: Archive) -> None:
    missing = sorted(set(library.channels) - set(archive.channels))
    there = np.isin(library.channels, archive.channels)
    if (windows := there[library.slots.channel].sum()) < config.detection.min_channels:
        held = f" with {windows} windows," * bool(config.template.phases)
        raise InputError(
            f"{archive.name}: the data has {there.sum()} of the library's channels,{held}"
            f" and detection.min_channels is {config.detection.min_channels}\n"
            f"  library: {some(library.channels)}\n"
            f"  data:    {some(archive.channels)}"
        )
    if missing:
        log.warning("%s: no data for %d of the library's channels: %s", archive.name, len(missing), some(missing))
    if (stations := len(set(library.station[there]))) < config.detection.min_stations:
        cause = f"{stations} of the library's stations, and detection.min_stations is {config.detection.min_stations}"
        log.warning("%s: nothing can be detected: the data has %s", archive.name, cause)
