"""This module holds the ring buffer in which a channel's conditioned samples wait for the search."""

import numpy as np

from detector.core.datatypes.arrays import F32

NEVER = -(2**63)


class Ring:
    """A ring is a fixed-size buffer of one channel's latest samples, addressed by their index on the time grid."""

    def __init__(self, capacity: int) -> None:
        self._samples = np.full(capacity, np.nan, np.float32)
        self.head = NEVER  # This is the index after the newest sample. All earlier samples are final.

    def write(self, index: int, samples: F32) -> None:
        """Append samples that begin at grid index `index`, leaving NaN in any gap.

        Samples before `head`, the end of what has been written, are ignored.
        """
        capacity, stop = len(self._samples), index + len(samples)
        if stop <= self.head:
            return
        oldest = max(self.head, stop - capacity)
        for place, _ in self._places(oldest, index):
            self._samples[place] = np.nan
        for place, at in self._places(max(oldest, index), stop):
            self._samples[place] = samples[at - index : at - index + place.stop - place.start]
        self.head = stop

    def read(self, index: int, out: F32) -> None:
        """Fill `out` with the samples from `index` on, and with NaN where the ring has none."""
        start, stop = max(index, self.head - len(self._samples)), min(index + len(out), self.head)
        out[: start - index] = out[max(0, stop - index) :] = np.nan
        for place, at in self._places(start, stop):
            out[at - index : at - index + place.stop - place.start] = self._samples[place]

    def _places(self, start: int, stop: int) -> list[tuple[slice, int]]:
        """Return the array's slices for the grid indices from `start` to `stop`, each with its first grid index."""
        if start >= stop:
            return []
        at = start % len(self._samples)
        fitting = min(stop - start, len(self._samples) - at)
        return [(slice(at, at + fitting), start), *self._places(start + fitting, stop)]
