"""The data of some consecutive hops, as the search stages take it."""

from contextlib import AbstractContextManager

import numpy as np

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64
from detector.search.geometry import HISTORY_SAMPLES, Geometry
from detector.search.kernels.exact import Samples
from detector.search.kernels.norms import active_hops, fill_inverse_norms
from detector.search.stats import timing


class Block:
    """Position 0 is the first sample of the first hop."""

    def __init__(self, first_hop: int, hops: int, room: F32, geometry: Geometry) -> None:
        """`room[0]` is the history: [channel, sample] of `Geometry.stretch`, with NaN in gaps. `room[1]` is free."""
        history = room[0]
        self.first_hop, self.hops, self.room, self.history, self._geometry = first_hop, hops, room, history, geometry
        self.seconds: dict[str, float] = {}  # Spent on it, by stage.
        self.recorded = history[:, HISTORY_SAMPLES:]  # [channel, position]
        # [channel, position] of the template-long window that starts there, or zero if it is not live. Few are ever
        # needed, so they are valid only where `normalise` has been called.
        self.inverse_norms = room[1]
        self._normalised = np.zeros((len(history), self.recorded.shape[1] // geometry.length + 2), np.bool_)
        self.samples = Samples(history, HISTORY_SAMPLES, self.inverse_norms)
        with self.timing("normalise"):
            reach = geometry.span + geometry.most_offset
            # [hop] whether any channel is live where a template could meet it
            self.active = active_hops(history, HISTORY_SAMPLES, geometry.length, hops, geometry.hop, reach)

    def timing(self, stage: str) -> AbstractContextManager[None]:
        return timing(self.seconds, stage)

    def windows(self, count: int, first: int = 0) -> F32:
        """A view [channel, window, sample] for the encoder."""
        windows = np.lib.stride_tricks.sliding_window_view(self.recorded, WINDOW_SAMPLES, axis=1)
        return windows[:, :: self._geometry.hop][:, first : first + count]

    def normalise(self, channels: I64, starts: I64, count: int) -> None:
        """Compute the inverse norms of `count` positions from each start on its channel."""
        length = self._geometry.length
        phase, done = self.first_hop * self._geometry.hop % length, self._normalised
        fill_inverse_norms(
            self.history, HISTORY_SAMPLES, length, phase, channels, starts, count, done, self.inverse_norms
        )

    def normalise_all(self) -> None:
        channels = np.arange(len(self.history))
        self.normalise(channels, 0 * channels, self.recorded.shape[1] - self._geometry.length + 1)
