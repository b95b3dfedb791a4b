"""This module reads waveforms for the learner from the daemon's spool, and older ones from the user's archive."""

import logging
import time
from collections import deque
from collections.abc import Sequence
from functools import partial
from pathlib import Path

from detector.core.datatypes.packet import Packet
from detector.core.datatypes.spans import Span, Spans
from detector.core.datatypes.timebase import DAY_NS, LIMIT_NS, Grid
from detector.core.io.errors import InputError
from detector.daemon.pipeline import Pipeline
from detector.learning.recording import ArchiveRecording
from detector.learning.steps import Steps, aside
from detector.waveforms.files.archive import Archive

log = logging.getLogger(__name__)

_LOADED_SPANS = 256
_EDGE_SAMPLES = 100  # This many samples of the grid span one sample of the slowest usable channel.
# This many scans of the archive are kept, and only for this long, because an archive grows.
_SCANS, _SCAN_SECONDS = 16, 6 * 3600.0


class SpoolAndArchive:
    """This class presents the spool and the archive as one `Recording`, from which the learner reads packets."""

    def __init__(self, pipeline: Pipeline, archive: Sequence[Path]) -> None:
        self._pipeline, self._spool, self._archive = pipeline, pipeline.spool, archive
        self._read: deque[Span] = deque(maxlen=_LOADED_SPANS)
        self._scans: deque[tuple[Span, float, ArchiveRecording]] = deque(maxlen=_SCANS)

    def next_ns(self, time_ns: int) -> int | None:
        """Return the first time from `time_ns` on for which the spool has data, or None. The archive is ignored."""
        return self._spool.next_ns(time_ns)

    def packets(self, start_ns: int, end_ns: int) -> Steps[list[Packet]]:
        """Read the packets of this time in short steps, and return the spool's packets followed by the archive's."""
        edge_ns, old = Grid(self._pipeline.config.sampling_rate).time_ns(_EDGE_SAMPLES), []
        span = start_ns - edge_ns, end_ns + edge_ns
        if self._archive and start_ns < self._spool.received.bounds[0]:
            old = yield from (yield from self._files(start_ns)).packets(*span)
        self._read.append(span)
        self._pipeline.in_use = Spans(self._read)
        yield from self._spool.load(*span)
        return self._spool.read(*span) + old

    def _files(self, time_ns: int) -> Steps[ArchiveRecording]:
        """Return the archive's files for this time, from a recent scan if there is one.

        Of an SDS tree, only the days around the time are opened. Of any other archive, all files are opened.
        """
        now = time.monotonic()
        for (start_ns, end_ns), scanned_at, files in self._scans:
            if start_ns <= time_ns < end_ns and now - scanned_at < _SCAN_SECONDS:
                return files
        span = time_ns // DAY_NS * DAY_NS, (time_ns // DAY_NS + 1) * DAY_NS
        try:
            archive = yield from aside(partial(Archive, self._archive, self._pipeline.config, span))
        except InputError as error:
            log.warning("no older waveforms: %s", error)
            files = ArchiveRecording([])
        else:
            files = ArchiveRecording(archive.pieces)
            span = (-LIMIT_NS, LIMIT_NS) if len(archive.files) == len(archive.recordings) else span
        self._scans.append((span, now, files))
        return files
