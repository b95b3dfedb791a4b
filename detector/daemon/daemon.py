"""This module starts the daemon and runs the main loop, which receives packets, searches and publishes."""

import gc
import logging
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from detector.catalog.stations import Stations
from detector.core.config.schema import Config
from detector.core.datatypes.timebase import format_time, to_ns
from detector.core.io.errors import InputError, some
from detector.daemon.announcer import Announcer, Publisher
from detector.daemon.holes import HoleRequests
from detector.daemon.monitoring.metrics import registry_of
from detector.daemon.monitoring.monitor import Monitor
from detector.daemon.monitoring.systemd import Notifier
from detector.daemon.pipeline import Pipeline
from detector.daemon.reloading import Reloads
from detector.daemon.searches.horizon import pause_seconds
from detector.daemon.searches.sweep import margin_ns
from detector.daemon.signals import Requests
from detector.daemon.state.ledger import is_future
from detector.daemon.state.spool import Bounds, Spool
from detector.daemon.state.store import open_store
from detector.daemon.subscriptions import ids_of, streams, with_source_names
from detector.daemon.web.page import LivePage
from detector.daemon.web.server import serve_web
from detector.pages.panels.map import station_places
from detector.search.search import Search
from detector.templates.library import Library
from detector.waveforms.live.seedlink.address import is_seedlink
from detector.waveforms.live.sources import Sources, open_sources

if TYPE_CHECKING:
    from detector.daemon.learning import Learning

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
# When the daemon stops, a ZeroMQ source that pauses for this long is taken to have sent everything.
_QUIET_SECONDS = 0.5
_LONGEST_DRAIN_SECONDS, _LONGEST_STOP_SECONDS = 10.0, 30.0

Loader = Callable[[], tuple[Config, Library | None]]


def serve(
    load: Loader,
    state: Path,
    start_ns: int | None,
    requests: Requests,
    archive: Sequence[Path] = (),
    stations: Stations | None = None,
) -> None:
    """Run the daemon until `requests` asks for a stop. `load` reads the configuration and the library.

    `start_ns` is where to begin if the state folder has no position yet. `archive` holds waveforms that are older than
    the spool's, for learning. `stations` are drawn on the live page's map.
    """
    gc.freeze()  # Otherwise each full garbage collection would hold up the search to scan all objects of the imports.
    config, library = load()
    search, service = Search(config, library) if library else None, config.service
    if stations and library:
        # This call raises an error if the stations are another network's.
        station_places(stations, library.channels, library.frame)
    del library
    if not service.sources:
        raise InputError("no source: give --source, or service.source in the config")
    rewinds = all(map(is_seedlink, service.sources))
    if start_ns is not None and not any(map(is_seedlink, service.sources)):
        raise InputError("--start needs a SeedLink source: a ZeroMQ publisher cannot be asked for the past")
    with ExitStack() as stack:
        publisher = None
        if service.publish:
            publisher = stack.enter_context(Publisher(service.publish, service.publish_key, service.publish_clients))
        store = stack.enter_context(open_store(state))
        if start_ns is not None and (position_ns := store.position_ns) is not None:
            log.warning("--start has no effect: %s goes on from its position, %s", state, format_time(position_ns))
        elif is_future(start_ns):
            log.warning("--start has no effect: it lies in the future")
        elif start_ns is not None:
            with store.transaction():
                store.position_ns = store.beginning_ns = start_ns
        bounds = Bounds(3600 * service.spool_hours, round(1e9 * service.spool_gigabytes)) if service.spool else None
        spool = stack.enter_context(closing(Spool(state, bounds)))
        earliest_ns, announcer, learning = store.earliest_ns if rewinds else None, Announcer(store, publisher), None
        pipeline = Pipeline(search or config, spool, store, time.monotonic(), earliest_ns, any_channel=not search)
        if config.learn.enabled:
            from detector.daemon.learning import learning_in

            learning = stack.enter_context(learning_in(state, pipeline, announcer, archive, time.monotonic()))
        daemon = stack.enter_context(closing(_Daemon(load, pipeline, announcer, state, learning)))
        del search  # A reload must be able to free the old search's memory.
        if service.metrics:
            checks = {"/healthz": daemon.monitor.unhealthy, "/readyz": daemon.monitor.unready}
            registry, page = registry_of(daemon.monitor.read), LivePage(pipeline, daemon.monitor, state, stations)
            url = stack.enter_context(serve_web(service.metrics, registry, checks, state, page))
            log.info("metrics on %s/metrics", url)
            log.info("the live page is at %s/", url)
        if publisher:
            log.info("publishing on %s", publisher.endpoint)
        daemon.run(requests)


