"""A run's detections, without what a report has no use for."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.datatypes.detection import Detection
from detector.pages.panels.events import Events, family_names
from detector.pages.panels.waveforms import MOST_WINDOWS, window_name
from detector.templates.library import Library


@dataclass(frozen=True)
class Run:
    detections: list[Detection]  # In time order, without their traces.
    best_windows: list[dict[str, float]]  # [detection] the correlations of its best windows, falling, by their names
    channels: list[str]  # The library's, or else those that were live in any detection.
    events: Events
    family_of: dict[str, str]  # By template.

    @classmethod
    def of(cls, detections: Iterable[Detection], library: Library | None) -> "Run":
        rows, channels, numbers = [], set[str](), dict[str, int]()
        for found in detections:
            best = sorted(found.traces, key=lambda trace: -trace.ncc)[:MOST_WINDOWS]
            channels.update(trace.channel for trace in found.traces)
            nccs = {sys.intern(window_name(trace.channel, trace.phase)): trace.ncc for trace in best}
            rows.append((replace(found, traces=()) if found.traces else found, nccs))
        rows.sort(key=lambda row: row[0].time_ns)
        every = [found for found, _ in rows]
        keys = [(numbers.setdefault(found.template, len(numbers)), found.time_ns) for found in every]
        templates, times_ns = np.array(keys, np.int64).reshape(-1, 2).T
        ncc, magnitudes = np.array([(found.ncc, found.magnitude) for found in every], np.float64).reshape(-1, 2).T
        return cls(
            every,
            [nccs for _, nccs in rows],
            library.channels if library else sorted(channels),
            Events(list(numbers), templates, times_ns, ncc, magnitudes),
            family_names(library, Workers()) if library else {},
        )
