"""Cut templates and a site's noise to a library."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from detector.arrays import F32, F64, I64, Bool
from detector.config import Config
from detector.hashing.encoder import Encoder
from detector.hashing.table import MOST_CHANNELS
from detector.library.coding import ALIGNED, calibrate, template_codes
from detector.library.event import PHASES, Event
from detector.library.library import Conditioning, Library
from detector.library.noise import noise_mads
from detector.library.storage import MOST_MOVEOUT_SAMPLES
from detector.timebase import NS
from detector.workers import Workers


class Uncut(Exception):
    """Why an event gives no template."""


@dataclass(frozen=True)
class Template:
    event: Event
    start: int
    channel: I64
    offset: I64
    waveform: F32
    scale: F32

    @classmethod
    def of(cls, event: Event, starts: I64, cut: F32, min_channels: int) -> "Template":
        """From each channel's grid index and samples, which are NaN where it has none. Raises Uncut."""
        waveforms = cut.astype(np.float64)
        waveforms -= waveforms.mean(axis=1, keepdims=True)
        norms = np.linalg.norm(waveforms, axis=1)
        channel = np.flatnonzero(norms > 1e-30)  # False for NaN, which is a gap.
        if len(channel) < min_channels:
            needed = f", and detection.min_channels is {min_channels}" if min_channels > 1 else ""
            raise Uncut(f"{len(channel)} channels cover it{needed}")
        if len(channel) > MOST_CHANNELS:
            raise Uncut(f"{len(channel)} channels cover it, and the most is {MOST_CHANNELS}")
        start = int(starts[channel].min())
        offset = starts[channel] - start
        if offset.max() > MOST_MOVEOUT_SAMPLES:
            raise Uncut(f"its picks span {offset.max()} samples, and the most is {MOST_MOVEOUT_SAMPLES}")
        unit = (waveforms[channel] / norms[channel, None]).astype(np.float32)
        return cls(event, start, channel, offset, unit, norms[channel].astype(np.float32))


def assemble(
    name: str, config: Config, templates: Sequence[Template], channels: Sequence[str], noise: F32, encoder: Encoder
) -> Library:
    """`noise` is [window, channel, sample], and the templates number their channels as it does."""
    workers, events = Workers(config.threads), [template.event for template in templates]
    used, channel = np.unique(np.concatenate([template.channel for template in templates]), return_inverse=True)
    noise = noise[:, used]
    background, background_live = encoder.encode(noise, workers)
    sizes = [len(template.channel) for template in templates]
    first_trace, owners = np.cumsum([0, *sizes]), np.repeat(np.arange(len(sizes)), sizes)
    offset = np.concatenate([template.offset for template in templates])
    waveform = np.concatenate([template.waveform for template in templates])
    code = template_codes(waveform, offset, config.hop_samples, encoder, workers)
    places = [(e.place.first, e.place.second, e.place.down) if e.place else (None,) * 3 for e in events]
    arrival, picked = _picks(templates, channels)
    return Library(
        name=name,
        conditioning=Conditioning.of(config),
        encoder=encoder.model,
        channels=[channels[number] for number in used],
        ids=[event.id for event in events],
        frame=next((event.place.frame for event in events if event.place), None),
        event_ns=np.array([event.time_ns for event in events], np.int64),
        start=np.array([template.start for template in templates], np.int64),
        first_trace=first_trace,
        place=np.array(places, np.float64),
        magnitude=np.array([event.magnitude for event in events], np.float64),
        noise_mad=noise_mads(waveform, first_trace, channel, offset, noise),
        channel=channel,
        offset=offset,
        waveform=waveform,
        scale=np.concatenate([template.scale for template in templates]),
        code=code,
        arrival=arrival,
        picked=picked,
        background=background,
        background_live=background_live,
        calibration=calibrate(code[:, ALIGNED], owners, channel, background, background_live),
    )


def _picks(templates: Sequence[Template], channels: Sequence[str]) -> tuple[F64, Bool]:
    def seconds(event: Event, channel: int, phase: str) -> float:
        at_ns = event.pick_ns(channels[channel], phase)
        return np.nan if at_ns is None else (at_ns - event.time_ns) / NS

    rows = [[seconds(t.event, channel, phase) for phase in PHASES] for t in templates for channel in t.channel.tolist()]
    return np.array(rows), ~np.isnan(rows)
