"""This module builds a library from a catalogue and its waveforms, and says what had to be left out and why."""

import logging
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from detector.catalog.event import Event, Station
from detector.catalog.station_names import matched_to, station_label, station_of
from detector.catalog.stations import Stations
from detector.core.config.channels import station_numbers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, F64, I64
from detector.core.datatypes.timebase import format_time
from detector.core.io.errors import InputError, some
from detector.hashing.encoder import Encoder
from detector.templates.arrivals import arrivals_of
from detector.templates.assemble import NoTemplate, Template, assemble
from detector.templates.cutter import Cutter
from detector.templates.library import Library
from detector.templates.windows import WindowPlacer, Windows, component_of
from detector.waveforms.files.archive import Archive

log = logging.getLogger(__name__)

BACKGROUND_WINDOWS = 512
_BACKGROUND_PART_SAMPLES = 2**24
# The noise before an event must cover this share of a template's length, or the noise level is unknown.
_LEAST_NOISE_SHARE = 0.25
_MOST_LINES = 10


class Omissions:
    """Omissions collects the events that gave no template and the picked stations without a window, with causes."""

    def __init__(self, channels: Sequence[str]) -> None:
        self.events: list[tuple[Event, str]] = []  # These events gave no template. Each comes with the cause.
        # For each cause, this counts the events in which a station got no window.
        self._stations: dict[str, Counter[str]] = defaultdict(Counter)
        # The network "*" stands for data without a network code.
        self._channels: dict[Station, set[int]] = defaultdict(set)
        for number, (network, code) in enumerate(map(station_of, channels)):
            for name in (network, code), ("", code), (network or "*", code):
                self._channels[name].add(number)

    def note_stations(self, event: Event, wanted: Windows, cut: F32, kept: Windows) -> None:
        """Note each station that has a pick of the event but no window in `kept`, and work out the cause.

        `cut` has a row of samples for each of the `wanted` windows.
        """
        held = set(kept.channel.tolist())
        for station in event.picks_ns:
            if (numbers := self._channels.get(station) or self._channels.get(("*", station[1]), set())) & held:
                continue
            samples = cut[np.isin(wanted.channel, list(numbers))]
            whole = samples[np.isfinite(samples).all(axis=1)]
            if not numbers:
                cause = "the data has no usable channel of them (channels.rename maps other names)"
            elif not len(samples):
                cause = "template.phases gives none of their components to the phase that was picked"
            elif not len(whole):
                cause = "their data is missing at that time, or has a gap"
            elif not np.ptp(whole, axis=1).any():
                cause = "their data is flat at that time"
            else:
                cause = "they are below template.min_snr"
            self._stations[cause][station_label(station)] += 1

    def of_events(self) -> Iterator[str]:
        """Yield a warning for each event that was left out if there are few, and otherwise one for each cause."""
        groups: dict[tuple[str, str], list[str]] = defaultdict(list)
        for event, cause in sorted(self.events, key=lambda entry: entry[0].time_ns):
            alone = event.id if len(self.events) <= _MOST_LINES else ""
            groups[cause, alone].append(f"{event.id} at {format_time(event.time_ns)}" if alone else event.id)
        largest = sorted(groups.items(), key=lambda group: -len(group[1]))
        for (cause, _), names in largest[:_MOST_LINES]:
            yield f"left out {some(names)}: {'for each, ' * (len(names) > 1)}{cause}"
        if rest := [name for _, names in largest[_MOST_LINES:] for name in names]:
            yield f"left out {some(rest)}, for other causes"

    def of_stations(self) -> Iterator[str]:
        """Yield a warning for each cause for which picked stations got no window."""
        for cause, counts in sorted(self._stations.items()):
            names = [f"{name} ({count} event{'s' * (count > 1)})" for name, count in counts.most_common()]
            yield f"these stations have picks but got no window, because {cause}: {some(names)}"


class NothingCut(InputError):
    """NothingCut is raised when none of a catalogue's events gives a template."""


def build_library(
    config: Config,
    events: Sequence[Event],
    catalog_name: str,
    archive: Archive,
    encoder: Encoder,
    on_cut: Callable[[int], object] = lambda events: None,
    stations: Stations | None = None,
) -> Library:
    """Cut a template for each event from the archive, and return the library of these templates.

    Events that cannot be cut are left out with a warning. Raise NothingCut if no event is left. With `stations`, the
    medium predicts the arrivals that have no pick. `on_cut` is called with 1 after each event.
    """
    cutter = Cutter(archive, config)
    templates, omissions = cut_templates(config, events, catalog_name, cutter, on_cut, stations)
    if not templates:
        raise NothingCut(_nothing_cut(events, catalog_name, archive, cutter.channels, omissions))
    for text in (*omissions.of_events(), *omissions.of_stations()):
        log.warning("%s: %s", catalog_name, text)
    return assemble(
        f"the library of {catalog_name}", config, templates, cutter.channels, background_of(cutter), encoder
    )


