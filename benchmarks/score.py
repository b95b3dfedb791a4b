"""This module scores detections against a recording's reference catalogue, as docs/accuracy.md defines the figures.

A recording is a folder with `config.yaml` and `reference.csv`, whose columns are `time`, `template` and `ncc`. The
reference may also list events a little below the threshold, so that finding such an event is not counted as an error.
Run `python -m benchmarks.score RECORDING DETECTIONS.jsonl` to print the figures as JSON.
"""

import argparse
import csv
import json
import statistics
from collections.abc import Collection
from pathlib import Path
from typing import NamedTuple

from benchmarks.reference import MARGIN
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.search_quality.recall import pair_up, times
from detector.core.config.file import load_config
from detector.core.datatypes.detection import SELF_MATCH
from detector.core.datatypes.timebase import parse_time, to_ns


class ReferenceEvent(NamedTuple):
    time_ns: int
    template: str
    ncc: float


class Score(NamedTuple):
    """A score says how well detections agree with a reference. A figure is None if there is nothing to measure."""

    new_events: int  # This counts the reference's clear new events.
    detections: int
    recall: float | None  # This is the share of the clear new events that were found.
    templates: float | None  # This is the share of the templates' own events that were found.
    precision: float | None  # This is the share of the detections that the reference has too.
    ncc_error: float | None  # This is the median absolute difference in ncc, where both name the same template.


def score(recording: Path, detections_file: Path) -> Score:
    """Score a file of detections, pairing each with at most one reference event within `detection.min_separation`."""
    rules = load_config(recording / "config.yaml").detection
    if rules.threshold is None:
        raise ValueError(f"{recording / 'config.yaml'}: scoring needs detection.threshold, to tell the clear events")
    reference = _read_reference(recording / "reference.csv")
    detections = sorted(read_jsonl(detections_file), key=lambda found: found.time_ns)
    pairs = pair_up([event.time_ns for event in reference], times(detections), to_ns(rules.min_separation))

    def share_found(events: Collection[int]) -> float | None:
        return sum(number in pairs for number in events) / len(events) if events else None

    least_ncc = round(rules.threshold + MARGIN, 9)  # Unrounded, 0.28 + 0.01 would lie above an ncc of 0.29.
    clear = [number for number, event in enumerate(reference) if least_ncc <= event.ncc < SELF_MATCH]
    errors = [
        abs(detections[found].ncc - reference[event].ncc)
        for event, found in pairs.items()
        if detections[found].template == reference[event].template
    ]
    return Score(
        new_events=len(clear),
        detections=len(detections),
        recall=share_found(clear),
        templates=share_found([number for number, event in enumerate(reference) if event.ncc >= SELF_MATCH]),
        precision=len(pairs) / len(detections) if detections else None,
        ncc_error=statistics.median(errors) if errors else None,
    )


def _read_reference(path: Path) -> list[ReferenceEvent]:
    rows = csv.DictReader(path.read_text("utf-8").splitlines())
    try:
        return sorted(ReferenceEvent(parse_time(row["time"]), row["template"], float(row["ncc"])) for row in rows)
    except (KeyError, TypeError, ValueError) as error:
        raise ValueError(f"{path}: line {rows.line_num}: expected a time, a template and an ncc: {error}") from None


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("recording", type=Path)
    parser.add_argument("detections", type=Path)
    options = parser.parse_args()
    print(json.dumps(score(options.recording, options.detections)._asdict()))
