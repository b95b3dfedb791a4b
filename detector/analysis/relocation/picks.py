"""This module chooses the picks that are good enough for another program, and turns them into travel times."""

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

# A predicted time holds the velocity model's error, which cancels only within one template's family.
_PREDICTED_WEIGHT = 0.1


def sensor_of(channel: str) -> str:
    """Return the NET.STA.LOC of a channel, which all components of one sensor share."""
    return ".".join(SeedCodes.of(channel)[:3])


def best_picks(found: Detection, least_ncc: float) -> list[tuple[str, Pick]]:
    """Return a detection's picks that reach `least_ncc`, each with its channel.

    Of a sensor's channels, the one that correlates best gives each phase.
    """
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
    """A travel time says when one phase of an event reaches one channel."""

    channel: str
    phase: str
    seconds: float  # The seconds count from the time that the event is listed with.
    predicted: bool  # This is true if the template's arrival comes from the velocity model.
    ncc: float = 1.0

    @property
    def weight(self) -> float:
        """Return the square of the ncc, scaled down if the arrival was predicted and not picked."""
        return self.ncc**2 * (_PREDICTED_WEIGHT if self.predicted else 1)


class TravelTimes:
    """This class collects the travel times of detections and of their templates' events, for hypoDD's files.

    Without a library, a template's travel times are worked out from its detections' picks and lags.
    """

    def __init__(self, least_ncc: float, library: "Library | None") -> None:
        self._least_ncc, self._library = least_ncc, library
        self._numbers = {name: number for number, name in enumerate(library.ids)} if library else {}
        self._detections: dict[str, list[TravelTime]] = {}
        self._templates: dict[tuple[str, int | None], dict[tuple[str, str], TravelTime]] = {}

    def noting(self, detections: Iterable[Detection]) -> Iterator[Detection]:
        """Yield the detections unchanged while recording their travel times, because a pipe can be read only once."""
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
        """Return the travel times of a template's event, or of a detection that the method `noting` has recorded."""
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
