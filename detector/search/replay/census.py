"""A replay that also tells which templates matched each detection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from detector.core.datatypes.arrays import I64
from detector.core.datatypes.detection import Detection
from detector.search.candidates import TimedMatches
from detector.search.replay.replay import Replay


@dataclass(frozen=True)
class Census:
    detections: list[Detection]
    matches: TimedMatches  # The best match of each template in each hop, in time order.

    @classmethod
    def take(cls, replay: Replay, on_read: Callable[[int], object] = lambda size_bytes: None) -> "Census":
        none = np.empty(0, np.int64)
        parts = [TimedMatches(none, none, np.empty(0), none, none)]

        def keep(seen: TimedMatches) -> None:
            order = np.argsort(-seen.ncc, kind="stable")
            best = order[np.unique(np.stack([seen.hop, seen.template])[:, order], axis=1, return_index=True)[1]]
            parts.append(TimedMatches._make(column[best] for column in seen))

        replay.detector.on_matches = keep
        detections = list(replay.run(on_read))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return cls(detections, TimedMatches(*(column[order] for column in columns)))

    def around(self, detection: Detection, reach_ns: int) -> I64:
        """The places of the matches that close to a detection."""
        bounds = [detection.time_ns - reach_ns, detection.time_ns + reach_ns + 1]
        return np.arange(*np.searchsorted(self.matches.time_ns, bounds))