def cut_templates(
    config: Config,
    events: Sequence[Event],
    catalog_name: str,
    cutter: Cutter,
    on_cut: Callable[[int], object] = lambda events: None,
    stations: Stations | None = None,
) -> tuple[list[Template], Omissions]:
    """Return the events' templates in the events' order, and a record of the events and stations that were left out."""
    events, placer = matched_to(events, cutter.channels, catalog_name), WindowPlacer(cutter.channels, config)
    arrivals = arrivals_of(events, cutter.channels, stations, config.medium)
    windows = [placer.windows(event, placed) for event, placed in zip(events, arrivals, strict=True)]
    # Each event's row lists the template's windows, and then the noise before the event on the same channels.
    wanted = [
        (
            np.tile(placed.channel, 2),
            np.concatenate([placed.start, np.full(len(placed.start), placer.noise_start(event, placed))]),
        )
        for event, placed in zip(events, windows, strict=True)
    ]
    made: dict[int, Template] = {}
    omissions = Omissions(cutter.channels)
    station = np.array(station_numbers(cutter.channels))
    for row, cut in cutter.cut_rows(wanted, 0, config.template_samples):
        try:
            if not len(cut):
                raise NoTemplate(_no_window(events[row], config, cutter.channels))
            made[row] = _template(events[row], windows[row], cut, config, station)
            omissions.note_stations(events[row], windows[row], cut[: len(cut) // 2], made[row].windows)
        except NoTemplate as reason:
            omissions.events.append((events[row], str(reason)))
        on_cut(1)
    return [made[row] for row in sorted(made)], omissions


def _template(event: Event, windows: Windows, cut: F32, config: Config, station: I64) -> Template:
    """Make an event's template from `cut`, whose first half of rows is the windows and whose second is their noise."""
    rules, (signal, noise) = config.detection, np.split(cut, 2)
    template = Template.of(event, windows, signal, rules.min_channels, _rms(noise), config.template.min_snr or 0)
    if (count := len(set(station[template.windows.channel]))) < rules.min_stations:
        raise NoTemplate(f"it has windows on {count} stations, and detection.min_stations is {rules.min_stations}")
    return template


def _rms(noise: F32) -> F64:
    """Return the RMS of each row of noise, or NaN for a row that is flat or has too little data."""
    counts, squares = np.isfinite(noise).sum(axis=1), np.nansum(np.square(noise, dtype=np.float64), axis=1)
    known = (counts >= _LEAST_NOISE_SHARE * noise.shape[1]) & (squares > 0)
    return np.where(known, np.sqrt(squares / counts.clip(1)), np.nan)


def background_of(cutter: Cutter) -> Iterator[F32]:
    """Return the background: windows spread over the archive, arranged by window, channel and sample.

    The windows come in parts, so that a large network's background is never in memory all at once.
    """
    starts = cutter.spread_starts(BACKGROUND_WINDOWS, WINDOW_SAMPLES)
    size = max(1, _BACKGROUND_PART_SAMPLES // (WINDOW_SAMPLES * len(cutter.channels)))
    # The windows of a part are close in time, for quick reading. Within a part their order stays mixed, because the
    # synthetic repeats take consecutive windows as their noise.
    parts = np.split(np.argsort(starts[:, 0], kind="stable"), range(size, len(starts), size))
    return (cutter.cut_all(starts[np.sort(rows)], 0, WINDOW_SAMPLES) for rows in parts)


def _no_window(event: Event, config: Config, channels: list[str]) -> str:
    """Return the reason why no window could be placed for the event, for a message."""
    phases, components = config.template.phases, "".join(sorted({component_of(name) for name in channels}))
    if phases and not set(components) & set("".join(phases.values())):
        return f"template.phases names none of the data's components, which are {components or 'unnamed'}"
    if event.picks_ns and all(event.arrival_ns(name) is None for name in channels):
        names = sorted(".".join(station).lstrip(".") for station in event.picks_ns)
        return f"the data has none of its picked stations ({some(names)})"
    lacking = (
        "predicting one needs its stations' coordinates, from --stations"
        if event.place
        else "no hypocentre to predict one from; without template.phases, it would be cut at its own time"
    )
    return f"template.phases needs an arrival of {' or '.join(phases or ())}; it has no such pick, and {lacking}"


def _nothing_cut(
    events: Sequence[Event], catalog_name: str, archive: Archive, channels: list[str], omissions: Omissions
) -> str:
    """Return the error message for a catalogue in which no event gives a template."""
    first = next(cause for event, cause in omissions.events if event.id == events[0].id)
    times = [event.time_ns for event in events]
    covered = any(archive.start_ns <= time_ns < archive.end_ns for time_ns in times)
    what = "no template can be cut from" if covered else "the data does not cover"
    return (
        f"{catalog_name}: {what} any of its {len(events)} events; for {events[0].id}, {first}\n"
        f"  events: {format_time(min(times))} to {format_time(max(times))}\n"
        f"  data:   {archive.describe_span()}, {len(channels)} channels ({some(channels, 4)})"
    )
