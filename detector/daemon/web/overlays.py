"""This module prepares the live page's plots of detected waveforms over the waveforms of their templates."""

from collections.abc import Iterator, Sequence

import numpy as np
import pymseed

from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid, format_time
from detector.daemon.state.segment import cut
from detector.daemon.state.spool import Spool
from detector.pages.panels import Json
from detector.pages.panels.waveforms import MOST_WINDOWS, packed, sampling, template_window, window_name
from detector.search.search import Search
from detector.waveforms.conditioning.conditioner import warm_up_ns
from detector.waveforms.conditioning.cutting import cut_windows
from detector.waveforms.files.mseed import Record, records_in, seed_id


def detection_overlay(found: Detection, search: Search | None, spool: Spool) -> Json:
    """Return the plot data of a detection's best-correlating windows, in the order of the windows' starts."""
    if not search or (template := _template_of(found, search)) is None:
        return {"windows": [], "lacks": "template"}
    ranked = _ranked(found, search, template)
    windows = _windows(found, search, template, ranked[:MOST_WINDOWS], spool)
    return _overlay(sorted(windows, key=lambda window: (window["start"], window["name"])), search) | {"of": len(ranked)}


def family_overlay(members: Sequence[Detection], search: Search | None, spool: Spool) -> Json:
    """Return the plot data of one window of each detection, on the channel with the highest sum of correlations.

    A detection that lacks that channel is left out.
    """
    known = [(found, n) for found in members if search and (n := _template_of(found, search)) is not None]
    if not search or not known:
        return {"windows": [], "lacks": "template"}
    ranked, sums = [_ranked(found, search, template) for found, template in known], dict[str, float]()
    for _, name, ncc in (window for own in ranked for window in own):
        sums[name] = sums.get(name, 0) + (ncc or 0)
    best = max(sums, key=sums.__getitem__, default="")
    windows = [
        window | {"name": format_time(found.time_ns), "start": None}
        for (found, template), own in zip(known, ranked, strict=True)
        for window in _windows(found, search, template, [one for one in own if one[1] == best], spool)
    ]
    return _overlay(windows, search) | {"channel": best}


# Each item holds a trace's index in the library, the trace's name, and the detection's ncc on that trace.
_Ranked = list[tuple[int, str, float | None]]


def _template_of(found: Detection, search: Search) -> int | None:
    """Return the library index of the detection's template.

    The result is None if the template was removed, or if a template of another event now has the same name.
    """
    try:
        template = search.library.ids.index(found.template)
    except ValueError:
        return None
    return template if found.template_time_ns in (None, int(search.library.event_ns[template])) else None


def _ranked(found: Detection, search: Search, template: int) -> _Ranked:
    """Return the template's windows that had data in this detection, from the highest correlation down."""
    library, nccs = search.library, {window_name(trace.channel, trace.phase): trace.ncc for trace in found.traces}
    own = library.traces(template)
    names = {trace: window_name(*library.window_of(trace)) for trace in range(own.start, own.stop)}
    live = [(trace, name, nccs.get(name)) for trace, name in names.items() if name in nccs or not nccs]
    return sorted(live, key=lambda window: -(window[2] or 0))


def _windows(found: Detection, search: Search, template: int, chosen: _Ranked, spool: Spool) -> list[Json]:
    library, config = search.library, search.config
    shift = Grid(config.sampling_rate).index(found.time_ns - int(library.event_ns[template]))
    start = int(library.start[template]) + shift
    places = [(library.window_of(trace)[0], start + int(library.offset[trace])) for trace, _, _ in chosen]
    return [
        template_window(library, template, trace, 1) | {"ncc": ncc, "own": None if own is None else packed(own)}
        for (trace, _, ncc), own in zip(chosen, spooled_windows(spool, config, places) if places else [], strict=True)
    ]


def _overlay(windows: list[Json], search: Search) -> Json:
    lacks = None if all(window["own"] for window in windows) else "data"
    return {"windows": windows, "sampling": sampling(search.config, 1), "lacks": lacks if windows else "template"}


def spooled_windows(spool: Spool, config: Config, windows: Sequence[tuple[str, int]]) -> list[F32 | None]:
    """Return the conditioned samples of each window, or None for a window that the files do not hold in full.

    A window is given as a channel and the index of its first sample on the time grid, and is as long as a template.
    """
    grid, length, margin_ns = Grid(config.sampling_rate), config.template_samples, warm_up_ns(config)
    starts = [start for _, start in windows]
    span = grid.time_ns(min(starts)) - margin_ns, grid.time_ns(max(starts) + length) + margin_ns
    packets = sorted(_packets(spool, {channel for channel, _ in windows}, *span), key=lambda packet: packet.start_ns)
    cuts = cut_windows((cut(packet, *span) for packet in packets), config, windows, length)
    return [samples if np.isfinite(samples).all() else None for samples in cuts]


def _packets(spool: Spool, channels: set[str], start_ns: int, end_ns: int) -> Iterator[Packet]:
    """Yield the channels' packets of this time from the spool's files, skipping any file that has been deleted.

    libmseed picks the records, and does so without holding Python's interpreter lock.
    """
    start, end = (format_time(time_ns) for time_ns in (start_ns, end_ns))
    for path, size_bytes in spool.files(start_ns, end_ns):
        try:
            with path.open("rb") as file:
                content = file.read(size_bytes)  # Any later bytes may be half written.
            with pymseed.MS3TraceList.from_buffer(content, unpack_data=True, starttime=start, endtime=end) as traces:
                packets = [
                    Packet(seed_id(trace.sourceid), part.starttime, part.samprate, np.array(part.np_datasamples))
                    for trace in traces
                    for part in trace
                ]
        except OSError:
            continue
        except (pymseed.PymseedError, ValueError):  # A damaged file is read record by record.
            packets = [one.packet for one in records_in(content, strict=True) if isinstance(one, Record) and one.packet]
        yield from (packet for packet in packets if packet.channel in channels)
