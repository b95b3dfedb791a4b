"""This module checks a catalogue and its stations, partly by cutting trial templates of the catalogue's events."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from detector.analysis.input_checks.finding import Finding
from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.io.errors import counted, some
from detector.hashing.encoder import Encoder
from detector.templates.arrivals import arrivals_of
from detector.templates.assemble import assemble
from detector.templates.build import cut_templates
from detector.templates.cutter import Cutter
from detector.templates.quality import PREDICTION_ADVICE, flaws
from detector.waveforms.files.archive import Archive

_TRIED_EVENTS = 300


def check_catalog(
    config: Config, events: Sequence[Event], name: str, archive: Archive | None, stations: Stations | None, built: bool
) -> Iterator[Finding]:
    """Yield findings on whether the catalogue's events can be cut as templates.

    `name` is the catalogue's name for messages. `built` says that a library is being checked too, in which case the
    templates' quality is left to that check.
    """
    picked, located = sum(bool(event.picks_ns) for event in events), sum(bool(event.place) for event in events)
    yield Finding("ok", f"catalogue: {counted(len(events), 'event')}, {picked} with picks, {located} with a location")
    if config.detection.independent_km and located < len(events) and not built:
        names = some([event.id for event in events if not event.place])
        yield Finding("warning", f"catalogue: detection.independent_km needs locations, and these have none: {names}")
    stations = stations if config.medium.predicts and located else None
    if not archive:
        yield from () if built else _check_origins(config, events, stations)
        return
    inside = archive.holds([event.time_ns for event in events])
    if outside := [event.id for event, covered in zip(events, inside, strict=True) if not covered]:
        yield Finding("warning" if any(inside) else "error", f"catalogue: the data does not cover {some(outside)}")
    if covered := list(compress(events, inside)):
        yield from _try_cutting(config, covered, name, Cutter(archive, config), stations, built)


def _try_cutting(
    config: Config, events: Sequence[Event], name: str, cutter: Cutter, stations: Stations | None, built: bool
) -> Iterator[Finding]:
    """Cut templates for a sample of the events, and yield what was left out and what flaws the templates have."""
    tried = _spread(events)
    stations = stations if any(event.place for event in tried) else None
    templates, omissions = cut_templates(config, tried, name, cutter, stations=stations)
    where = "catalogue" + f", in a sample of {len(tried)} events" * (len(tried) < len(events))
    yield from (Finding("warning" if templates else "error", f"{where}: {text}") for text in omissions.of_events())
    yield from (Finding("warning", f"{where}: {text}") for text in omissions.of_stations())
    if templates and not built:
        # The flaws do not depend on the noise, so one window of noise is enough.
        noise = cutter.cut_all(cutter.spread_starts(1, WINDOW_SAMPLES), 0, WINDOW_SAMPLES)
        library = assemble(name, config, templates, cutter.channels, [noise], Encoder.from_file())
        yield from (Finding("warning", f"{where}: {text}") for text in flaws(library))


def _check_origins(config: Config, events: Sequence[Event], stations: Stations | None) -> Iterator[Finding]:
    """Yield warnings about the events that have no picks, as far as those can be judged without waveforms."""
    origins = _spread([event for event in events if not event.picks_ns and (event.place or config.template.phases)])
    if config.template.phases:
        if lost := [event.id for event in origins if not (stations and event.place)]:
            cause = "template.phases needs picks, or else a hypocentre, --stations and a medium"
            yield Finding("warning", f"catalogue: {cause}; these would be left out: {some(lost)}")
        return
    if stations and origins:
        end = config.template.length - config.template.before
        arrivals = arrivals_of(origins, list(stations.places), stations, config.medium)
        origins = [
            event
            for event, predicted in zip(origins, arrivals, strict=True)
            if np.mean(predicted.seconds[:, 1] >= end) >= 0.5
        ]
    if origins:
        cause = f"without picks, {some([event.id for event in origins])} would be cut at the origin time"
        verdict = "and end before S" if stations else "and may miss their arrivals (--data tells)"
        yield Finding("warning", f"catalogue: {cause}, {verdict}; {PREDICTION_ADVICE}")


def _spread(events: Sequence[Event]) -> list[Event]:
    """Return a sample of the events that is spread evenly over the list."""
    return [events[n] for n in np.linspace(0, len(events) - 1, min(len(events), _TRIED_EVENTS)).round().astype(int)]


def check_stations(config: Config, stations: Stations, channels: Sequence[str]) -> Iterator[Finding]:
    """Yield findings on whether the stations cover the channels, and whether a medium is set to predict arrivals."""
    yield Finding("ok", f"stations: {counted(len(set(stations.places.values())), 'place')}")
    if not config.medium.predicts:
        yield Finding("warning", "stations: to use them, set medium.p_speed, medium.layers or medium.model")
    if missing := [channel for channel in channels if not stations.of(channel)]:
        yield Finding("warning", f"stations: no coordinates for {some(missing)}")
