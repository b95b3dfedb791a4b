"""This module works out how a new search of a stretch changes the detections that are stored for that stretch."""

import json
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from detector.core.config.schema import DetectionConfig
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.place import further_apart
from detector.core.datatypes.timebase import to_ns

FORMAT_VERSION = 1
ACTIONS = ("changed", "retracted")
# Two searches of the same data may differ by this much, as their filters start at different times.
_SAME_NCC, _SAME_AMPLITUDE = 2e-5, 1e-3


class Revision(NamedTuple):
    """A revision retracts a stored detection, or replaces it by a `new` detection with the same sequence number."""

    old: Detection
    new: Detection | None

    @property
    def action(self) -> str:
        return "changed" if self.new else "retracted"

    def to_json(self, number: int) -> str:
        """Return the message that announces this revision under the given revision number."""
        fields = {"v": FORMAT_VERSION, "revision": number, "action": self.action}
        fields |= {"sequence": self.old.sequence, "id": self.old.id, "detection": self.new and self.new.to_dict()}
        return json.dumps({key: value for key, value in fields.items() if value is not None})


def reconcile(
    stored: Sequence[Detection],
    found: Sequence[Detection],
    rules: DetectionConfig,
    is_open: Callable[[Detection], bool],
    was_searched: Callable[[Detection], bool],
) -> tuple[list[Detection], list[Revision]]:
    """Compare the detections that a search has `found` with the `stored` ones, and return new events and revisions.

    `stored` must include the detections within `min_separation` of the searched stretch. A stored detection is changed
    only if `is_open` is true for it. If `was_searched` is true as well, and the event was not found again, the
    detection is retracted.
    """
    separation_ns, ids = to_ns(rules.min_separation), {detection.id for detection in found}
    same = {old.id: old for old in stored if old.id in ids}
    others = [old for old in stored if old.id not in ids]
    new, revisions = [], []
    for detection in found:
        rivals = [
            old
            for old in others
            if abs(old.time_ns - detection.time_ns) <= separation_ns
            and not further_apart(detection.location, old.location, rules.independent_km)
        ]
        rivals.sort(key=lambda old: abs(old.time_ns - detection.time_ns))
        rivals = [same[detection.id], *rivals] if detection.id in same else rivals
        if not rivals:
            new.append(detection)
        elif all(map(is_open, rivals)):
            revisions += [Revision(old, None) for old in rivals[1:]]
            revisions += [] if _agree(rivals[0], detection) else [Revision(rivals[0], detection)]
            others = [old for old in others if not any(old is rival for rival in rivals)]
    return new, revisions + [Revision(old, None) for old in others if is_open(old) and was_searched(old)]


def _agree(old: Detection, new: Detection) -> bool:
    return (
        (old.id, old.channels, old.hamming) == (new.id, new.channels, new.hamming)
        and abs(old.ncc - new.ncc) <= _SAME_NCC
        and math.isclose(old.amplitude_ratio or 0, new.amplitude_ratio or 0, rel_tol=_SAME_AMPLITUDE)
    )
