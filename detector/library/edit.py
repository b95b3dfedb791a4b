"""Libraries with templates added or removed."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from detector.arrays import U64, Bool
from detector.errors import InputError, some
from detector.library.event import Event
from detector.library.library import Library
from detector.timebase import format_time

_OF_TEMPLATES = ("event_ns", "start")
_OF_TRACES = ("offset", "waveform", "scale", "code")


def new_events(library: Library, events: Sequence[Event], catalog_name: str) -> list[Event]:
    """The events that the library lacks, so that a catalogue which has grown can be added again."""
    known = dict(zip(library.ids, library.event_ns.tolist(), strict=True))
    for event in events:
        if known.get(event.id, event.time_ns) != event.time_ns:
            raise InputError(
                f"{catalog_name}: {event.id} is at {format_time(event.time_ns)}, but {library.name} has that id at"
                f" {format_time(known[event.id])}; rename it, or remove the old one first"
            )
    return [event for event in events if event.id not in known]


def joined(old: Library, new: Library) -> Library:
    """Both must have one conditioning and one encoder. The old backgrounds and calibration stay."""
    channels = sorted({*old.channels, *new.channels})
    windows = max(len(old.background), len(new.background))
    background: U64 = np.zeros((windows, len(channels)), np.uint64)
    live: Bool = np.zeros(background.shape, np.bool_)
    numbers = []
    for part in (new, old):
        places = np.array([channels.index(name) for name in part.channels])
        live[:, places] = False
        background[: len(part.background), places] = part.background
        live[: len(part.background), places] = part.background_live
        numbers.append(places[part.channel])
    arrays: dict[str, Any] = {
        key: np.concatenate([getattr(old, key), getattr(new, key)]) for key in _OF_TEMPLATES + _OF_TRACES
    }
    return replace(
        old,
        channels=channels,
        ids=old.ids + new.ids,
        first_trace=np.concatenate([old.first_trace, new.first_trace[1:] + old.first_trace[-1]]),
        channel=np.concatenate(numbers[::-1]),
        background=background,
        background_live=live,
        **arrays,
    )


def without(library: Library, ids: Sequence[str]) -> Library:
    """Channels that no template uses any more go too, so that a daemon does not wait for them."""
    gone = set(ids)
    if unknown := sorted(gone - set(library.ids)):
        raise InputError(f"{library.name}: has no template named {some(unknown)}")
    kept = np.array([name not in gone for name in library.ids])
    if not kept.any():
        raise InputError(f"{library.name}: a library needs at least one template")
    traces = kept[library.template_of_trace]
    used, channel = np.unique(library.channel[traces], return_inverse=True)
    return replace(
        library,
        channels=[library.channels[number] for number in used],
        ids=[name for name in library.ids if name not in gone],
        first_trace=np.concatenate([[0], np.cumsum(np.diff(library.first_trace)[kept])]),
        channel=channel,
        background=library.background[:, used],
        background_live=library.background_live[:, used],
        **{key: getattr(library, key)[kept] for key in _OF_TEMPLATES},
        **{key: getattr(library, key)[traces] for key in _OF_TRACES},
    )
