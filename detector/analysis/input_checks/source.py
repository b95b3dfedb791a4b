"""This module checks what the live sources deliver, and whether their servers can be asked for past data."""

import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import closing

import numpy as np

from detector.analysis.input_checks.data import check_rates
from detector.analysis.input_checks.finding import Finding
from detector.core.config.channels import former_names, renamed
from detector.core.config.schema import Config, ServiceConfig
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import counted, some
from detector.templates.library import Library
from detector.waveforms.live.seedlink.source import SeedLinkSource
from detector.waveforms.live.source import LiveSource
from detector.waveforms.live.sources import open_sources

_REWIND_NS = 60 * NS


def check_sources(config: Config, library: Library, seconds: float) -> Iterator[Finding]:
    """Listen to the configured live sources, and yield findings on their channels, delays and ability to rewind.

    Listening ends when each source has sent every channel of the library, or after `seconds`.
    """
    wanted, deadline = former_names(library.channels, config.channels), time.monotonic() + seconds
    rates = set[tuple[str, float]]()
    firsts: dict[str, dict[str, Packet]] = {url: {} for url in config.service.sources}
    delays: dict[str, dict[str, float]] = {url: {} for url in config.service.sources}
    with closing(open_sources(config.service, wanted, None)) as sources:
        while time.monotonic() < deadline and not all(one.keys() >= set(library.channels) for one in delays.values()):
            for source in sources.members:
                for packet in source.packets(0.1 / len(sources.members)):
                    rates.add((channel := renamed(packet.channel, config.channels), packet.rate))
                    delays[source.url][channel] = (time.time_ns() - packet.end_ns) / NS
                    if channel in library.channels:
                        firsts[source.url].setdefault(packet.channel, packet)
        # The failures are read now, because closing a source adds a further failure.
        failures = {source.url: source.failure for source in sources.members}
    for source in sources.members:
        yield from _check_delivery(source, delays[source.url], failures[source.url], config, seconds)
        if source.rewinds and firsts[source.url]:
            yield _try_rewind(source.url, config.service, firsts[source.url], seconds)
    if rates:
        yield from check_rates("source", rates, config, library)


def _check_delivery(
    source: LiveSource, delays: Mapping[str, float], failure: str, config: Config, seconds: float
) -> Iterator[Finding]:
    name = f"source: {source.url}"
    if dropped := +Counter(source.dropped):
        yield Finding("warning", f"{name}: messages were skipped: {dict(dropped)}")
    if not delays:
        cause = "connected, but no packet came" if source.connections else "no connection"
        yield Finding("error", f"{name}: {cause} in {seconds:g} s{failure and ': '}{failure}")
        return
    usual = float(np.median(list(delays.values())))
    yield Finding("ok", f"{name}: {counted(len(delays), 'channel')}, {usual:.1f} s behind this machine's clock")
    if apart := [channel for channel, delay in delays.items() if abs(delay - usual) > config.latency_seconds]:
        yield Finding("warning", f"{name}: more than max_latency from the other channels' time: {some(sorted(apart))}")


def _try_rewind(url: str, service: ServiceConfig, received: Mapping[str, Packet], seconds: float) -> Finding:
    """Test whether a SeedLink server honours a request to start at an earlier time.

    The server has just sent the `received` packets, so it holds them, and must send them again when asked for an
    earlier time.
    """
    starts = sorted(packet.start_ns for packet in received.values())
    asked_ns, deadline = min(starts[len(starts) // 2], time.time_ns()) - _REWIND_NS, time.monotonic() + seconds
    due = {channel: packet.start_ns for channel, packet in received.items() if packet.end_ns > asked_ns}
    again: dict[str, bool] = {}
    with closing(SeedLinkSource(url, service, list(received), asked_ns)) as source:
        while time.monotonic() < deadline and not (
            source.refuses_times or any(again.values()) or len(again) == len(due)
        ):
            for packet in source.packets(0.1):
                if packet.channel in due:
                    again.setdefault(packet.channel, packet.start_ns <= due[packet.channel])
        failure = source.failure
    if source.refuses_times:
        cure = "after a restart the daemon must read its whole buffer, if it may; allow time windows there"
        return Finding("warning", f"source: {url}: refuses times, so {cure}")
    if any(again.values()):
        return Finding("ok", f"source: {url}: honours times")
    if not source.connections:
        return Finding("warning", f"source: {url}: no second connection to try a rewind{failure and ': '}{failure}")
    return Finding("warning", f"source: {url}: ignores times, so what comes while the daemon is away will be a hole")
