"""This module checks that the channels of recorded or live data suit the configuration and the library."""

import math
from collections.abc import Collection, Iterator

import numpy as np

from detector.analysis.input_checks.finding import Finding
from detector.core.config.channels import flipped_since_ns, station_numbers
from detector.core.config.schema import Config
from detector.core.io.errors import counted, some
from detector.templates.library import Library
from detector.templates.windows import component_of
from detector.waveforms.conditioning.conditioner import StreamCounts, usable_rate
from detector.waveforms.conditioning.cutting import conditioned
from detector.waveforms.files.archive import Archive, packets_of
from detector.waveforms.files.piece import held_spans

_SAMPLED_PIECES = 16  # This many pieces of data are read from each channel.


def check_data(config: Config, archive: Archive, library: Library | None) -> Iterator[Finding]:
    """Yield findings on the archive's sampling rates, gaps, dead channels and unusable samples.

    All headers are read, but samples are read in only a few places of each channel.
    """
    files = f"{counted(len(archive.files), 'file')}, " if archive.files else ""  # A Stream in memory has no files.
    yield Finding("ok", f"data: {files}{counted(len(archive.channels), 'channel')}, {archive.describe_span()}")
    yield from check_rates("data", archive.rates, config, library)
    if (phases := config.template.phases) and not library:
        named = set("".join(phases.values()))
        # Only a component that stands in for a named one is likely to be an oversight.
        if named & set("NE") and (
            unnamed := [name for name in archive.channels if component_of(name) in {"1", "2"} - named]
        ):
            yield Finding(
                "warning", f"data: template.phases gives no window to {some(unnamed)}; add the components 1 and 2"
            )
    wanted = library.channels if library else archive.channels
    for channel in sorted({name for name, rate in archive.rates if name in wanted and usable_rate(rate, config)}):
        pieces, counts = archive.select([(archive.start_ns, archive.end_ns)], [channel]), StreamCounts()
        if (share := held_spans(pieces).total_ns / max(1, archive.held_ns)) < 0.9:
            yield Finding("warning", f"data: {channel} covers {share:.0%} of the time that has any data")
        stretches = conditioned(
            packets_of(pieces[:: -(-len(pieces) // _SAMPLED_PIECES)], config), config, [channel], {channel: counts}
        )
        if not sum(int(np.count_nonzero(np.nan_to_num(samples))) for _, (_, samples) in stretches):
            yield Finding("warning", f"data: {channel} is dead wherever it was looked at")
        elif odd := [
            f"{counted(n, 'sample')} ({reason})"
            for reason, n in counts.dropped_samples.items()
            if n > 2 * (reason == "overlap")
        ]:
            yield Finding("warning", f"data: in a sample of {channel}, these would be left out: {', '.join(odd)}")


def check_rates(
    what: str, rates: Collection[tuple[str, float]], config: Config, library: Library | None
) -> Iterator[Finding]:
    """Yield findings on whether the channels have usable sampling rates, and are enough for a detection.

    `rates` holds pairs of a channel and its rate in Hz. `what` begins each message, and is "data" or "source".
    """
    there = sorted({channel for channel, _ in rates})
    wanted = sorted((channel, rate) for channel, rate in rates if not library or channel in library.channels)
    usable = {channel for channel, rate in wanted if usable_rate(rate, config)}
    if bad := [f"{channel} ({rate:g} Hz)" for channel, rate in wanted if not usable_rate(rate, config)]:
        yield Finding("warning", f"{what}: the rate does not suit the band and sampling_rate: {some(bad)}")
    if short := [f"{name} ({rate:g} Hz)" for name, rate in wanted if name in usable and rate < 2 * config.band[1]]:
        yield Finding("warning", f"{what}: these hold only a part of the band: {some(short)}")
    if other := [
        channel
        for channel, rate in wanted
        if channel in usable and not math.isclose(rate, config.sampling_rate, rel_tol=1e-6)
    ]:
        yield Finding("ok", f"{what}: these are resampled: {some(other)}")
    for pattern, since in config.channels.flip.items():
        alone = config.channels.model_copy(update={"flip": {pattern: since}})
        if all(flipped_since_ns(channel, alone) is None for channel in there):
            yield Finding("warning", f"{what}: {pattern} in channels.flip fits none of its channels: {some(there)}")
    rules, stations = config.detection, len(set(station_numbers(usable)))
    if 0 < stations < rules.min_stations:
        few = counted(stations, "usable station")
        yield Finding("error", f"{what}: {few}, and min_stations is {rules.min_stations}")
    if _most_windows(usable, config) < rules.min_channels:
        sides = f"; it has {some(there)}" + (f", and the library {some(library.channels)}" if library else "")
        windows = f" with {counted(_most_windows(usable, config), 'window')} by template.phases"
        few = counted(len(usable), "usable channel") + windows * bool(config.template.phases)
        yield Finding("error", f"{what}: {few}, and min_channels is {rules.min_channels}{sides}")
    elif library and (missing := sorted(set(library.channels) - set(there))):
        yield Finding("warning", f"{what}: lacks the library's {some(missing)}; channels.rename maps other names")


def _most_windows(channels: Collection[str], config: Config) -> int:
    """Return how many windows a template could have on these channels."""
    if not (phases := config.template.phases):
        return len(channels)
    return sum(component_of(channel) in set(letters) for channel in channels for letters in phases.values())
