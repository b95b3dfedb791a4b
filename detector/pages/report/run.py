"""This module reduces the detections of a run to what a report needs."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.datatypes.detection import Detection, is_self_match
from detector.pages.panels.events import Events, family_names
from detector.pages.panels.waveforms import MOST_WINDOWS, window_name
from detector.templates.library import Library


@dataclass(frozen=True)
class ReportedRun:
    """This class holds a run's detections for a report, with their best-correlating windows, channels and families."""

    detections: list[Detection]  # The detections are in time order, and have no traces.
    # For each detection, this maps the names of the best windows to their correlations, highest first.
    best_windows: list[dict[str, float]]
    channels: list[str]  # These are the library's channels, or else the channels that were live in any detection.
    events: Events
    family_of: dict[str, str]  # This maps a template's id to the name of its family.

    @classmethod
    def of(cls, detections: Iterable[Detection], library: Library | None) -> "ReportedRun":
        """Read the detections once, keeping what a report needs. A library adds the templates' families."""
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
        own = np.array([is_self_match(one.ncc, one.time_ns, one.template_time_ns) for one in every], np.bool_)
        return cls(
            every,
            [nccs for _, nccs in rows],
            library.channels if library else sorted(channels),
            Events(list(numbers), templates, times_ns, ncc, magnitudes, own),
            family_names(library, Workers()) if library else {},
        )
