"""Waveforms for a page: a byte a sample, in base64, each scaled to its own peak."""

import base64
import math

import numpy as np

from detector.catalog.event import PHASES
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.timebase import NS, Grid
from detector.pages.panels import Json
from detector.templates.library import Library

MOST_WINDOWS = 9  # That are shown of one detection.
_SAMPLES_A_PERIOD = 5  # Of the band's high corner.


def window_name(channel: str, phase: str | None) -> str:
    return f"{channel} {phase}" if phase else channel


def widest_step(config: Config) -> int:
    """Every so many samples still show the band."""
    return max(1, int(config.sampling_rate / (_SAMPLES_A_PERIOD * config.band[1])))


def sampling(config: Config, step: int) -> Json:
    return {"interval": step / config.sampling_rate, "seconds": config.template.length, "band": config.band}


def template_window(library: Library, template: int, trace: int, step: int) -> Json:
    """Its `start` counts from the event's time, and the times of its P and S `marks` from that start."""
    start_ns = Grid(library.conditioning.sampling_rate).time_ns(int(library.start[template] + library.offset[trace]))
    start = (start_ns - int(library.event_ns[template])) / NS
    arrivals = zip(PHASES, library.arrival[trace].tolist(), library.picked[trace].tolist(), strict=True)
    marks = [
        {"phase": phase, "at": arrival - start, "picked": picked}
        for phase, arrival, picked in arrivals
        if not math.isnan(arrival) and 0 <= arrival - start <= library.conditioning.length
    ]
    name, samples = window_name(*library.window_of(trace)), packed(library.waveform[trace][::step])
    return {"name": name, "start": start, "marks": marks, "template": samples}


def packed(samples: F32) -> str:
    peak = max(float(abs(samples).max()), 1e-37)
    return base64.b64encode(np.rint(127 * (samples / peak)).astype(np.int8).tobytes()).decode()
