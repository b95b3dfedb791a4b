"""This module holds the samples of some consecutive hops, in the form in which the stages of the search take them."""

from contextlib import AbstractContextManager

import numpy as np

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64
from detector.search.geometry import HISTORY_SAMPLES, Geometry
from detector.search.kernels.exact import Samples
from detector.search.kernels.norms import active_hops, fill_inverse_norms
from detector.search.stats import timing


class Block:
    """A block is the filtered data of all channels for up to 64 consecutive hops, which are searched together.

    A *position* counts samples from the first sample of the block's first hop.
    """

    def __init__(self, first_hop: int, hops: int, buffers: F32, geometry: Geometry) -> None:
        """Make a block of `hops` hops, from hop number `first_hop` on.

        `buffers[0]` holds each channel's samples in the range that `Geometry.stretch` gives, with NaN in the gaps.
        `buffers[1]` has the same shape, and is overwritten with the inverse norms, 1 over the norm of each template-
        long window.
        """
        history = buffers[0]
        self.first_hop, self.hops, self.buffers, self.history, self._geometry = (
            first_hop,
            hops,
            buffers,
            history,
            geometry,
        )
        self.seconds: dict[str, float] = {}  # This is the time spent on the block in each stage.
        self.recorded = history[:, HISTORY_SAMPLES:]  # The axes are channel and position.
        # For each channel and position, this is 1 over the norm of the template-long window that starts there, or zero
        # if the window is not live. Few are ever needed, so they are valid only where `normalise` has been called.
        self.inverse_norms = buffers[1]
        self._normalised = np.zeros((len(history), self.recorded.shape[1] // geometry.length + 2), np.bool_)
        self.samples = Samples(history, HISTORY_SAMPLES, self.inverse_norms)
        with self.timing("normalise"):
            reach = geometry.span + geometry.most_offset
            # This says for each hop whether any channel is live where a template could meet the channel.
            self.active = active_hops(history, HISTORY_SAMPLES, geometry.length, hops, geometry.hop, reach)

    def timing(self, stage: str) -> AbstractContextManager[None]:
        """Return a context manager that adds the time spent inside it to `seconds[stage]`."""
        return timing(self.seconds, stage)

    def windows(self, count: int, first: int = 0) -> F32:
        """Return a view of `count` data windows for the encoder, one for each hop from the block's hop `first` on.

        The axes are channel, window and sample.
        """
        windows = np.lib.stride_tricks.sliding_window_view(self.recorded, WINDOW_SAMPLES, axis=1)
        return windows[:, :: self._geometry.hop][:, first : first + count]

    def normalise(self, channels: I64, starts: I64, count: int) -> None:
        """Compute the inverse norms of `count` positions from `starts[n]` on, on each of the `channels[n]`.

        An inverse norm is 1 over the norm of the template-long window that starts at a position.
        """
        length = self._geometry.length
        phase, done = self.first_hop * self._geometry.hop % length, self._normalised
        fill_inverse_norms(
            self.history, HISTORY_SAMPLES, length, phase, channels, starts, count, done, self.inverse_norms
        )

    def normalise_all(self) -> None:
        """Compute 1 over the norm of the template-long window at every position of every channel."""
        channels = np.arange(len(self.history))
        self.normalise(channels, 0 * channels, self.recorded.shape[1] - self._geometry.length + 1)
