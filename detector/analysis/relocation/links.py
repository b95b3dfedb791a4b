"""This module collects the differential travel times between detections and their templates.

The events are the *nodes* of a graph, and each differential time is a *link* between two nodes.
"""

import logging
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from detector.catalog.event import PHASES
from detector.core.config.channels import SeedCodes
from detector.core.datatypes.arrays import F64, I64, Bool
from detector.core.datatypes.detection import SELF_MATCH, Detection
from detector.core.datatypes.place import LocalProjection, Place
from detector.core.io.errors import InputError

log = logging.getLogger(__name__)

# Each text completes a message that begins with "their templates".
NO_HYPOCENTRE, NOT_IN_LIBRARY = "have no hypocentre", "are not in the library"


class Node(NamedTuple):
    """A node is a template or a detection that is to be relocated. A detection starts at its template's place."""

    id: str
    time_ns: int
    place: Place
    magnitude: float | None
    template: str | None  # This is the id of a detection's template, and None for a template's own event.
    magnitude_type: str | None = None


class Links(NamedTuple):
    """This table has a row for each differential travel time, which belongs to two events, a channel and a phase."""

    first: I64  # `first` and `second` are indices into the pairing's nodes.
    second: I64
    channel: I64
    phase: I64
    seconds: F64  # This is the first event's travel time minus the second event's.
    weight: F64
    ncc: F64

    def where(self, chosen: Bool) -> "Links":
        """Return the rows for which `chosen` is true."""
        return Links._make(column[chosen] for column in self)


@dataclass(frozen=True)
class Pairing:
    """A pairing is the input of a relocation: the events, and the differential travel times that link them."""

    nodes: list[Node]
    channels: list[str]
    links: Links
    rejected: Links  # These times correlate too little, or were not measured, in which case their ncc is NaN.
    # This counts the detections that are not among the nodes, by what is wrong with their template and then by
    # template.
    left_out: dict[str, Counter[str]] = field(default_factory=dict)

    @property
    def projection(self) -> LocalProjection:
        """Return the local Cartesian frame around the first event, in which the relocation is solved."""
        return LocalProjection(self.nodes[0].place)

    @property
    def is_template(self) -> Bool:
        return np.array([node.template is None for node in self.nodes])

    @property
    def stations(self) -> list[str]:
        """Return each channel's station, as NET.STA."""
        return [".".join(SeedCodes.of(channel)[:2]) for channel in self.channels]

    def km(self) -> F64:
        """Return each event's starting position in km east, north and down, in the frame around the first event.

        Raise InputError if geographic and Cartesian coordinates are mixed.
        """
        try:
            return self.projection.km([node.place for node in self.nodes])
        except ValueError as error:
            raise InputError(f"the detections' locations: {error}") from None


class PairingBuilder:
    """A builder collects events and their differential times, and rejects times with an ncc below `least_ncc`."""

    def __init__(self, name: str, least_ncc: float) -> None:
        self._name, self._least_ncc = name, least_ncc
        self._nodes: list[Node] = []
        self._numbers: dict[tuple[str, int], int] = {}
        self._channels: dict[str, int] = {}
        self._parts = [np.empty((0, 7))]
        self.unlocated = 0  # This counts the detections whose template has no hypocentre.

    def number(self, node: Node) -> int:
        """Return the event's index in the list of events to relocate, adding the event if it is new."""
        if (number := self._numbers.setdefault((node.id, node.time_ns), len(self._nodes))) == len(self._nodes):
            self._nodes.append(node)
        return number

    def link(
        self, first: Node, second: Node, times: Iterable[tuple[str, str, float, float | None]], trust: float = 1.0
    ) -> None:
        """Add two events and the differential times between them.

        Each of `times` is a channel, a phase, the first event's travel time minus the second's in seconds, and an ncc.
        A time's weight is the square of the product of its ncc and `trust`.
        """
        second_number, first_number = self.number(second), self.number(first)
        rows = [
            (first_number, second_number, self._channel(channel), PHASES.index(phase), seconds, trust, ncc)
            for channel, phase, seconds, ncc in times
            if first_number != second_number
        ]
        self._parts.append(np.array(rows, np.float64).reshape(-1, 7))

    def _channel(self, name: str) -> int:
        return self._channels.setdefault(name, len(self._channels))

    def build(self, *, timed: bool) -> Pairing:
        """Return the collected events and differential times as the input of a relocation.

        Raise InputError if no event is located or no differential time is usable. `timed` says whether any template has
        a P or S arrival.
        """
        if not self._nodes:
            raise InputError(f"{self._name}: no detection has a hypocentre; build the library from a located catalogue")
        if not timed:
            raise InputError(f"{self._name}: no template has a P or S time; build the library with picks or --stations")
        *numbers, seconds, trust, ncc = np.concatenate(self._parts).T
        if not (good := ncc >= self._least_ncc).any():
            raise InputError(f"{self._name}: no detection has a time with a correlation of {self._least_ncc} or more")
        if self.unlocated:
            log.warning("%s: left out %d detections whose templates have no hypocentre", self._name, self.unlocated)
        first, second, channel, phase = np.array(numbers, np.int64)
        links = Links(first, second, channel, phase, seconds, (ncc * trust) ** 2, ncc)
        return Pairing(self._nodes, list(self._channels), links.where(good), links.where(~good))


def node_of(found: Detection, template: Node) -> Node:
    """Return a detection as an event to relocate, which starts at its template's hypocentre.

    If the detection is the template's own event, return `template`.
    """
    if found.ncc >= SELF_MATCH and found.time_ns == template.time_ns:
        return template
    return Node(found.id, found.time_ns, template.place, found.magnitude, template.id, found.magnitude_type)


def stored_pairing(detections: Iterable[Detection], name: str, least_ncc: float) -> Pairing:
    """Return each detection's differential times against its template, from the lags stored in the detection.

    No waveforms are read. `name` is the detections' name for messages.
    """
    builder, timed, unlocated = PairingBuilder(name, least_ncc), False, Counter[str]()
    for found in detections:
        if found.location and found.location.down is not None and found.template_time_ns is not None:
            size = None if found.magnitude is None else round(found.magnitude - (found.relative_magnitude or 0), 3)
            template = Node(found.template, found.template_time_ns, found.location, size, None, found.magnitude_type)
            times = [(trace.channel, p.phase, p.lag, p.ncc) for trace in found.traces for p in trace.picks]
            builder.link(node_of(found, template), template, times)
            timed |= bool(times)
        else:
            unlocated[found.template] += 1
    builder.unlocated = unlocated.total()
    return replace(builder.build(timed=timed), left_out={NO_HYPOCENTRE: unlocated})
