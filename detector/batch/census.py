"""A replay that also tells which templates matched each detection."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from detector.arrays import I64
from detector.batch.replay import Replay
from detector.detection import Detection
from detector.engine.detector import Sightings


@dataclass(frozen=True)
class Census:
    detections: list[Detection]
    sightings: Sightings  # The best match of each template in each hop, in time order.

    @classmethod
    def take(cls, replay: Replay, on_read: Callable[[int], object] = lambda size_bytes: None) -> "Census":
        none = np.empty(0, np.int64)
        parts = [Sightings(none, none, np.empty(0), none)]

        def keep(seen: Sightings) -> None:
            order = np.argsort(-seen.ncc, kind="stable")
            best = order[np.unique(np.stack([seen.hop, seen.template])[:, order], axis=1, return_index=True)[1]]
            parts.append(Sightings._make(column[best] for column in seen))

        replay.detector.on_matches = keep
        detections = list(replay.run(on_read))
        columns = [np.concatenate(column) for column in zip(*parts, strict=True)]
        order = np.argsort(columns[0], kind="stable")
        return cls(detections, Sightings(*(column[order] for column in columns)))

    def around(self, detection: Detection, reach_ns: int) -> I64:
        """The places of the sightings that close to a detection."""
        bounds = [detection.time_ns - reach_ns, detection.time_ns + reach_ns + 1]
        return np.arange(*np.searchsorted(self.sightings.time_ns, bounds))
