"""What is wrong with a configuration, a library, an archive or a source. Each check yields its findings."""

import math
import time
from collections import Counter
from collections.abc import Collection, Iterator, Sequence
from contextlib import closing
from typing import Literal, NamedTuple

import numpy as np

from detector.channels import former_names, renamed
from detector.config import Config
from detector.errors import some
from detector.hashing.encoder import Encoder
from detector.library.cutter import conditioned
from detector.library.event import Event
from detector.library.library import Library
from detector.library.stations import Stations
from detector.sources.archive import Archive
from detector.sources.piece import held_spans
from detector.sources.seedlink import SeedLinkSource, is_seedlink
from detector.sources.zeromq import ZeroMQSource
from detector.stream.conditioner import StreamCounts, usable_rate
from detector.timebase import NS

_SAMPLED_PIECES = 16  # A channel.
_LEAST_MADS = 7.0


class Finding(NamedTuple):
    level: Literal["ok", "warning", "error"]
    text: str


def check_config(config: Config) -> Iterator[Finding]:
    (low, high), length = config.band, config.template.length
    yield Finding(
        "ok", f"config: {low:g} to {high:g} Hz at {config.sampling_rate:g} Hz, {config.template_samples} samples"
    )
    if (high - low) * length < 10:
        yield Finding("warning", "config: so narrow a band and so short a template match noise easily")
    if config.template.before >= length:
        yield Finding(
            "warning", "config: template.before is not below template.length, so templates end before the pick"
        )
    if config.search.keep or config.search.mode == "paper":
        yield Finding("warning", "config: the hash alone decides, which loses many events; 'evaluate' says how many")


def check_library(config: Config, library: Library) -> Iterator[Finding]:
    """The library must be fitted to the configuration."""
    encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
    yield Finding(
        "ok", f"library: {len(library.ids)} templates on {len(library.channels)} channels, on {encoder.provider}"
    )
    sizes, least = np.diff(library.first_trace), config.detection.min_channels
    if len(few := np.flatnonzero(sizes < least)):
        names = some([library.ids[number] for number in few])
        yield Finding("warning", f"library: with fewer than {least} channels, these can never match: {names}")
    mads = library.thresholds(config.detection) / library.noise_mad
    if len(noisy := np.flatnonzero(mads < _LEAST_MADS)):
        names = some([library.ids[number] for number in noisy])
        cause = f"the threshold is under {_LEAST_MADS:g} MADs of the noise for {names}"
        yield Finding("warning", f"library: {cause}; expect false detections, or set detection.mad_multiple")
    if np.isfinite(mads).any():
        yield Finding(
            "ok", f"library: for the median template the threshold is {np.nanmedian(mads):.1f} MADs of its noise"
        )


