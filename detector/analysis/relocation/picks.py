"""The picks that are fit to hand to another program, and the travel times that they give."""

from collections.abc import Iterable, Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from detector.analysis.relocation.links import Node
from detector.catalog.event import PHASES
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.detection import Detection, Pick
from detector.core.datatypes.timebase import NS

if TYPE_CHECKING:
    from detector.templates.library import Library

_PREDICTED_WEIGHT = 0.1  # Such a time holds the medium's error, which cancels only within its template's family.


def sensor_of(channel: str) -> str:
    return ".".join(SeedCodes.of(channel)[:3])


def best_picks(found: Detection, least_ncc: float) -> list[tuple[str, Pick]]:
    """The measured picks, with their channels. Of a sensor's channels, the one that correlates best gives a phase."""
    measured = [
        (pick.ncc, trace.channel, pick)
        for trace in found.traces
        for pick in trace.picks
        if pick.ncc is not None and pick.ncc >= least_ncc
    ]
    measured.sort(key=lambda each: each[0])
    best = {(sensor_of(channel), pick.phase): (channel, pick) for _, channel, pick in measured}
    return [best[key] for key in sorted(best)]


class TravelTime(NamedTuple):
    channel: str
    phase: str
    seconds: float  # From the time that the event is listed with.
    predicted: bool  # Whether the template's arrival comes from the medium.
    ncc: float = 1.0

    @property
    def weight(self) -> float:
        return self.ncc**2 * (_PREDICTED_WEIGHT if self.predicted else 1)


class TravelTimes:
    """Those of the detections, and of their templates' own events."""

    def __init__(self, least_ncc: float, library: "Library | None") -> None:
        self._least_ncc, self._library = least_ncc, library
        self._numbers = {name: number for number, name in enumerate(library.ids)} if library else {}
        self._detections: dict[str, list[TravelTime]] = {}
        self._templates: dict[tuple[str, int | None], dict[tuple[str, str], TravelTime]] = {}

    def noting(self, detections: Iterable[Detection]) -> Iterator[Detection]:
        """Passes them on, because a pipe can be read only once."""
        for found in detections:
            self._detections[found.id] = [
                TravelTime(channel, p.phase, (p.time_ns - found.time_ns) / NS, p.predicted, p.ncc or 0)
                for channel, p in best_picks(found, self._least_ncc)
            ]
            known = self._templates.setdefault((found.template, found.template_time_ns), {})
            for trace in found.traces:
                for p in trace.picks:
                    if (trace.channel, p.phase) not in known:
                        seconds = (p.time_ns - found.time_ns) / NS - p.lag
                        known[trace.channel, p.phase] = TravelTime(trace.channel, p.phase, seconds, p.predicted)
            yield found

    def of(self, node: Node) -> list[TravelTime]:
        if node.template is not None:
            return self._detections[node.id]
        if not (library := self._library):
            return list(self._templates[node.id, node.time_ns].values())
        traces = library.traces(self._numbers[node.id])  # The library also has the templates that detected nothing.
        channels, arrivals, picked = library.channel[traces], library.arrival[traces], library.picked[traces]
        return [
            TravelTime(
                library.channels[channels[row]], PHASES[phase], float(arrivals[row, phase]), not picked[row, phase]
            )
            for row, phase in np.argwhere(np.isfinite(arrivals)).tolist()
        ]
