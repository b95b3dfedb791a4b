"""A catalogue and its waveforms to a library."""

import logging
from collections.abc import Callable, Sequence

from detector.config import WINDOW_SAMPLES, Config
from detector.errors import InputError, some
from detector.hashing.encoder import Encoder
from detector.library.assemble import Template, Uncut, assemble
from detector.library.cutter import UNWANTED, Cutter
from detector.library.event import Event
from detector.library.library import Library
from detector.sources.archive import Archive
from detector.timebase import format_time

log = logging.getLogger(__name__)

BACKGROUND_WINDOWS = 512


class NothingCut(InputError):
    """The data covers none of the events."""


def build_library(
    config: Config,
    events: Sequence[Event],
    catalog_name: str,
    archive: Archive,
    encoder: Encoder,
    on_cut: Callable[[int], object] = lambda events: None,
) -> Library:
    """Events that cannot be cut are left out with a warning. If that is all of them, it raises NothingCut."""
    cutter = Cutter(archive, config)
    starts = cutter.template_starts(events)
    made: dict[int, Template] = {}
    uncut: dict[int, str] = {}
    for rows, cuts in cutter.cut(starts, 0, config.template_samples):
        for row, cut in zip(rows.tolist(), cuts, strict=True):
            try:
                if (starts[row] == UNWANTED).all():
                    stations = sorted(".".join(station).lstrip(".") for station in events[row].picks_ns)
                    raise Uncut(f"the data has none of its picked stations ({some(stations)})")
                made[row] = Template.of(events[row], starts[row], cut, config.detection.min_channels)
            except Uncut as reason:
                uncut[row] = str(reason)
        on_cut(len(rows))
    if not made:
        raise NothingCut(_nothing_cut(events, catalog_name, archive, cutter.channels, uncut[0]))
    for row, cause in sorted(uncut.items()):
        log.warning("%s: left out %s at %s: %s", catalog_name, events[row].id, format_time(events[row].time_ns), cause)
    noise = cutter.cut_all(cutter.spread_starts(BACKGROUND_WINDOWS, WINDOW_SAMPLES), 0, WINDOW_SAMPLES)
    templates = [made[row] for row in sorted(made)]
    return assemble(f"the library of {catalog_name}", config, templates, cutter.channels, noise, encoder)


def _nothing_cut(events: Sequence[Event], catalog_name: str, archive: Archive, channels: list[str], first: str) -> str:
    times = [event.time_ns for event in events]
    return (
        f"{catalog_name}: the data does not cover any of its {len(events)} events; for {events[0].id}, {first}\n"
        f"  events: {format_time(min(times))} to {format_time(max(times))}\n"
        f"  data:   {archive.describe_span()}, {len(channels)} channels ({some(channels, 4)})"
    )
