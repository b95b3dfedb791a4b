"""This module packs waveforms for a page: each is scaled to its peak, with one byte for a sample, in base64."""

import base64
import math

import numpy as np

from detector.catalog.event import PHASES
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.timebase import NS, Grid
from detector.pages.panels import Json
from detector.templates.library import Library

MOST_WINDOWS = 9  # At most this many windows of one detection are shown.
_SAMPLES_A_PERIOD = 5  # A drawn waveform keeps this many samples in a period of the band's high corner.


def window_name(channel: str, phase: str | None) -> str:
    return f"{channel} {phase}" if phase else channel


def widest_step(config: Config) -> int:
    """Return the largest step between samples at which a drawn waveform still shows the whole pass band."""
    return max(1, int(config.sampling_rate / (_SAMPLES_A_PERIOD * config.band[1])))


def sampling(config: Config, step: int) -> Json:
    """Return the sample interval, window length and band of waveforms that keep every `step`-th sample."""
    return {"interval": step / config.sampling_rate, "seconds": config.template.length, "band": config.band}


def template_window(library: Library, template: int, trace: int, step: int) -> Json:
    """Return one window of a template for drawing, with every `step`-th sample and marks at the P and S arrivals.

    The window's `start` is in seconds from the event's time, and each mark is in seconds from that start.
    """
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
    """Return the samples as base64 of signed bytes, scaled so that the peak is 127."""
    peak = max(float(abs(samples).max()), 1e-37)
    return base64.b64encode(np.rint(127 * (samples / peak)).astype(np.int8).tobytes()).decode()
