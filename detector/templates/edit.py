"""This module makes changed copies of a library, with templates or channels added or removed."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import compress
from typing import Any

import numpy as np

from detector.catalog.event import Event
from detector.core.compute.workers import Workers
from detector.core.config.channels import is_chosen
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import U64, Bool
from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError, some
from detector.hashing.encoder import Encoder
from detector.templates.coding import template_codes
from detector.templates.library import Library
from detector.templates.samples import TemplateSamples

_OF_TEMPLATES = ("event_ns", "start", "place", "magnitude", "noise_mad", "repeat_distances")
_OF_TRACES = ("phase", "offset", "scale", "snr", "code", "arrival", "picked")


def new_events(library: Library, events: Sequence[Event], catalog_name: str) -> list[Event]:
    """Return the events that the library lacks, so that a catalogue which has grown can be added again.

    Raise InputError if the library has an event's id at another time.
    """
    known = dict(zip(library.ids, library.event_ns.tolist(), strict=True))
    for event in events:
        if known.get(event.id, event.time_ns) != event.time_ns:
            raise InputError(
                f"{catalog_name}: {event.id} is at {format_time(event.time_ns)}, but {library.name} has that id at"
                f" {format_time(known[event.id])}; rename it, or remove the old one first"
            )
    # An event is also recognised by its time, because the way of taking ids from a catalogue may have changed since.
    others = set(known.values()) - {event.time_ns for event in events if event.id in known}
    return [event for event in events if event.id not in known and event.time_ns not in others]


def joined(old: Library, *new: Library) -> Library:
    """Return one library with the templates of all these libraries, which must share a conditioning and an encoder.

    The result keeps the calibration of `old`, and each channel's background from the first library that has the
    channel.
    """
    parts, frame = (old, *new), old.frame or next((part.frame for part in new if part.frame), None)
    if other := next((part.frame for part in new if part.frame not in (None, frame)), None):
        raise InputError(f"{old.name}: its coordinates are {frame}, and those of the new events {other}")
    channels = sorted({name for part in parts for name in part.channels})
    background: U64 = np.zeros((max(len(part.background) for part in parts), len(channels)), np.uint64)
    live: Bool = np.zeros(background.shape, np.bool_)
    numbers, number_of = [], {name: number for number, name in enumerate(channels)}
    for part in parts[::-1]:
        places = np.array([number_of[name] for name in part.channels])
        live[:, places] = False
        background[: len(part.background), places] = part.background
        live[: len(part.background), places] = part.background_live
        numbers.append(places[part.channel])
    arrays: dict[str, Any] = {
        key: np.concatenate([getattr(part, key) for part in parts]) for key in _OF_TEMPLATES + _OF_TRACES
    }
    return replace(
        old,
        channels=channels,
        ids=[name for part in parts for name in part.ids],
        magnitude_types=[kind for part in parts for kind in part.magnitude_types],
        frame=frame,
        first_trace=np.cumsum(np.concatenate([[0], *(np.diff(part.first_trace) for part in parts)])),
        channel=np.concatenate(numbers[::-1]),
        waveform=TemplateSamples.joined([part.waveform for part in parts]),
        background=background,
        background_live=live,
        **arrays,
    )


def recoded(library: Library, encoder: Encoder, workers: Workers) -> Library:
    """Return the library with its templates' codes computed by another encoder.

    A library does not keep the noise's waveforms, so the noise's codes, and the Hamming distances of the templates'
    synthetic repeats, become unknown.
    """
    return replace(
        library,
        encoder=encoder.model,
        code=template_codes(library.waveform, library.offset, library.conditioning.hop_samples, encoder, workers),
        repeat_distances=np.full_like(library.repeat_distances, np.nan),
        background_live=np.zeros_like(library.background_live),
    )


def without(library: Library, ids: Sequence[str]) -> Library:
    """Return the library without the templates of these ids. Raise InputError for an unknown id, or if none is left.

    Channels that no template uses any more are removed too, so that a daemon does not wait for them.
    """
    gone = set(ids)
    if unknown := sorted(gone - set(library.ids)):
        raise InputError(f"{library.name}: has no template named {some(unknown)}")
    kept = np.array([name not in gone for name in library.ids])
    if not kept.any():
        raise InputError(f"{library.name}: a library needs at least one template")
    return only_traces(library, kept[library.template_of_trace])


def fitted(library: Library, config: Config) -> Library:
    """Return the library with only the channels that the configuration chooses.

    Raise InputError if the library and the configuration do not fit each other.
    """
    chosen = np.array([is_chosen(name, config.channels) for name in library.channels])
    if not chosen.any():
        cause = f"channels.include and channels.exclude leave none of its channels: {some(library.channels)}"
        raise InputError(f"{library.name}: {cause}")
    library = library if chosen.all() else only_traces(library, chosen[library.channel])
    library.check_fits(config)
    return library


def only_traces(library: Library, traces: Bool) -> Library:
    """Return the library with only the traces that are marked True, and the templates and channels that keep a trace.

    A template that loses traces has its MAD scaled to the number that is left, and the Hamming distances of its
    synthetic repeats become unknown.
    """
    sizes = np.bincount(library.template_of_trace[traces], minlength=len(library.ids))
    used, channel = np.unique(library.channel[traces], return_inverse=True)
    kept = sizes > 0
    arrays: dict[str, Any] = {key: getattr(library, key)[kept] for key in _OF_TEMPLATES}
    arrays["noise_mad"] = arrays["noise_mad"] * np.sqrt(np.diff(library.first_trace)[kept] / sizes[kept])
    arrays["repeat_distances"][sizes[kept] < np.diff(library.first_trace)[kept]] = np.nan
    return replace(
        library,
        channels=[library.channels[number] for number in used],
        ids=list(compress(library.ids, kept)),
        magnitude_types=list(compress(library.magnitude_types, kept)),
        first_trace=np.concatenate([[0], np.cumsum(sizes[kept])]),
        channel=channel,
        waveform=library.waveform.only(traces),
        background=library.background[:, used],
        background_live=library.background_live[:, used],
        **arrays,
        **{key: getattr(library, key)[traces] for key in _OF_TRACES},
    )
