"""A catalogue and its waveforms to a library."""

import logging
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from detector.arrays import F32, I64, U64, Bool
from detector.config import WINDOW_SAMPLES, Config
from detector.errors import InputError, some
from detector.hashing.encoder import Encoder
from detector.hashing.table import MOST_CHANNELS
from detector.library.coding import ALIGNED, calibrate, template_codes
from detector.library.cutter import UNWANTED, Cutter
from detector.library.event import Event
from detector.library.library import Conditioning, Library
from detector.library.storage import MOST_MOVEOUT_SAMPLES
from detector.sources.archive import Archive
from detector.timebase import format_time
from detector.workers import Workers

log = logging.getLogger(__name__)

_BACKGROUND_WINDOWS = 512


@dataclass(frozen=True)
class _Template:
    event: Event
    start: int
    channel: I64
    offset: I64
    waveform: F32
    scale: F32


class _Uncut(Exception):
    """Why an event gives no template."""


def build_library(
    config: Config,
    events: Sequence[Event],
    catalog_name: str,
    archive: Archive,
    encoder: Encoder,
    on_cut: Callable[[int], object] = lambda events: None,
) -> Library:
    """Events that cannot be cut are left out with a warning. If that is all of them, it is an InputError."""
    cutter, workers, hop = Cutter(archive, config), Workers(config.threads), config.hop_samples
    starts = cutter.template_starts(events)
    made: dict[int, _Template] = {}
    uncut: dict[int, str] = {}
    for rows, cuts in cutter.cut(starts, 0, config.template_samples):
        for row, cut in zip(rows.tolist(), cuts, strict=True):
            try:
                made[row] = _template(events[row], starts[row], cut, config)
            except _Uncut as reason:
                uncut[row] = str(reason)
        on_cut(len(rows))
    if not made:
        raise InputError(_nothing_cut(events, catalog_name, archive, cutter.channels, uncut[0]))
    for row, cause in sorted(uncut.items()):
        log.warning("%s: left out %s at %s: %s", catalog_name, events[row].id, format_time(events[row].time_ns), cause)

    templates = [made[row] for row in sorted(made)]
    used, channel = np.unique(np.concatenate([template.channel for template in templates]), return_inverse=True)
    background, background_live = _background(cutter, encoder, workers)
    background, background_live = background[:, used], background_live[:, used]
    sizes = [len(template.channel) for template in templates]
    offset = np.concatenate([template.offset for template in templates])
    waveform = np.concatenate([template.waveform for template in templates])
    code = template_codes(waveform, offset, hop, encoder, workers)
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return Library(
        name=f"the library of {catalog_name}",
        conditioning=Conditioning.of(config),
        encoder=encoder.model,
        channels=[cutter.channels[number] for number in used],
        ids=[template.event.id for template in templates],
        event_ns=np.array([template.event.time_ns for template in templates], np.int64),
        start=np.array([template.start for template in templates], np.int64),
        first_trace=np.cumsum([0, *sizes]),
        channel=channel,
        offset=offset,
        waveform=waveform,
        scale=np.concatenate([template.scale for template in templates]),
        code=code,
        background=background,
        background_live=background_live,
        calibration=calibrate(code[:, ALIGNED], owners, channel, background, background_live),
    )


def _template(event: Event, starts: I64, cut: F32, config: Config) -> _Template:
    waveforms = cut.astype(np.float64)
    waveforms -= waveforms.mean(axis=1, keepdims=True)
    norms = np.linalg.norm(waveforms, axis=1)
    channel = np.flatnonzero(norms > 1e-30)  # False for NaN, which is a gap.
    if (starts == UNWANTED).all():
        stations = sorted(".".join(station).lstrip(".") for station in event.picks_ns)
        raise _Uncut(f"the data has none of its picked stations ({some(stations)})")
    if len(channel) < config.detection.min_channels:
        raise _Uncut(f"{len(channel)} channels cover it, and detection.min_channels is {config.detection.min_channels}")
    if len(channel) > MOST_CHANNELS:
        raise _Uncut(f"{len(channel)} channels cover it, and the most is {MOST_CHANNELS}")
    start = int(starts[channel].min())
    offset = starts[channel] - start
    if offset.max() > MOST_MOVEOUT_SAMPLES:
        raise _Uncut(f"its picks span {offset.max()} samples, and the most is {MOST_MOVEOUT_SAMPLES}")
    unit = (waveforms[channel] / norms[channel, None]).astype(np.float32)
    return _Template(event, start, channel, offset, unit, norms[channel].astype(np.float32))


def _background(cutter: Cutter, encoder: Encoder, workers: Workers) -> tuple[U64, Bool]:
    starts = cutter.spread_starts(_BACKGROUND_WINDOWS, WINDOW_SAMPLES)
    codes, live = np.empty(starts.shape, np.uint64), np.empty(starts.shape, np.bool_)
    for rows, cuts in cutter.cut(starts, 0, WINDOW_SAMPLES):
        codes[rows], live[rows] = encoder.encode(cuts, workers)
    return codes, live


def _nothing_cut(events: Sequence[Event], catalog_name: str, archive: Archive, channels: list[str], first: str) -> str:
    times = [event.time_ns for event in events]
    return (
        f"{catalog_name}: the data does not cover any of its {len(events)} events; for {events[0].id}, {first}\n"
        f"  events: {format_time(min(times))} to {format_time(max(times))}\n"
        f"  data:   {archive.describe_span()}, {len(channels)} channels ({some(channels, 4)})"
    )