class _Daemon:
    """This is the main loop, which connects the sources to the pipeline, and handles reloads and the stop."""

    def __init__(
        self, load: Loader, pipeline: Pipeline, announcer: Announcer, state: Path, learning: "Learning | None"
    ) -> None:
        self._load, self._pipeline, self._announcer, self._learning = load, pipeline, announcer, learning
        self._asked = streams(pipeline.config, learning.user_search if learning else pipeline.search)
        self._sources = self._open_sources(self._asked, pipeline.search)
        self._notifier, self._reloads = Notifier(), Reloads(state)
        self._hole_requests = HoleRequests(pause_seconds(pipeline.config.latency_seconds))
        self.monitor = Monitor(pipeline, self._sources, announcer, state, learning)

    def close(self) -> None:
        self._sources.close()

    def run(self, requests: Requests) -> None:
        self._say("ready")
        busy = False
        while not requests.stop:
            if requests.reload:
                requests.reload = False
                self._reload()
            self._receive(0 if busy else _POLL_SECONDS)
            while self._search_live() and not requests.stop:  # Meanwhile a source waits, or fills its queue.
                pass
            busy = self._pipeline.search_again(time.monotonic())
            busy |= self._learn()
            busy |= self._announcer.announce()
            self._keep_asking()
        self._notifier.send("STOPPING=1")
        self._finish()
        counts = self._pipeline.tally.counts()
        log.info(
            "stopped after %d packets, %d windows and %d detections",
            *(counts["packets"], counts["windows"], self._announcer.detections),
        )

    def _receive(self, timeout_seconds: float) -> bool:
        if packets := self._sources.packets(timeout_seconds):
            self._pipeline.take(packets, time.monotonic())
        return bool(packets)

    def _search_live(self, *, last: bool = False) -> bool:
        if searched := self._pipeline.search_live(time.monotonic(), last=last):
            self._announcer.announce()
        self.monitor.beat()
        self._notifier.feed_watchdog()
        return searched

    def _learn(self) -> bool:
        return bool(self._learning and self._learning.step(time.monotonic()))

    def _keep_asking(self) -> None:
        """Tell the SeedLink servers where to resume after a lost connection, and ask them for the holes' data."""
        pipeline, now = self._pipeline, time.monotonic()
        if (position_ns := pipeline.position_ns) is None or (horizon_ns := pipeline.horizon.time_ns) is None:
            return
        if horizon_ns > position_ns and not is_future(horizon_ns - to_ns(pipeline.config.latency_seconds)):
            self._sources.resume_ns = min(horizon_ns, time.time_ns())
        if self._hole_requests.is_due(self._sources.connections, now) and not self._sources.asking:
            missing = with_source_names(pipeline.missing(), pipeline.config)
            self._sources.ask_for(self._hole_requests.choose(missing, position_ns, now), missing)

    def _finish(self) -> None:
        """Search and store what can be finished before the daemon stops. What is left undone stays in the spool.

        A ZeroMQ source cannot be asked again after a restart, so the packets that it has already sent are taken first.
        """
        began, last = time.monotonic(), not self._sources.rewinds
        while last and self._receive(_QUIET_SECONDS) and time.monotonic() - began < _LONGEST_DRAIN_SECONDS:
            self._search_live()
        while time.monotonic() - began < _LONGEST_STOP_SECONDS:
            if not self._search_live(last=last):
                self._pipeline.commit(time.monotonic())
                if not self._pipeline.search_again(time.monotonic(), hurry=True) and not self._learn():
                    break
        self._pipeline.commit(time.monotonic())
        while self._announcer.announce():
            pass

    def _open_sources(self, asked: list[str], search: Search | None) -> Sources:
        position_ns, lead_ns = self._pipeline.position_ns, 2 * margin_ns(search) if search else 0
        resume_ns = None if position_ns is None or is_future(position_ns) else position_ns - lead_ns
        return open_sources(self._pipeline.config.service, asked, resume_ns)

    def _reload(self) -> None:
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        self._reloads.begin()
        old, before, sources = self._pipeline.config, self._pipeline.search, self._sources
        problem: str | None = None
        try:
            config, library = self._load()
            if (config.service, config.learn.enabled) != (old.service, old.learn.enabled):
                log.warning("learn.enabled or the keys under 'service' have changed, and take effect only at a restart")
            learn = config.learn.model_copy(update={"enabled": old.learn.enabled})
            config = config.model_copy(update={"service": old.service, "learn": learn})
            user_search = Search(config, library) if library else None
            search = self._learning.prepare(config, user_search) if self._learning else user_search
            if (asked := streams(config, user_search)) != self._asked and any(map(is_seedlink, old.service.sources)):
                sources = self._open_sources(asked, search)
        except Exception as error:  # Running out of memory is no more reason to stop than a bad file is.
            problem = str(error) or type(error).__name__
            log.error("not reloaded, and going on as before: %s", problem)
            self._notifier.send("READY=1")
        else:
            self._asked, added = asked, ids_of(search) - ids_of(before)
            self._pipeline.use(search or config, time.monotonic())
            if added:
                self._pipeline.reopen()
            if self._learning:
                self._learning.reloaded(user_search, added)
            if sources is not self._sources:
                self._sources.close()
                self._sources = sources
                self.monitor.watch(sources)
            self._say("reloaded")
        self.monitor.reloaded(problem is None)
        self._reloads.end(problem)

    def _say(self, what: str) -> None:
        channels = self._pipeline.channels
        status = f"{len(ids_of(self._pipeline.search))} templates on {len(channels)} channels"
        log.info("%s: %s (%s), encoder on %s", what, status, some(channels, 3), self.monitor.provider)
        self._notifier.send("READY=1", f"STATUS={status}")
