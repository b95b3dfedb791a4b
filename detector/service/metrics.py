"""The daemon's counts, for Prometheus."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

from prometheus_client import CollectorRegistry, ProcessCollector, start_http_server
from prometheus_client.core import CounterMetricFamily, InfoMetricFamily, Metric
from prometheus_client.registry import Collector

from detector import __version__
from detector.errors import InputError

# Key of the summary: (name, label or None, help).
_COUNTERS = {
    "packets": ("packets", None, "Well-formed packets with samples received."),
    "gaps": ("gaps", None, "Restarts of a channel's filter, after a gap or a change of rate."),
    "windows": ("windows", None, "Hops of the network that were searched."),
    "pairs": ("pairs", None, "Windows times templates."),
    "pairs_correlated": ("pairs_correlated", None, "Pairs that got a coarse or an exact correlation."),
    "detections": ("detections", None, "Detections made."),
    "dropped_packets": ("dropped_packets", "reason", "Packets that were not used."),
    "dropped_samples": ("dropped_samples", "reason", "Samples that were not used."),
    "seconds": ("stage_seconds", "stage", "Wall time spent in each stage."),
}


class _SummaryCollector(Collector):
    def __init__(self, summary: Callable[[], dict[str, Any]]) -> None:
        self._summary = summary

    def collect(self) -> Iterator[Metric]:
        summary = self._summary()
        yield InfoMetricFamily("wavehash_build", "The version that is running.", {"version": __version__})
        for key, (name, label, text) in _COUNTERS.items():
            family = CounterMetricFamily(f"wavehash_{name}", text, labels=[label] if label else [])
            for kind, value in summary[key].items() if label else [(None, summary[key])]:
                family.add_metric([kind] if label else [], value)
            yield family


@contextmanager
def serve_metrics(address: str, summary: Callable[[], dict[str, Any]]) -> Iterator[str]:
    """Serve on HOST:PORT, or on loopback if there is no host. Gives the URL."""
    match = re.fullmatch(r"(?:([^/]*):)?(\d{1,5})", address)
    if not match or int(match[2]) >= 2**16:
        raise InputError(f"{address}: not a metrics address like 127.0.0.1:9464")
    host = match[1] or "127.0.0.1"
    registry = CollectorRegistry()
    registry.register(_SummaryCollector(summary))
    ProcessCollector(registry=registry)
    try:
        server, _ = start_http_server(int(match[2]), host.strip("[]"), registry)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{address}: cannot listen: {getattr(error, 'strerror', error)}") from None
    try:
        yield f"http://{host}:{server.server_port}/metrics"
    finally:
        server.shutdown()
        server.server_close()
