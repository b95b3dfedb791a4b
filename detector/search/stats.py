"""This module counts what a detector has done so far, and how long each stage took."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from typing import Any

from detector.waveforms.conditioning.conditioner import StreamCounts

# The names are the labels of a metric. "coarse" is the coherent pass, and "normalise" includes the data's spectra.
STAGES = ("condition", "normalise", "encode", "hamming", "energy", "coarse", "exact", "decluster")


@contextmanager
def timing(seconds: dict[str, float], stage: str) -> Iterator[None]:
    """Add the time that the `with` block takes to `seconds[stage]`. No decision depends on it, only reports."""
    start = time.perf_counter()
    yield
    seconds[stage] = seconds.get(stage, 0.0) + time.perf_counter() - start


@dataclass
class Stats:
    """This class counts a detector's packets, searched hops, pairs of template and hop, detections and seconds."""

    stream: StreamCounts
    windows: int = 0
    pairs: int = 0
    pairs_correlated: int = 0
    detections: int = 0
    seconds: dict[str, float] = field(default_factory=lambda: dict.fromkeys(STAGES, 0.0))

    def to_dict(self) -> dict[str, Any]:
        return {
            "windows": self.windows,
            "pairs": self.pairs,
            "pairs_correlated": self.pairs_correlated,
            "detections": self.detections,
            "packets": self.stream.packets,
            "gaps": self.stream.gaps,
            "dropped_packets": dict(self.stream.dropped_packets),
            "dropped_samples": dict(self.stream.dropped_samples),
            "seconds": dict(self.seconds),
        }


def describe_drops(summary: dict[str, Any]) -> str:
    """Return a phrase that lists a summary's dropped packets and samples by reason, or "" if nothing was dropped."""
    return ", ".join(
        f"{count} {unit} ({reason})"
        for unit in ("packets", "samples")
        for reason, count in summary[f"dropped_{unit}"].items()
        if count
    )


def added(first: dict[str, Any], second: dict[str, Any]) -> dict[str, Any]:
    """Return the sum of two summaries of work, key by key, also within nested dictionaries."""
    return first | {
        key: added(first.get(key, {}), value) if isinstance(value, dict) else first.get(key, 0) + value
        for key, value in second.items()
    }
