"""Where an event's template is cut."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from detector.catalog.event import PHASES, Event
from detector.core.config.channels import SeedCodes
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F64, I8, I64, Bool
from detector.core.datatypes.timebase import Grid, to_ns
from detector.templates.arrivals import Arrivals

NO_PHASE = -1  # Of a window that starts at its station's earliest pick, whichever phase that is.


class Windows(NamedTuple):
    """Those of one event, in the order of their channels. No two have the same channel and phase."""

    channel: I64
    phase: I8  # A place in PHASES, or NO_PHASE.
    start: I64  # The grid index of the first sample.
    arrival: F64  # [window, phase] as in `Arrivals`
    picked: Bool

    @classmethod
    def of(cls, places: Sequence[tuple[int, int, int]], arrivals: Arrivals) -> "Windows":
        """From rows of (channel, phase, start)."""
        channel, phase, start = np.array(sorted(places), np.int64).reshape(-1, 3).T
        return cls(channel, phase.astype(np.int8), start, arrivals.seconds[channel], arrivals.picked[channel])

    def only(self, chosen: Bool) -> "Windows":
        return Windows._make(column[chosen] for column in self)


class WindowPlacer:
    """Places windows on these channels as the configuration says."""

    def __init__(self, channels: Sequence[str], config: Config) -> None:
        self._channels, self._phases = channels, config.template.phases
        self._grid, self._before_ns = Grid(config.sampling_rate), to_ns(config.template.before)
        self._length = config.template_samples
        components = {str(phase): set(letters) for phase, letters in (self._phases or {}).items()}
        self._wanted = np.array([[component_of(c) in components.get(phase, ()) for phase in PHASES] for c in channels])

    def windows(self, event: Event, arrivals: Arrivals) -> Windows:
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
        """The noise before an event is a template's length that ends ahead of its time and of all its windows."""
        ahead = self._grid.index(event.time_ns - max(self._before_ns, 0))
        return int(windows.start.min(initial=ahead)) - self._length


def component_of(channel: str) -> str:
    return SeedCodes.of(channel).channel[-1:].upper()
