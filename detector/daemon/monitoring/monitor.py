"""This module gathers the daemon's metrics, and answers the checks of health and readiness."""

import logging
import time
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

from detector.core.config.channels import station_numbers
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import InputError, some
from detector.daemon.announcer import Announcer
from detector.daemon.monitoring.metrics import MetricValues
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.store import reading
from detector.search.stats import added, describe_drops
from detector.waveforms.live.sources import Sources

if TYPE_CHECKING:
    from detector.daemon.learning import Learning

log = logging.getLogger(__name__)

_STUCK_SECONDS = 60.0
_REPORT_SECONDS = 60.0


class Monitor:
    """A monitor reports on the running daemon. The web server's threads read the monitor while the loop runs."""

    def __init__(
        self, pipeline: Pipeline, sources: Sources, announcer: Announcer, state: Path, learning: "Learning | None"
    ) -> None:
        self._pipeline, self._announcer, self._state, self._learning = pipeline, announcer, state, learning
        # Sources and totals share one tuple, so that a reader never pairs new sources with old totals.
        self._watched: tuple[Sources, dict[str, Any]] = sources, {}
        self._reloads = {"success": 0, "failure": 0}
        self._reload_successful = True
        self._began_at = self._beat_at = self._reported_at = time.monotonic()
        self._reported_drops, self._reported_absent = "", list[str]()

    def watch(self, sources: Sources) -> None:
        """Report on these sources in place of the former sources, whose counts are carried over."""
        counts = self._source_counts()
        self._watched = sources, counts | {"reconnects": counts["reconnects"] + 1}

    def reloaded(self, successful: bool) -> None:
        """Count a reload for the metrics."""
        self._reloads["success" if successful else "failure"] += 1
        self._reload_successful = successful

    def beat(self) -> None:
        """Note that the loop is running, and once a minute log any change in the dropped data or the live channels."""
        self._beat_at = now = time.monotonic()
        if now - self._reported_at < _REPORT_SECONDS:
            return
        self._reported_at, channels = now, self._pipeline.channels
        if (drops := describe_drops(self._counts())) != self._reported_drops:
            log.warning("dropped so far, or too late for the live search: %s", drops)
        absent = sorted(set(channels) - set(self._pipeline.live_channels(now)))
        if absent != self._reported_absent:
            live = f"{len(channels) - len(absent)} of {len(channels)} channels are live"
            log.log(
                logging.WARNING if absent else logging.INFO, "%s", f"{live}; not {some(absent)}" if absent else live
            )
        self._reported_drops, self._reported_absent = drops, absent

    def unhealthy(self) -> str | None:
        """Return a description of the problem if the loop is stuck, and otherwise None."""
        idle = time.monotonic() - self._beat_at
        return f"the processing loop has not turned for {idle:.0f} s" if idle > _STUCK_SECONDS else None

    def unready(self) -> str | None:
        """Return the reason why the daemon could not detect an event now, or None if the daemon could."""
        sources, _ = self._watched
        live, rules = self._pipeline.live_channels(time.monotonic()), self._pipeline.config.detection
        if not sources.connected:
            return f"not connected to {', '.join(sources.states)}"
        if len(live) < (needed := self._required_channels()):
            return f"{len(live)} live channels, and detection needs {needed}"
        if (stations := len(set(station_numbers(live)))) < rules.min_stations:
            return f"{stations} live stations, and detection needs {rules.min_stations}"
        return self.unhealthy()

    def read(self) -> MetricValues:
        pipeline, (sources, _), counts, now = self._pipeline, self._watched, self._counts(), time.monotonic()
        search, system_ns, position_ns = pipeline.search, time.time_ns(), pipeline.position_ns
        values = counts | {
            "detections": self._announcer.detections,
            "revisions": dict(self._announcer.revisions),
            "holes": pipeline.holes.count,
            "hole_seconds": pipeline.holes.seconds,
            "searched_again_seconds": pipeline.searched_again_seconds,
            "spool_errors": pipeline.spool.errors,
            "spool_damaged_bytes": pipeline.spool.damaged_bytes,
            "stage_seconds": counts["seconds"],
            "reloads": dict(self._reloads),
            "source_connected": sources.connected,
            "source_up": sources.states,
            "source_refuses_times": sources.refuses_times,
            "channels": len(pipeline.channels),
            "live_channels": len(pipeline.live_channels(now)),
            "required_channels": self._required_channels(),
            "channel_latency_seconds": {
                channel: now - self._began_at if end_ns is None else (system_ns - end_ns) / NS
                for channel, end_ns in pipeline.intake.newest_ns.items()
            },
            "backlog_packets": sources.backlog,
            "unsearched_seconds": pipeline.unsearched.times.total_ns / NS,
            "missing_seconds": self._missing_seconds(),
            "spool_bytes": pipeline.spool.size_bytes,
            "position_timestamp_seconds": None if position_ns is None else position_ns / NS,
            "templates": len(search.library.ids) if search else 0,
            "last_reload_successful": self._reload_successful,
        }
        return MetricValues(values | (self._learning.readings() if self._learning else {}), self.provider)

    @property
    def provider(self) -> str:
        """Return the ONNX Runtime provider on which the encoder runs, or "" if no encoder is loaded."""
        search = self._pipeline.search
        return search.encoder.provider if search else self._learning.provider if self._learning else ""

    def _required_channels(self) -> int:
        search, rules = self._pipeline.search, self._pipeline.config.detection
        return search.library.fewest_channels(rules) if search else max(rules.min_channels, rules.min_stations)

    def _missing_seconds(self) -> float | None:
        with suppress(InputError), reading(self._state) as store:
            return store.holes.seconds if store else None
        return None

    def _counts(self) -> dict[str, Any]:
        """Return the counts of the pipeline and the sources since the daemon's start, summed across reloads."""
        counts, of_sources = self._pipeline.tally.counts(), self._source_counts()
        return counts | of_sources | {"dropped_packets": counts["dropped_packets"] | of_sources["dropped_packets"]}

    def _source_counts(self) -> dict[str, Any]:
        sources, earlier = self._watched
        own = {"reconnects": sources.reconnects, "overloads": sources.overloads, "dropped_packets": sources.dropped}
        return added(earlier, own)
