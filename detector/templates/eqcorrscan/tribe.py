"""This module reads EQcorrscan's Tribe and Party archives, and works out at which phase each trace was cut.

An archive is read in memory, and nothing in it is ever written to disk. The archive does not name a trace's phase, but
the event's picks show it.
"""

import logging
import re
import tarfile
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import NamedTuple

from detector.catalog.event import PHASES, Event
from detector.catalog.events.obspy_formats import as_event, xml_catalog
from detector.catalog.station_names import matched_to
from detector.catalog.tables.table import MOST_BYTES
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid, to_ns
from detector.core.io.errors import InputError
from detector.core.io.files import decode_text, open_input, read_bytes
from detector.templates.arrivals import arrivals_of
from detector.templates.eqcorrscan.party import DETECTIONS, READ_BYTES, PartySettings, read_party_settings
from detector.templates.windows import NO_PHASE, Windows
from detector.waveforms.files import mseed

log = logging.getLogger(__name__)

_MOST_MEMBERS, _MOST_UNPACKED_BYTES = 500_000, 2**32
_PARAMETERS, _CATALOGUE = "template_parameters.csv", "tribe_cat.xml"
# A trace belongs to a pick within this share of a window's length. The tolerance is needed because an event keeps one
# pick for each station and phase, while EQcorrscan may have cut the trace at another pick on that very channel.
_PICK_REACH = 0.25


class Processing(NamedTuple):
    """Processing holds how EQcorrscan prepared a template: the rate and filter corners in Hz, and the order."""

    rate: float
    lowcut: float | None
    highcut: float | None
    order: int


@dataclass(frozen=True)
class TribeTemplate:
    """A TribeTemplate is one template as EQcorrscan stored it."""

    event: Event
    processing: Processing
    prepick: float  # The traces start this many seconds ahead of their picks.
    traces: list[Packet]  # The traces are filtered at zero phase. Their start times give the moveout.
    search: PartySettings | None = None  # This is what a Party's detections with this template say.


def read_tribe(path: Path) -> list[TribeTemplate]:
    """Return the templates of a Tribe or a Party. Raise InputError if the archive is damaged or holds none.

    A template that has no event is timed by its earliest trace's start plus the prepick.
    """
    files = dict(_files(path))
    if _PARAMETERS not in files:
        raise InputError(f"{path}: not an EQcorrscan Tribe: it has no {_PARAMETERS}")
    events = _events(path / _CATALOGUE, files[_CATALOGUE]) if _CATALOGUE in files else {}
    members: dict[str, TribeTemplate] = {}
    for number, line in enumerate(decode_text(files[_PARAMETERS], path / _PARAMETERS).splitlines(), 1):
        if not line.strip():
            continue
        values = {key.strip(): value.strip() for key, _, value in (pair.partition(":") for pair in line.split(","))}
        try:
            name, prepick = values["name"], _number(values["prepick"]) or 0.0
            lowcut, highcut, rate, order = (
                _number(values[key]) for key in ("lowcut", "highcut", "samp_rate", "filt_order")
            )
            if not rate or not 0 <= (lowcut or 0) < (highcut or rate / 2) <= rate / 2 or not 0 <= (order or 0) <= 16:
                raise ValueError("its rate and its filter do not fit each other")
            if name in members or not name.isprintable():
                raise ValueError(f"the name {name!r} is taken already, or is no text")
        except (KeyError, ValueError) as error:
            cause = f"{error} is missing" if isinstance(error, KeyError) else error
            raise InputError(f"{path / _PARAMETERS}: line {number}: {cause}") from None
        if traces := _traces(path / f"{name}.ms", files.get(f"{name}.ms")):
            fallback = Event(name, min(trace.start_ns for trace in traces) + to_ns(prepick))
            processing = Processing(rate, lowcut, highcut, int(order or 4))
            search = read_party_settings(path / f"{name}{DETECTIONS}", files.get(f"{name}{DETECTIONS}", b""))
            members[name] = TribeTemplate(
                replace(events.get(name, fallback), id=name), processing, prepick, traces, search
            )
    if not members:
        raise InputError(f"{path}: holds no template")
    return list(members.values())


def _number(text: str) -> float | None:
    if text == "None":
        return None
    if not abs(value := float(text)) < 1e10:
        raise ValueError(f"{text} is out of range")
    return value


