"""This module decides on which channels, and at which times, an event's template is cut."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detector.catalog.event import PHASES, Event
from detector.core.config.channels import SeedCodes
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I8, I64, Bool
from detector.core.datatypes.timebase import Grid, to_ns
from detector.templates.arrivals import Arrivals

NO_PHASE = -1  # This marks a window that is cut at its station's earliest pick, whichever phase that is.


class Windows(NamedTuple):
    """Windows lists where one event's template is cut, with an entry for each window, in the order of the channels.

    No two windows have the same channel and phase.
    """

    channel: I64
    phase: I8  # This is an index into PHASES, or NO_PHASE.
    start: I64  # This is the grid index of the window's first sample.
    arrival: F64  # Each window's row holds the seconds from the event's time to P and to S, or NaN if unknown.
    picked: Bool  # Each window's row says whether P and S are picks.

    @classmethod
    def of(cls, places: Sequence[tuple[int, int, int]], arrivals: Arrivals) -> "Windows":
        """Make the windows from rows of (channel, phase, start), and note the arrivals at each window's channel."""
        channel, phase, start = np.array(sorted(places), np.int64).reshape(-1, 3).T
        return cls(channel, phase.astype(np.int8), start, arrivals.seconds[channel], arrivals.picked[channel])

    def only(self, chosen: Bool) -> "Windows":
        """Return the windows that are marked True in `chosen`."""
        return Windows._make(column[chosen] for column in self)


class WindowPlacer:
    """A window placer works out where events' windows start on a set of channels, as the configuration says."""

    def __init__(self, channels: Sequence[str], config: Config) -> None:
        self._channels, self._phases = channels, config.template.phases
        self._grid, self._before_ns = Grid(config.sampling_rate), to_ns(config.template.before)
        self._length = config.template_samples
        components = {str(phase): set(letters) for phase, letters in (self._phases or {}).items()}
        self._wanted = np.array([[component_of(c) in components.get(phase, ()) for phase in PHASES] for c in channels])

    def windows(self, event: Event, arrivals: Arrivals) -> Windows:
        """Return the event's windows, each of which starts `template.before` ahead of an arrival.

        Without `template.phases`, the arrival is the station's earliest pick, or the time of an event without picks.
        """

        def time_ns(number: int, phase: int) -> int | None:
            if phase == NO_PHASE:
                return event.arrival_ns(self._channels[number])
            if arrivals.picked[number, phase]:
                return event.pick_ns(self._channels[number], PHASES[phase])
            return event.time_ns + to_ns(arrivals.seconds[number, phase])

        if self._phases:
            wanted = np.argwhere(self._wanted & np.isfinite(arrivals.seconds)).tolist()
        else:
            wanted = [[number, NO_PHASE] for number in range(len(self._channels))]
        timed = ((number, phase, at_ns) for number, phase in wanted if (at_ns := time_ns(number, phase)) is not None)
        return Windows.of([(n, phase, self._grid.index(at - self._before_ns)) for n, phase, at in timed], arrivals)

    def noise_start(self, event: Event, windows: Windows) -> int:
        """Return the grid index at which the noise before an event starts.

        The noise is as long as a template, and ends ahead of the event's time and of all the event's windows.
        """
        ahead = self._grid.index(event.time_ns - max(self._before_ns, 0))
        return int(windows.start.min(initial=ahead)) - self._length


def component_of(channel: str) -> str:
    """Return the component of a channel id, which is the last letter of the channel code, in upper case."""
    return SeedCodes.of(channel).channel[-1:].upper()
