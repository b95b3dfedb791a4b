"""The daemon's loop: receive, detect, store, publish."""

import logging
import math
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack
from pathlib import Path
from typing import Any

from detector.config import Config
from detector.detection import Detection
from detector.engine.detector import Detector
from detector.engine.stats import describe_drops
from detector.errors import InputError, some
from detector.library.library import Library
from detector.service.metrics import serve_metrics
from detector.service.publisher import Publisher
from detector.service.store import open_store
from detector.sources.zeromq import ZeroMQSource
from detector.timebase import format_time

log = logging.getLogger(__name__)

_POLL_SECONDS = 0.1
_SHORTEST_SILENCE_SECONDS = 1.0
_LONGEST_DRAIN_SECONDS = 10.0
_REPORT_SECONDS = 60.0


def serve(config: Config, library: Library, state: Path, stopping: Callable[[], bool]) -> None:
    """Run until `stopping` says so."""
    service = config.service
    if not service.source:
        raise InputError("no source: give --source, or service.source in the config")
    detector = Detector(config, library)
    with ExitStack() as stack:
        publisher = stack.enter_context(Publisher(service.publish)) if service.publish else None
        store = stack.enter_context(open_store(state))
        source = stack.enter_context(ZeroMQSource(service.source, service.queue_packets))

        def deliver(detections: Sequence[Detection]) -> None:
            """Stored first: whatever a subscriber has heard of survives a crash."""
            new = store.add(detections)
            for detection in detections:
                if publisher and detection in new:
                    publisher.publish(detection)
                at, again = format_time(detection.time_ns), "" if detection in new else " (already stored)"
                log.info("detection at %s: %r, ncc %.3f%s", at, detection.template, detection.ncc, again)

        loop = _Loop(detector, source, deliver, config.latency_seconds)
        if service.metrics:
            log.info("metrics on %s", stack.enter_context(serve_metrics(service.metrics, loop.summary)))
        if publisher:
            log.info("publishing on %s", publisher.endpoint)
        log.info(
            "ready: %d templates, source %s, channels %s", len(library.ids), source.endpoint, some(library.channels)
        )
        loop.run(stopping)
        summary = loop.summary()
        log.info("stopped after %(packets)d packets, %(windows)d windows and %(detections)d detections", summary)


class _Loop:
    def __init__(
        self,
        detector: Detector,
        source: ZeroMQSource,
        deliver: Callable[[Sequence[Detection]], None],
        latency_seconds: float,
    ) -> None:
        self._detector, self._source, self._deliver = detector, source, deliver
        self._latency_seconds = max(latency_seconds, _SHORTEST_SILENCE_SECONDS)
        self._heard_at = math.inf  # Since the last flush.
        self._connected = False
        self._reported = ""
        self._reported_at = -math.inf

    def summary(self) -> dict[str, Any]:
        summary = self._detector.summary()
        summary["dropped_packets"]["malformed"] = self._source.malformed
        return summary

    def run(self, stopping: Callable[[], bool]) -> None:
        checked_at = -math.inf
        while not stopping():
            if not self._step() and self._silent():
                self._flush()
            if time.monotonic() - checked_at >= _POLL_SECONDS:
                checked_at = time.monotonic()
                self._report_connection()
                self._report_drops()
        # A publisher cannot be asked again, so finish what it has sent, unless it never pauses.
        deadline = time.monotonic() + _LONGEST_DRAIN_SECONDS
        while self._step() and time.monotonic() < deadline:
            pass
        self._flush()

    def _step(self) -> bool:
        if not (packets := self._source.packets(_POLL_SECONDS)):
            return False
        if detections := self._detector.push(*packets):
            self._deliver(detections)
        self._heard_at = time.monotonic()
        return True

    def _silent(self) -> bool:
        """Whether the last detections have waited long enough for data that is not coming."""
        patience = self._latency_seconds if self._connected else _SHORTEST_SILENCE_SECONDS
        return time.monotonic() - self._heard_at >= patience

    def _flush(self) -> None:
        self._deliver(self._detector.flush())
        self._heard_at = math.inf

    def _report_connection(self) -> None:
        if (connected := self._source.connected()) != self._connected:
            self._connected = connected
            if connected:
                log.info("connected to %s", self._source.endpoint)
            else:
                log.warning("lost %s; waiting for it to return", self._source.endpoint)

    def _report_drops(self) -> None:
        dropped = describe_drops(self._detector.summary())
        if dropped != self._reported and time.monotonic() - self._reported_at >= _REPORT_SECONDS:
            self._reported, self._reported_at = dropped, time.monotonic()
            log.warning("dropped so far: %s", dropped)
