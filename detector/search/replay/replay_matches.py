"""This module runs a replay that also records which templates matched each detection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from detector.core.datatypes.arrays import I64
from detector.core.datatypes.detection import Detection
from detector.search.candidates import TimedMatches
from detector.search.replay.replay import Replay


@dataclass(frozen=True)
class ReplayMatches:
    """This class holds a replay's detections together with the matches of all templates, from before declustering."""

    detections: list[Detection]
    matches: TimedMatches  # These are the best matches of each template in each hop, in time order.

    @classmethod
    def take(cls, replay: Replay, on_read: Callable[[int], object] = lambda size_bytes: None) -> "ReplayMatches":
        """Run the replay, and return its detections and matches. `on_read` is called with each number of bytes read."""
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
        """Return the indices of the matches that lie within `reach_ns` nanoseconds of a detection."""
        bounds = [detection.time_ns - reach_ns, detection.time_ns + reach_ns + 1]
        return np.arange(*np.searchsorted(self.matches.time_ns, bounds))
