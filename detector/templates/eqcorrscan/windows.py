"""Which phase each of a Tribe's traces was cut at. The archive does not say, but the event's picks do."""

from collections import defaultdict
from collections.abc import Sequence
from dataclasses import replace

from detector.catalog.event import PHASES
from detector.catalog.station_names import matched_to
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid, to_ns
from detector.templates.arrivals import arrivals_of
from detector.templates.eqcorrscan.tribe import Member
from detector.templates.windows import NO_PHASE, Windows

# Of a window's length. An event keeps one pick of a station and phase, and a trace may be cut at its channel's own.
_PICK_REACH = 0.25


def matched_members(members: Sequence[Member], name: str) -> list[Member]:
    """With their picks under the traces' station codes."""
    channels = {trace.channel for member in members for trace in member.traces}
    events = matched_to([member.event for member in members], channels, name)
    return [replace(member, event=event) for member, event in zip(members, events, strict=True)]


def windows_of(member: Member, channels: Sequence[str], *, phased: bool) -> tuple[Windows, list[Packet]]:
    """Its windows, and the trace of each. Unless they are `phased`, a channel keeps only its first."""
    by_channel: dict[str, list[Packet]] = defaultdict(list)
    for trace in member.traces:
        by_channel[trace.channel].append(trace)
    traces = {
        (channels.index(channel), phase): trace
        for channel, own in by_channel.items()
        for phase, trace in (_by_phase(member, own) if phased else {NO_PHASE: own[0]}).items()
    }
    grid = Grid(member.processing.rate)
    places = [(*slot, grid.index(trace.start_ns)) for slot, trace in traces.items()]
    return Windows.of(places, next(arrivals_of([member.event], channels))), [traces[slot] for slot in sorted(traces)]


def _by_phase(member: Member, traces: list[Packet]) -> dict[int, Packet]:
    """Of one channel's traces, in time order. Two that no pick explains are taken for P and S."""
    picks = [(member.event.pick_ns(traces[0].channel, name), phase) for phase, name in enumerate(PHASES)]
    named: dict[int, Packet] = {}
    for trace in traces:
        cut_ns, reach_ns = trace.start_ns + to_ns(member.prepick), _PICK_REACH * (trace.end_ns - trace.start_ns)
        near = [(abs(at - cut_ns), phase) for at, phase in picks if at is not None and abs(at - cut_ns) <= reach_ns]
        named.setdefault(min(near)[1] if near else NO_PHASE, trace)
    return dict(enumerate(traces[:2])) if len(traces) > 1 and set(named) == {NO_PHASE} else named