def _files(path: Path) -> Iterator[tuple[str, bytes]]:
    """Yield the name and content of each needed file in the archive, or in the folder of an unpacked Tribe.

    Files are known by their names alone, wherever in the archive they claim to be.
    """

    def wanted(name: str) -> bool:
        return name in (_PARAMETERS, _CATALOGUE) or name.endswith((".ms", DETECTIONS))

    def kept(name: str, content: bytes) -> tuple[str, bytes]:
        return name, content[:READ_BYTES] if name.endswith(DETECTIONS) else content

    if path.is_dir():
        yield from (kept(file.name, read_bytes(file, MOST_BYTES)) for file in path.iterdir() if wanted(file.name))
        return
    total = 0
    try:
        with open_input(path) as file, tarfile.open(fileobj=file, mode="r|*") as archive:
            for number, member in enumerate(archive):
                name, total = PurePosixPath(member.name).name, total + member.size
                if number >= _MOST_MEMBERS or total > _MOST_UNPACKED_BYTES or member.size > MOST_BYTES:
                    limits = (
                        f"{_MOST_MEMBERS} files, {MOST_BYTES >> 20} MiB in one or {_MOST_UNPACKED_BYTES >> 20} in all"
                    )
                    raise InputError(f"{path}: at {name!r:.80}, it passes the limit of {limits}")
                if member.isreg() and wanted(name) and (content := archive.extractfile(member)):
                    yield kept(name, content.read())
    except (tarfile.TarError, EOFError, OSError) as error:
        raise InputError(f"{path}: not an EQcorrscan Tribe, or a damaged one: {error}") from None


def _events(path: Path, content: bytes) -> dict[str, Event]:
    """Return the events of the Tribe's catalogue, by the names of their templates."""
    events = {}
    for event in xml_catalog(path, decode_text(content, path)):
        for comment in event.comments:
            if named := re.fullmatch(r"eqcorrscan_template_(.+)", comment.text or ""):
                try:
                    events[named[1]] = as_event(event, has_ids=True)
                except ValueError as error:
                    log.warning("%s: %s gets no origin, because %s", path, named[1], error)
    return events


def _traces(path: Path, content: bytes | None) -> list[Packet]:
    """Decode a template's miniSEED into traces in time order, or warn and return none if that fails.

    A pick that is listed twice gives one window twice, and that window is kept once.
    """
    try:
        if content is None:
            raise ValueError("the archive lacks it")
        stretches = mseed.decode_records(content)
    except ValueError as error:
        log.warning("%s: left out: %s", path, error)
        return []
    # An S window that starts just where its channel's P window ends is read as one stretch with it.
    size = min((len(stretch.samples) for stretch in stretches), default=0)
    size = size if sum(len(stretch.samples) <= size + 1 for stretch in stretches) > len(stretches) / 2 else 0
    traces = [
        trace
        for whole in stretches
        for trace in ((whole.part(0, size), whole.part(size, 2 * size)) if len(whole.samples) == 2 * size else (whole,))
    ]
    return sorted({(trace.channel, trace.start_ns): trace for trace in traces}.values(), key=lambda t: t.start_ns)


def matched_members(members: Sequence[TribeTemplate], name: str) -> list[TribeTemplate]:
    """Return the templates with their picks renamed to the station codes that the traces use."""
    channels = {trace.channel for member in members for trace in member.traces}
    events = matched_to([member.event for member in members], channels, name)
    return [replace(member, event=event) for member, event in zip(members, events, strict=True)]


def windows_of(member: TribeTemplate, channels: Sequence[str], *, phased: bool) -> tuple[Windows, list[Packet]]:
    """Return a template's windows, and the trace of each window.

    With `phased`, a channel can have a window for each phase. Otherwise only the channel's first trace is kept.
    """
    by_channel: dict[str, list[Packet]] = defaultdict(list)
    for trace in member.traces:
        by_channel[trace.channel].append(trace)
    traces = {
        (channels.index(channel), phase): trace
        for channel, channel_traces in by_channel.items()
        for phase, trace in (_by_phase(member, channel_traces) if phased else {NO_PHASE: channel_traces[0]}).items()
    }
    grid = Grid(member.processing.rate)
    places = [(*slot, grid.index(trace.start_ns)) for slot, trace in traces.items()]
    return Windows.of(places, next(arrivals_of([member.event], channels))), [traces[slot] for slot in sorted(traces)]


def _by_phase(member: TribeTemplate, traces: list[Packet]) -> dict[int, Packet]:
    """Return one channel's traces, given in time order, by the index of the phase whose pick lies nearest.

    A trace that no pick explains gets NO_PHASE. If no pick explains any of several traces, the first two are P and S.
    """
    picks = [(member.event.pick_ns(traces[0].channel, name), phase) for phase, name in enumerate(PHASES)]
    named: dict[int, Packet] = {}
    for trace in traces:
        cut_ns, reach_ns = trace.start_ns + to_ns(member.prepick), _PICK_REACH * (trace.end_ns - trace.start_ns)
        near = [(abs(at - cut_ns), phase) for at, phase in picks if at is not None and abs(at - cut_ns) <= reach_ns]
        named.setdefault(min(near)[1] if near else NO_PHASE, trace)
    return dict(enumerate(traces[:2])) if len(traces) > 1 and set(named) == {NO_PHASE} else named
