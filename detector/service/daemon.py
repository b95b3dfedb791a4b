"""The daemon's loop: receive, detect, store, publish."""

import logging
import math
import time
from collections.abc import Callable
from contextlib import ExitStack, closing
from pathlib import Path

from detector.config import Config
from detector.detection import Detection
from detector.engine.detector import Progress
from detector.errors import InputError, some
from detector.library.library import Library
from detector.service.ledger import Ledger
from detector.service.metrics import registry_of
from detector.service.monitor import Monitor
from detector.service.pipeline import Pipeline
from detector.service.publisher import Publisher
from detector.service.signals import Requests
from detector.service.store import open_store
from detector.service.systemd import Notifier
from detector.service.web import serve_web
from detector.sources.live import LiveSource
from detector.sources.seedlink import SeedLinkSource, is_seedlink
from detector.sources.zeromq import ZeroMQSource
from detector.timebase import to_ns

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_SHORTEST_SILENCE_SECONDS = 1.0
_LONGEST_DRAIN_SECONDS = 10.0

Loader = Callable[[], tuple[Config, Library]]


def serve(load: Loader, state: Path, start_ns: int | None, requests: Requests) -> None:
    """Run until asked to stop. `start_ns` is where to begin if the state folder has no position yet."""
    pipeline = Pipeline(*load())
    service = pipeline.config.service
    if not service.source:
        raise InputError("no source: give --source, or service.source in the config")
    if start_ns is not None and not is_seedlink(service.source):
        raise InputError("--start needs a SeedLink source: a ZeroMQ publisher cannot be asked for the past")
    with ExitStack() as stack:
        publisher = None
        if service.publish:
            publisher = stack.enter_context(Publisher(service.publish, service.publish_key, service.publish_clients))
        store = stack.enter_context(open_store(state))
        position_ns = start_ns if store.position_ns is None else store.position_ns
        ledger = Ledger(store, publisher, position_ns if is_seedlink(service.source) else None)
        daemon = stack.enter_context(closing(_Daemon(load, pipeline, ledger, service.source)))
        del pipeline  # A reload must be able to free it.
        if service.metrics:
            checks = {"/healthz": daemon.monitor.unhealthy, "/readyz": daemon.monitor.unready}
            url = stack.enter_context(serve_web(service.metrics, registry_of(daemon.monitor.read), checks, state))
            log.info("metrics on %s/metrics", url)
        if publisher:
            log.info("publishing on %s", publisher.endpoint)
        daemon.run(requests)


class _Daemon:
    def __init__(self, load: Loader, pipeline: Pipeline, ledger: Ledger, url: str) -> None:
        self._load, self._pipeline, self._ledger, self._url = load, pipeline, ledger, url
        self._source = self._open_source(pipeline)
        self._notifier = Notifier()
        self.monitor = Monitor(pipeline, self._source, ledger)
        self._connections, self._connected_at = 0, -math.inf
        self._progress: Progress | None = None
        self._news_at = math.inf  # When the data last got further; never, once that has been flushed.

    def close(self) -> None:
        self._source.close()

    def run(self, requests: Requests) -> None:
        self._announce("ready")
        while not requests.stop:
            if requests.reload:
                requests.reload = False
                self._reload()
            self._step()
            if self._ended():
                self._flush()
        self._notifier.send("STOPPING=1")
        if not self._source.rewinds:  # It cannot be asked again, so finish what it has sent, unless it never pauses.
            deadline = time.monotonic() + _LONGEST_DRAIN_SECONDS
            while self._step() and time.monotonic() < deadline:
                pass
            self._flush()
        self._ledger.commit()
        counts = self.monitor.counts()
        log.info(
            "stopped after %d packets, %d windows and %d detections",
            *(counts["packets"], counts["windows"], self._ledger.stored),
        )

    def _step(self) -> bool:
        """One turn of the loop. Returns whether any packet came."""
        packets = self._source.packets(_POLL_SECONDS)
        if self._source.connections != self._connections:
            self._connections, self._connected_at = self._source.connections, time.monotonic()
            self._pipeline.aligner.reconnected()
        self._record(self._pipeline.process(packets))
        self.monitor.beat()
        self._notifier.feed_watchdog()
        return bool(packets)

    def _record(self, detections: list[Detection]) -> None:
        progress = self._pipeline.detector.progress
        separation_ns = to_ns(self._pipeline.config.detection.min_separation)
        self._ledger.record(detections, progress.certain_ns if progress else None, separation_ns)
        if progress and progress != self._progress:
            self._progress, self._news_at = progress, time.monotonic()
            self._source.resume_ns = progress.needs_ns

    def _ended(self) -> bool:
        """Whether the last detections have waited long enough for data that is not coming."""
        now = time.monotonic()
        overdue = now - self._news_at >= max(self._pipeline.config.latency_seconds, _SHORTEST_SILENCE_SECONDS)
        if not self._source.rewinds:
            return overdue
        # A server keeps what it could not send. Only a fresh connection that brings nothing shows that it has none.
        asked = self._news_at < self._connected_at <= now - _SHORTEST_SILENCE_SECONDS
        return overdue and asked and self._source.connected

    def _flush(self) -> None:
        self._record(self._pipeline.process([], last=True))
        self._news_at = math.inf

    def _open_source(self, pipeline: Pipeline) -> LiveSource:
        if not is_seedlink(self._url):
            return ZeroMQSource(self._url, pipeline.config.service)
        position_ns = self._ledger.position_ns
        resume_ns = None if position_ns is None else position_ns - pipeline.context_ns
        return SeedLinkSource(self._url, pipeline.config.service, pipeline.library.channels, resume_ns)

    def _reload(self) -> None:
        """The new pipeline starts a little before the position, so that no event falls between the two."""
        self._notifier.send("RELOADING=1", f"MONOTONIC_USEC={time.monotonic_ns() // 1000}")
        old = self._pipeline
        try:
            config, library = self._load()
            if config.service != old.config.service:
                log.warning("the keys under 'service' have changed, and take effect only at a restart")
            pipeline = Pipeline(config.model_copy(update={"service": old.config.service}), library)
            source = self._open_source(pipeline) if self._source.rewinds else self._source
        except Exception as error:  # Running out of memory is no more reason to stop than a bad file is.
            log.error("not reloaded, and going on as before: %s", error or type(error).__name__)
            self.monitor.reload_failed()
            self._notifier.send("READY=1")
            return
        found = [] if source.rewinds else pipeline.take_over(old)
        if source is not self._source:
            self._source.close()
        self._pipeline, self._source = pipeline, source
        self.monitor.reloaded(pipeline, source)
        self._record(found)
        self._announce("reloaded")

    def _announce(self, what: str) -> None:
        library = self._pipeline.library
        status = f"{len(library.ids)} templates on {len(library.channels)} channels"
        log.info(
            "%s: %s (%s), encoder on %s", what, status, some(library.channels, 3), self._pipeline.detector.provider
        )
        self._notifier.send("READY=1", f"STATUS={status}")
