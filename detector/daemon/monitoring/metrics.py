"""This module defines the daemon's Prometheus metrics."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector
from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from detector import __version__

# Each metric has a label, or None, and a help text. The value of a labelled metric is a dict by label value.
_COUNTERS = {
    "packets": (None, "Well-formed packets received."),
    "dropped_packets": ("reason", "Packets that were not used."),
    "dropped_samples": ("reason", "Samples that were not used, or came too late for the live search."),
    "gaps": (None, "Restarts of a channel's filter, after a gap or a change of rate."),
    "windows": (None, "Hops of the network that were searched."),
    "pairs": (None, "Windows times templates."),
    "pairs_correlated": (None, "Pairs that got the coherent pass or an exact correlation."),
    "detections": (None, "Detections stored."),
    "revisions": ("action", "Stored detections that were changed or retracted."),
    "holes": (None, "Stretches of a channel that the live search has passed without their data."),
    "hole_seconds": (None, "The length of those stretches, summed over the channels."),
    "searched_again_seconds": (None, "Seconds of late data that have been searched."),
    "spool_errors": (None, "Times that packets could not be written to the spool."),
    "spool_damaged_bytes": (None, "Bytes of the spool's files that were found to be unreadable."),
    "stage_seconds": ("stage", "Wall time spent in each stage."),
    "reconnects": (None, "Connections to the source after the first."),
    "overloads": (None, "Times that the queue ran full while the source could not be made to wait."),
    "templates_learnt": (None, "Templates that have been learnt since the start."),
    "learning_errors": (None, "Failures of learning, and repairs of its files."),
    "reloads": ("result", "Reloads of the configuration and the library."),
}
_GAUGES = {
    "source_connected": (None, "Whether any source is connected."),
    "source_up": ("source", "Whether this source is connected."),
    "source_refuses_times": (None, "Whether a SeedLink server refuses to be asked for the past."),
    "channels": (None, "Channels in the library, or without one all that have been heard."),
    "live_channels": (None, "Channels that deliver searchable data within max_latency."),
    "required_channels": (None, "The fewest channels that can meet detection.min_channels and min_stations."),
    "channel_latency_seconds": ("channel", "System time less the end of the channel's last packet, or time waited."),
    "backlog_packets": (None, "Packets that wait to be processed."),
    "position_timestamp_seconds": (None, "The live search has stored its detections up to this time."),
    "unsearched_seconds": (None, "Seconds of which data has come, and has yet to be searched."),
    "missing_seconds": (None, "The length of the holes that are still open, summed over the channels."),
    "spool_bytes": (None, "The size of the spool's files."),
    "templates": (None, "Templates that are searched for, learnt ones included."),
    "learnt_templates": (None, "Learnt templates that have not been removed."),
    "remembered_windows": (None, "Windows in the state folder's index of codes."),
    "unlearnt_seconds": (None, "Seconds of data that the learner is behind the live search."),
    "last_reload_successful": (None, "Whether the files on disk were good at the last reload."),
}


@dataclass(frozen=True)
class MetricValues:
    """These are the current values of the metrics by name, and the ONNX Runtime provider that runs the encoder.

    A value of None is not known yet, and the metrics of learning may be absent.
    """

    values: dict[str, Any]
    provider: str


class _Collector(Collector):
    def __init__(self, read: Callable[[], MetricValues]) -> None:
        self._read = read

    def collect(self) -> Iterator[Metric]:
        reading = self._read()
        yield InfoMetricFamily("wavehash_build", "The version that is running.", {"version": __version__})
        yield InfoMetricFamily("wavehash_encoder", "Where the encoder really runs.", {"provider": reading.provider})
        for table, kind in ((_COUNTERS, CounterMetricFamily), (_GAUGES, GaugeMetricFamily)):
            for key, (label, text) in table.items():
                family = kind(f"wavehash_{key}", text, labels=[label] if label else [])
                for name, value in reading.values[key].items() if label else [("", reading.values.get(key))]:
                    if value is not None:
                        family.add_metric([name] if label else [], float(value))
                yield family


def registry_of(read: Callable[[], MetricValues]) -> CollectorRegistry:
    """Return a Prometheus registry that calls `read` at each scrape, and that also reports on the process."""
    registry = CollectorRegistry()
    registry.register(_Collector(read))
    ProcessCollector(registry=registry)
    return registry
