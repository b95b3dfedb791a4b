"""This module defines the stage that finds a block's matches, and the store of a stream's codes that stages use."""

from abc import ABC, abstractmethod
from typing import Self

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import I64, U64, Bool
from detector.hashing.encoder import Encoder
from detector.search.block import Block
from detector.search.exact import Matches
from detector.search.plan import HashPlan


class StreamCodes:
    """This class encodes a stream's data windows for the hash, block by block.

    A block needs the windows of its hops and a few more. The codes of those few are kept, so that the next block need
    not encode the same windows again.
    """

    def __init__(self, encoder: Encoder, workers: Workers) -> None:
        self._encoder, self._workers = encoder, workers
        # This holds the number of the first kept window, and the codes and the live flags from that window on.
        self._kept: tuple[int, U64, Bool] | None = None

    def of(
        self, block: Block, lag: int, first: int = 0, channels: I64 | None = None, *, whole: bool = False
    ) -> tuple[U64, Bool]:
        """Return the codes of a block's data windows, and flags that say which windows are live.

        The axes of both arrays are window and channel. They hold a window for each hop and `lag` more, from the block's
        window `first` on. With `whole`, a window that has any gap is not live. All calls on one object must pass the
        same arguments, apart from `block`.
        """
        start, kept = block.first_hop + first, self._kept
        known = [kept[1:]] if kept and kept[0] == start else []
        skipped = len(known[0][0]) if known else 0
        with block.timing("encode"):
            windows = block.windows(block.hops + lag - skipped, first + skipped).swapaxes(0, 1)
            windows = windows if channels is None else np.take(windows, channels, axis=1)
            codes, live = self._encoder.encode(windows, self._workers)
            live &= np.isfinite(windows).all(axis=2) if whole else True
        codes, live = map(np.concatenate, zip(*known, (codes, live), strict=True))
        self._kept = start + block.hops, codes[block.hops :], live[block.hops :]
        return codes, live


class MatchStage(ABC):
    """A match stage finds the matches in a block of data. Each way to search, such as the default cascade, is one."""

    plan: HashPlan  # The plan says for which templates the stage uses the hash, and why.
    sequential = False  # A sequential stage must be given a stream's blocks one at a time, in time order.

    def for_stream(self) -> Self:
        """Return the stage with which to search a new stream. Streams share a stage that remembers no earlier block."""
        return self

    @abstractmethod
    def __call__(self, block: Block, codes: StreamCodes) -> tuple[Matches | None, I64]:
        """Return the block's matches, or None, and for each hop the number of templates that were correlated."""
