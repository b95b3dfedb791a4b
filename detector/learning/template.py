"""A family's stack as a library of one template."""

import numpy as np

from detector.catalog.event import Event
from detector.core.config.channels import station_numbers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32
from detector.hashing.encoder import Encoder
from detector.learning.family import Family
from detector.templates.assemble import Template, Uncut, assemble
from detector.templates.library import Library
from detector.templates.triggers import event_at, lead_of
from detector.templates.windows import NO_PHASE, Windows

PREFIX = "learnt-"
NOISE_SAMPLES = 2**16
_NOISE_STRIDE = 256


def template_of(family: Family, channels: list[str], noise: F32, config: Config, encoder: Encoder) -> Library | None:
    """None if it could never detect anything. `noise` is [channel, sample]."""
    clearest, count, rules = family.clearest, len(channels), config.detection
    event = event_at(clearest.start + lead_of(config), config)
    places = np.arange(count), np.full(count, NO_PHASE, np.int8), np.full(count, clearest.start)
    windows = Windows(*places, np.full((count, 2), np.nan), np.zeros((count, 2), np.bool_))
    before = clearest.samples(-config.template_samples, 0).astype(np.float64).std(axis=1)
    try:
        template = Template.of(
            Event(PREFIX + event.id, event.time_ns),
            windows,
            family.stack.astype(np.float32),
            rules.min_channels,
            np.where(before > 0, before, np.nan),
            config.template.min_snr or 0,
        )
    except Uncut:
        return None
    if len(set(station_numbers(channels[number] for number in template.windows.channel))) < rules.min_stations:
        return None
    background = np.lib.stride_tricks.sliding_window_view(noise, WINDOW_SAMPLES, axis=1)[:, ::_NOISE_STRIDE]
    parts = np.array_split(background.swapaxes(0, 1), count // 16 + 1)
    library = assemble(template.event.id, config, [template], channels, parts, encoder)
    return library if np.isfinite(library.thresholds(rules)).all() else None
