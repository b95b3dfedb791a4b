"""An archive through the detector."""

import logging
from collections.abc import Callable, Iterator
from dataclasses import replace

from detector.config import Config
from detector.detection import Detection
from detector.engine.detector import Detector, context_ns
from detector.errors import InputError, some
from detector.library.library import Library
from detector.sources.archive import Archive, packets
from detector.timebase import LIMIT_NS, format_time

log = logging.getLogger(__name__)

_PACKET_SAMPLES = 2**15


class Replay:
    """The detections from `start_ns` up to `end_ns` are those that a replay of everything finds there."""

    def __init__(
        self, config: Config, library: Library, archive: Archive, start_ns: int | None, end_ns: int | None
    ) -> None:
        self.detector = Detector(config, library)
        self._packet_seconds = _PACKET_SAMPLES / config.sampling_rate
        self._channels = set(library.channels)
        self._start_ns = -LIMIT_NS if start_ns is None else start_ns
        self._end_ns = LIMIT_NS if end_ns is None else end_ns
        _check_channels(config, library, archive)
        if self._start_ns >= self._end_ns:
            raise InputError(f"the start, {format_time(self._start_ns)}, is not before the end")
        if not archive.select([(self._start_ns, self._end_ns)], self._channels):
            raise InputError(f"{archive.name}: no data in the chosen time; it spans {archive.describe_span()}")
        margin_ns = context_ns(config, library)
        self._span_ns = self._start_ns - margin_ns, self._end_ns + margin_ns
        self._pieces = archive.select([self._span_ns], self._channels)
        self.size_bytes = sum(piece.size_bytes for piece in self._pieces)

    def run(self, on_read: Callable[[int], object]) -> Iterator[Detection]:
        """`on_read` is told of each further number of bytes read."""
        chosen = (found for found in self._detect(on_read) if self._start_ns <= found.time_ns < self._end_ns)
        return (replace(found, sequence=number) for number, found in enumerate(chosen, 1))

    def _detect(self, on_read: Callable[[int], object]) -> Iterator[Detection]:
        batch, samples = [], 0
        for packet in packets(self._pieces, self._packet_seconds, on_read):
            if packet.start_ns >= self._span_ns[1]:
                break
            if packet.channel in self._channels and packet.end_ns > self._span_ns[0]:
                batch.append(packet)
                samples += len(packet.samples)
            if samples >= _PACKET_SAMPLES * len(self._channels):
                yield from self.detector.push(*batch)
                batch, samples = [], 0
        yield from self.detector.push(*batch)
        yield from self.detector.flush()


def _check_channels(config: Config, library: Library, archive: Archive) -> None:
    missing = sorted(set(library.channels) - set(archive.channels))
    if (shared := len(library.channels) - len(missing)) < config.detection.min_channels:
        raise InputError(
            f"{archive.name}: the data has {shared} of the library's channels,"
            f" and detection.min_channels is {config.detection.min_channels}\n"
            f"  library: {some(library.channels)}\n"
            f"  data:    {some(archive.channels)}"
        )
    if missing:
        log.warning("%s: no data for %d of the library's channels: %s", archive.name, len(missing), some(missing))