def check_data(config: Config, archive: Archive, library: Library | None) -> Iterator[Finding]:
    """Headers are read everywhere, and samples in a few places of each channel."""
    yield Finding(
        "ok", f"data: {len(archive.files)} files, {len(archive.channels)} channels, {archive.describe_span()}"
    )
    yield from _check_rates("data", archive.rates, config, library)
    wanted = library.channels if library else archive.channels
    for channel in sorted({name for name, rate in archive.rates if name in wanted and usable_rate(rate, config)}):
        pieces, counts = archive.select([(archive.start_ns, archive.end_ns)], [channel]), StreamCounts()
        if (share := sum(end - start for start, end in held_spans(pieces)) / max(1, archive.held_ns)) < 0.9:
            yield Finding("warning", f"data: {channel} covers {share:.0%} of the time that has any data")
        stretches = conditioned(pieces[:: -(-len(pieces) // _SAMPLED_PIECES)], config, [channel], {channel: counts})
        if not sum(int(np.count_nonzero(np.nan_to_num(samples))) for _, (_, samples) in stretches):
            yield Finding("warning", f"data: {channel} is dead wherever it was looked at")
        elif odd := [
            f"{n} samples ({reason})" for reason, n in counts.dropped_samples.items() if n > 2 * (reason == "overlap")
        ]:
            yield Finding("warning", f"data: in a sample of {channel}, these would be left out: {', '.join(odd)}")


def check_catalog(config: Config, events: Sequence[Event], archive: Archive | None) -> Iterator[Finding]:
    picked, located = sum(bool(event.picks_ns) for event in events), sum(bool(event.place) for event in events)
    yield Finding("ok", f"catalogue: {len(events)} events, {picked} with picks, {located} with a location")
    if archive:
        inside = archive.holds([event.time_ns for event in events])
        if outside := [event.id for event, covered in zip(events, inside, strict=True) if not covered]:
            level: Literal["warning", "error"] = "warning" if any(inside) else "error"
            yield Finding(level, f"catalogue: the data does not cover {some(outside)}")
        least = config.detection.min_channels
        few = [event.id for event in events if sum(event.arrival_ns(c) is not None for c in archive.channels) < least]
        if few:
            level = "warning" if len(few) < len(events) else "error"
            yield Finding(level, f"catalogue: fewer than {least} of the data's channels have a pick of {some(few)}")


def check_stations(config: Config, stations: Stations, channels: Sequence[str]) -> Iterator[Finding]:
    yield Finding("ok", f"stations: {len(set(stations.places.values()))} places")
    if not config.medium.speeds:
        yield Finding("warning", "stations: templates build and relocate need medium.p_speed to use them")
    if missing := [channel for channel in channels if not stations.of(channel)]:
        yield Finding("warning", f"stations: no coordinates for {some(missing)}")


def check_source(url: str, config: Config, library: Library, seconds: float) -> Iterator[Finding]:
    """Listens until every channel has been heard, or the time is up."""
    wanted, deadline = former_names(library.channels, config.channels), time.monotonic() + seconds
    rates, delays, longest = set[tuple[str, float]](), dict[str, float](), 0.0
    source = (
        SeedLinkSource(url, config.service, wanted, None) if is_seedlink(url) else ZeroMQSource(url, config.service)
    )
    with closing(source):
        while time.monotonic() < deadline and not delays.keys() >= set(library.channels):
            for packet in source.packets(0.1):
                rates.add((channel := renamed(packet.channel, config.channels), packet.rate))
                delays[channel] = (time.time_ns() - packet.end_ns) / NS
                longest = max(longest, (packet.end_ns - packet.start_ns) / NS * (channel in library.channels))
    if dropped := +Counter(source.dropped):
        yield Finding("warning", f"source: messages were skipped: {dict(dropped)}")
    if not rates:
        cause = "connected, but no packet came" if source.connections else "no connection"
        yield Finding("error", f"source: {url}: {cause} in {seconds:g} s")
        return
    usual = float(np.median(list(delays.values())))
    yield Finding("ok", f"source: {url}: {len(delays)} channels, {usual:.1f} s behind this machine's clock")
    yield from _check_rates("source", rates, config, library)
    if apart := [name for name, delay in delays.items() if abs(delay - usual) > config.latency_seconds]:
        yield Finding("warning", f"source: more than max_latency from the other channels' time: {some(sorted(apart))}")
    if longest > config.latency_seconds:
        yield Finding("warning", f"source: a packet lasts {longest:g} s; set max_latency above that")


def _check_rates(
    what: str, rates: Collection[tuple[str, float]], config: Config, library: Library | None
) -> Iterator[Finding]:
    there = sorted({channel for channel, _ in rates})
    own = sorted((channel, rate) for channel, rate in rates if not library or channel in library.channels)
    usable = {channel for channel, rate in own if usable_rate(rate, config)}
    if bad := [f"{channel} ({rate:g} Hz)" for channel, rate in own if not usable_rate(rate, config)]:
        yield Finding("warning", f"{what}: the rate does not suit the band and sampling_rate: {some(bad)}")
    if short := [f"{name} ({rate:g} Hz)" for name, rate in own if name in usable and rate < 2 * config.band[1]]:
        yield Finding("warning", f"{what}: these hold only a part of the band: {some(short)}")
    if other := [
        channel
        for channel, rate in own
        if channel in usable and not math.isclose(rate, config.sampling_rate, rel_tol=1e-6)
    ]:
        yield Finding("ok", f"{what}: these are resampled: {some(other)}")
    if len(usable) < config.detection.min_channels:
        sides = f"; it has {some(there)}" + (f", and the library {some(library.channels)}" if library else "")
        yield Finding(
            "error",
            f"{what}: {len(usable)} usable channels, and min_channels is {config.detection.min_channels}{sides}",
        )
    elif library and (missing := sorted(set(library.channels) - set(there))):
        yield Finding("warning", f"{what}: lacks the library's {some(missing)}; channels.rename maps other names")
