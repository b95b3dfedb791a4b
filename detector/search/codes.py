"""A stream's codes. A block needs the windows of its hops and a few more, which the next block needs again."""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import I64, U64, Bool
from detector.hashing.encoder import Encoder
from detector.search.block import Block


class StreamCodes:
    """Keeps the windows that reach beyond a block, so that the next one does not encode them again."""

    def __init__(self, encoder: Encoder, workers: Workers) -> None:
        self._encoder, self._workers = encoder, workers
        self._kept: tuple[int, U64, Bool] | None = (
            None  # The number of the first window, and what `of` gave from there.
        )

    def of(
        self, block: Block, lag: int, first: int = 0, channels: I64 | None = None, *, whole: bool = False
    ) -> tuple[U64, Bool]:
        """[window, channel] the codes of the hops and `lag` more from window `first` on, and which are live.

        With `whole`, a window that has any gap is not live. All calls must ask for the same but the block.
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
