"""This module answers the live page's frequent request for the channels' states and the latest detections."""

import math
import statistics
import time

import numpy as np

from detector.core.datatypes.timebase import NS, format_time, parse_time
from detector.daemon.monitoring.monitor import Monitor
from detector.daemon.pipeline import Pipeline
from detector.daemon.state.digest import Row
from detector.daemon.state.store import Store
from detector.daemon.web.history import HistoryPanels
from detector.pages.panels import Json
from detector.pages.panels.settings import settings

_MOST_DETECTIONS, _MOST_REVISIONS = 50, 200


class Status:
    """This class computes the live page's status. Only one thread at a time may call `read`."""

    def __init__(self, pipeline: Pipeline, monitor: Monitor, history: HistoryPanels) -> None:
        self._pipeline, self._monitor, self._history = pipeline, monitor, history
        self._newest: dict[str, int | None] = {}  # This holds each channel's newest time at the last request.
        self._looked_at = -math.inf
        # This holds when each channel was last seen to send data without being live.
        self._in_vain_at: dict[str, float] = {}

    def read(self, store: Store, group: str | None) -> Json:
        """Return the daemon's state, the channels' states and the latest detections.

        With a `group`, only the detections of the family or template of that name are listed.
        """
        pipeline, digest, last_revision = self._pipeline, store.digest, store.last_revision
        search, position_ns, family_of = pipeline.search, pipeline.position_ns, self._history.family_of
        rows = (
            digest.last(_MOST_DETECTIONS) if group is None else digest.numbered(self.members(group, _MOST_DETECTIONS))
        )
        revised = digest.revised(max(0, last_revision - _MOST_REVISIONS), _MOST_REVISIONS)
        changed = {sequence for sequence, _, _ in revised}
        listed: list[Json] = [_listed(row) | {"fate": "revised" if row[0] in changed else None} for row in rows]
        oldest = rows[0][0] if len(rows) == _MOST_DETECTIONS else 0
        listed += [_retracted(number, name) for number, name, act in revised if act == "retracted" and number > oldest]
        listed = [row | {"family": family_of.get(row["template"])} for row in listed]
        listed = [row for row in listed if group is None or group in (row["template"], row["family"])]
        return {
            "problem": self._monitor.unready(),
            "settings": settings(pipeline.config, search.library if search else None),
            "templates": len(search.library.ids) if search else 0,
            "decimals": min(9, max(2, math.ceil(math.log10(pipeline.config.sampling_rate)))),
            "position": None if position_ns is None or not search else format_time(position_ns),
            "changes": [store.last_sequence, last_revision],
            "channels": self._channels(),
            "detections": sorted(listed, key=lambda row: -row["sequence"])[:_MOST_DETECTIONS],
        }

    def members(self, group: str, most: int) -> list[int]:
        """Return the sequence numbers of the last `most` detections of a family or a template. Any thread may ask."""
        (sequences, events), family_of = self._history.cache.held, self._history.family_of
        names = {group, *(name for name, family in family_of.items() if family == group)}
        own = np.isin(events.template, [number for number, name in enumerate(events.names) if name in names])
        last: list[int] = np.sort(sequences[own])[-most:].tolist()
        return last

    def _channels(self) -> list[Json]:
        pipeline, now, system_ns = self._pipeline, time.monotonic(), time.time_ns()
        newest, latency = dict(pipeline.intake.newest_ns), pipeline.config.latency_seconds
        live, patience = set(pipeline.live_channels(now)), max(latency, 1)
        delivering = set(pipeline.horizon.live_channels(now, with_blanks=True))
        before = self._newest if now - self._looked_at <= patience else newest
        self._newest, self._looked_at = newest, now
        ends = [end_ns for end_ns in newest.values() if end_ns is not None]
        network_ns, rows = statistics.median_high(ends) if ends else 0, list[Json]()
        for channel, end_ns in newest.items():
            if end_ns is None:
                rows.append({"channel": channel, "state": "no data yet"})
                continue
            if channel not in live and end_ns != before.get(channel):
                self._in_vain_at[channel] = now
            delay, behind = (system_ns - end_ns) / NS, max(0, network_ns - end_ns) / NS
            if channel in live:
                state = "live"
            elif channel in delivering:
                state = "unusable"
            elif delay < -latency:
                state = "clock ahead"
            else:
                state = "late" if now - self._in_vain_at.get(channel, -math.inf) <= patience else "stalled"
            rows.append({"channel": channel, "state": state, "delay": round(delay, 3), "behind": round(behind, 4)})
        return rows


def _listed(row: Row) -> Json:
    sequence, time_ns, fields = row
    keys = "template", "ncc", "magnitude", "relative_magnitude", "channels"
    return {"sequence": sequence, "time": format_time(time_ns), **dict(zip(keys, fields[: len(keys)], strict=True))}


def _retracted(sequence: int, name: str) -> Json:
    """Return the table row of a retracted detection, from its id `name`, which is all that is left of the detection."""
    at, _, template = name.partition("-")
    return {"sequence": sequence, "time": format_time(parse_time(at)), "template": template, "fate": "retracted"}
