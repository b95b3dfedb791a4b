"""This module groups templates, or detections, into families of similar waveforms."""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

from detector.analysis.repeats import families
from detector.analysis.repeats.matched import Matched
from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import I64
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import format_time
from detector.templates.edit import fitted
from detector.templates.library import Library
from detector.waveforms.files.archive import Archive


class Families(NamedTuple):
    """This class holds events and their family numbers: 1 for the largest family, and 0 for an event without one."""

    events: Library
    numbers: I64

    def rows(self) -> Iterator[tuple[object, ...]]:
        """Yield a table's header, and then each event's id, time and family, which is None if the event is alone."""
        yield "id", "time", "family"
        times = map(format_time, self.events.event_ns.tolist())
        yield from zip(self.events.ids, times, [number or None for number in self.numbers.tolist()], strict=True)


def group_events(
    config: Config,
    library: Library,
    detected: tuple[Iterable[Detection], Archive] | None,
    most_bits: float | None,
    least_ncc: float | None,
) -> Families:
    """Group the library's templates or, if `detected` gives detections and their recordings, those detections.

    Two events are linked if their hash codes differ in at most `most_bits` bits on average over the channels, and if
    their mean correlation reaches `least_ncc`. None stands for the default distance, and for no test of correlation.
    """
    events = fitted(library, config)
    if detected:
        events = Matched.of(detected[0], events).as_library(config, detected[1])
    most_bits = families.MOST_BITS if most_bits is None else most_bits
    numbers = families.families(events, most_bits, least_ncc, config.detection.min_channels, Workers(config.threads))
    return Families(events, numbers)
