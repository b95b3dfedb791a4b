"""This module keeps a copy of the stored detections in memory, as columns from which the live page is drawn."""

import numpy as np

from detector.core.datatypes.arrays import I64
from detector.core.datatypes.detection import SELF_MATCH, is_self_match
from detector.core.datatypes.timebase import parse_time
from detector.daemon.state.digest import Row
from detector.daemon.state.store import Store
from detector.pages.panels.events import Events

MOST_DETECTIONS = 1_000_000
_ROWS_A_STEP, _STEPS = 500, 40  # A step holds the interpreter's lock for about a millisecond.


class DetectionCache:
    """This cache holds the latest stored detections, and follows the store by sequence and revision numbers.

    Nothing is read until somebody opens the page. Only one thread at a time may call `follow`, but any may read `held`.
    """

    def __init__(self) -> None:
        self._numbers: dict[str, int] = {}
        self._sequence = 0
        self._revision: int | None = None
        self.held = self._columns([])  # This pairs the sequence numbers with the detections' columns.

    def follow(self, store: Store) -> bool:
        """Read a limited number of new detections and revisions, and return whether the copy is now up to date."""
        if self._revision is None:  # Detections that are read from now on include all earlier revisions.
            self._revision = store.last_revision
            self._sequence = max(0, store.last_sequence - MOST_DETECTIONS)
        revised = store.digest.revised(self._revision, _ROWS_A_STEP)
        stale = sorted({sequence for sequence, _, _ in revised if sequence <= self._sequence})
        parts, sequence, rows = [self._columns(store.digest.numbered(stale))], self._sequence, list[Row]()
        for _ in range(_STEPS):
            if rows := store.digest.after(sequence, _ROWS_A_STEP):
                parts.append(self._columns(rows))
                sequence = rows[-1][0]
            if len(rows) < _ROWS_A_STEP:
                break
        if stale or len(parts) > 1:
            sequences, events = self.held
            kept = ~np.isin(sequences, stale) & (sequences > sequence - MOST_DETECTIONS)
            self.held = self._joined([(sequences[kept], events.only(kept)), *parts])
        self._sequence, self._revision = sequence, self._revision + len(revised)
        return max(len(rows), len(revised)) < _ROWS_A_STEP

    def _columns(self, rows: list[Row]) -> tuple[I64, Events]:
        numbers = self._numbers
        keys = [(sequence, numbers.setdefault(fields[0], len(numbers)), time_ns) for sequence, time_ns, fields in rows]
        sequences, templates, times_ns = np.array(keys, np.int64).reshape(-1, 3).T
        ncc, magnitudes = np.array([fields[1:3] for _, _, fields in rows], np.float64).reshape(-1, 2).T
        own = np.zeros(len(rows), np.bool_)
        for row in np.flatnonzero(ncc >= SELF_MATCH).tolist():  # Parsing the time of every row would be slow.
            _, time_ns, (*_, template_time) = rows[row]
            own[row] = is_self_match(ncc[row], time_ns, template_time and parse_time(template_time))
        return sequences, Events([], templates, times_ns, ncc, magnitudes, own)

    def _joined(self, parts: list[tuple[I64, Events]]) -> tuple[I64, Events]:
        keys = "template", "time_ns", "ncc", "magnitude", "is_template"
        columns = (np.concatenate([getattr(events, key) for _, events in parts]) for key in keys)
        return np.concatenate([sequences for sequences, _ in parts]), Events(list(self._numbers), *columns)
