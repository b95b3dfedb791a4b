"""This module computes the live page's time series, its map and its table of learnt templates."""

import math
import time
import weakref
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path

import numpy as np

from detector.catalog.stations import Stations
from detector.core.compute.workers import Workers
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import LIMIT_NS, to_ns
from detector.core.io.errors import InputError
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.store import Store
from detector.daemon.web.detection_cache import DetectionCache
from detector.daemon.web.searched import searched_coverage
from detector.learning.database import open_learnt_database
from detector.pages.panels import Json
from detector.pages.panels.coverage import coverage, held
from detector.pages.panels.events import Events, family_names
from detector.pages.panels.map import MOST_TEMPLATES, station_map, station_places
from detector.pages.panels.period import Period
from detector.pages.panels.timeline import timeline
from detector.templates.edit import only_traces
from detector.templates.library import Library

# In a larger library, only the templates with the most detections are grouped into families.
_MOST_COMPARED, _REGROUP_SECONDS = 1000, 600.0
_MOST_LEARNT = 100
_RECEIVED = "The colour is the share of the time that the spool holds. Nothing is searched until there is a template."


class HistoryPanels:
    """This class computes the live page's panels that summarise all stored detections.

    Only one thread at a time may call `panels`. Any thread may read `cache` and `family_of`.
    """

    def __init__(self, pipeline: Pipeline, state: Path, stations: Stations | None) -> None:
        self.cache, self.family_of = DetectionCache(), dict[str, str]()
        self._pipeline, self._state, self._stations = pipeline, state, stations
        # The reference is weak, so that a reload can free the library.
        self._known: Callable[[], Library | None] = lambda: None
        self._numbers: dict[str, int] = {}
        self._grouped_at = -math.inf

    def panels(self, store: Store, seconds: float | None) -> Json:
        """Return the data of the panels for the last `seconds` of the data, or for all data if that is None.

        While the stored detections are still being read, the answer holds only the number read so far.
        """
        complete, (_, events) = self.cache.follow(store), self.cache.held
        if not complete:
            return {"read": len(events)}
        library = search.library if (search := self._pipeline.search) else None
        self._group(library, events)
        answer: Json = {"detections": len(events), "learnt": self._learnt(events), "period": None}
        if whole := self._whole(store, events):
            period = Period(max(whole.start_ns, whole.end_ns - to_ns(seconds)), whole.end_ns) if seconds else whole
            events = events.only(events.time_ns >= period.start_ns)
            answer |= {"period": period.to_json(), "whole_seconds": whole.to_json()["seconds"]}
            answer |= timeline(events, period, self.family_of) | {"coverage": self._coverage(store, library, period)}
        return answer | {"map": station_map(self._station_places(library), self._sources(library, events))}

    def _whole(self, store: Store, events: Events) -> Period | None:
        """Return the period that all data and detections span, or None if there are none.

        The period ends with the data, and not with the computer's clock, so that a feed of old data shows too.
        """
        edges = [*(store.digest.record_bounds() or ())]
        edges += [int(events.time_ns.min()), int(events.time_ns.max())] if len(events) else []
        if not self._pipeline.search:
            edges += [edge for _, *span in self._pipeline.spool.received for edge in span]
        return Period(min(edges), min(max(edges) + 1, LIMIT_NS)) if edges else None

    def _coverage(self, store: Store, library: Library | None, period: Period) -> Json | None:
        if library:
            return searched_coverage(store.digest, library.channels, period)
        received = self._pipeline.spool.received
        spans = {name: np.array(list(received[name]), np.int64).reshape(-1, 2) for name in self._pipeline.channels}
        return coverage({name: held(own, period) for name, own in spans.items()}, None, _RECEIVED)

    def _group(self, library: Library | None, events: Events) -> None:
        if not library:
            self.family_of, self._numbers = {}, {}
            return
        if library is not self._known():
            self._known, self._grouped_at = weakref.ref(library), -math.inf
            self._numbers = {name: number for number, name in enumerate(library.ids)}
        if len(library.ids) <= _MOST_COMPARED:
            if self._grouped_at == -math.inf:
                self.family_of, self._grouped_at = family_names(library, Workers(1)), time.monotonic()
        elif time.monotonic() - self._grouped_at >= _REGROUP_SECONDS and (busiest := self._busiest(events)):
            traces = np.zeros(len(library.channel), np.bool_)
            traces[library.traces_of(np.array(list(busiest)[:_MOST_COMPARED]))[1]] = True
            self.family_of, self._grouped_at = family_names(only_traces(library, traces), Workers(1)), time.monotonic()

    def _busiest(self, events: Events) -> dict[int, int]:
        """Return the numbers of detections of the most active templates, by each template's index in the library."""
        own = ((self._numbers.get(events.names[n]), int(events.counts[n])) for n in events.busiest(MOST_TEMPLATES))
        return {number: count for number, count in own if number is not None}

    def _sources(self, library: Library | None, events: Events) -> list[tuple[str, Place, int]]:
        """Return the name, the place and the number of detections of the templates for the map.

        The most active templates come first, followed by an even sample of the whole library.
        """
        if not library or not library.frame:
            return []
        counts = self._busiest(events)
        sample = np.linspace(0, len(library.ids) - 1, min(len(library.ids), MOST_TEMPLATES)).round().astype(int)
        places = {number: library.place_of(number) for number in [*counts, *sample.tolist()]}
        return [(library.ids[number], place, counts.get(number, 0)) for number, place in places.items() if place]

    def _station_places(self, library: Library | None) -> dict[str, Place]:
        with suppress(InputError):  # The stations were checked at the start, but a reload may bring another network.
            if self._stations:
                return station_places(self._stations, self._pipeline.channels, library.frame if library else None)
        return {}

    def _learnt(self, events: Events) -> Json | None:
        if not self._pipeline.config.learn.enabled:
            return None
        with open_learnt_database(self._state) as database:
            sources = [source for source in database.sources() if not source.removed]
        counts = dict(zip(events.names, events.counts.tolist(), strict=True))
        rows = [source.to_dict() | {"detections": counts.get(source.id, 0)} for source in sources[-_MOST_LEARNT:]]
        return {"count": len(sources), "rows": rows[::-1]}
