"""This module chooses the period that a report shows, and finds when each channel had data that a search could use."""

import numpy as np

from detector.core.config.schema import Config
from detector.core.datatypes.spans import Spans
from detector.core.datatypes.timebase import NS, Grid
from detector.pages.panels import Json
from detector.pages.panels.coverage import coverage, held
from detector.pages.panels.period import Period
from detector.pages.report.run import ReportedRun
from detector.waveforms.conditioning.cutting import conditioned
from detector.waveforms.files.archive import Archive, packets_of

_MEANING = "The colour is the share of the time with usable samples. Filled and dead stretches count as gaps."


def period_of(run: ReportedRun, archive: Archive | None, recorded: tuple[int, int] | None) -> Period:
    """Return the period for a report, which covers the detections and the data around them.

    `recorded` is the span in nanoseconds that a state folder has searched. That span is used if there is no archive.
    """
    times_ns = [found.time_ns for found in run.detections[:1] + run.detections[-1:]]
    if recorded and not archive:
        return Period(min([recorded[0], *times_ns]), max([recorded[1], *times_ns]))
    if not times_ns:
        return Period(archive.start_ns, archive.end_ns) if archive else Period(0, NS)
    first, last = times_ns
    margin = (last - first) // 100 or NS
    if not archive:
        return Period(first - margin, last + margin)
    near = archive.select([(first - 100 * margin, last + 100 * margin)], archive.channels)
    start = max(min([first, *(piece.start_ns for piece in near)]), first - 100 * margin)
    return Period(start, min(max([last + 1, *(piece.end_ns for piece in near)]), last + 100 * margin))


def data_coverage(channels: list[str], period: Period, config: Config, archive: Archive) -> Json | None:
    """Condition the archive's data within the period, and return the panel of when each channel had usable samples."""
    grid, spans = Grid(config.sampling_rate), {channel: list[tuple[int, int]]() for channel in channels}
    for channel, (index, samples) in conditioned(
        packets_of(archive.select([period], channels), config), config, channels
    ):
        # Each span is widened by a sample, because the files' times may lie off the grid of samples.
        if not np.isnan(samples[0]):
            spans[channel].append((grid.time_ns(index - 1), grid.time_ns(index + len(samples) + 1)))
    whole = {channel: np.array(list(Spans(spans_ns)), np.int64).reshape(-1, 2) for channel, spans_ns in spans.items()}
    return coverage({channel: held(spans_ns, period) for channel, spans_ns in whole.items()}, None, _MEANING)
