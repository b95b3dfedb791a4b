"""This module reads filtered waveforms from the spool's files, for threads that must not use the spool's memory."""

from collections.abc import Iterator, Sequence

import numpy as np
import pymseed

from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import Grid, format_time
from detector.daemon.state.segment import cut
from detector.daemon.state.spool import Spool
from detector.waveforms.conditioning.conditioner import warm_up_ns
from detector.waveforms.conditioning.cutting import cut_windows
from detector.waveforms.files.mseed import Record, records_in, seed_id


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
