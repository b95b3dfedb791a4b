"""This module stores the codes of many data windows as bit planes, for the comparison of all pairs of windows."""

from collections.abc import Iterator

import numpy as np

from detector.core.datatypes.arrays import U16, U64
from detector.hashing.planes import BITS, LANES, PLANE_WORDS, hamming, lay_out

_TILE_WINDOWS = 64


class DenseTable:
    """A dense table holds windows that have a code on every channel, and measures their distances from queries."""

    def __init__(self, codes: U64) -> None:
        """Store the `codes`, whose axes are [window, channel]."""
        self._size, blocks = len(codes), -(-len(codes) // LANES)
        self._ones = np.zeros(blocks * LANES, np.uint16)
        # Each block ends with an empty plane, which pads the kernel's lists.
        self._planes = _cache_aligned(blocks * (codes.shape[1] * BITS + 1) * PLANE_WORDS).reshape(
            blocks, -1, PLANE_WORDS
        )
        self._planes[:] = 0
        lay_out(np.array(codes, np.uint64, order="C"), self._planes, self._ones)

    def scan(self, codes: U64) -> Iterator[tuple[int, U16]]:
        """Yield the Hamming distances of `codes[query, channel]` from the stored windows, a few queries at a time.

        Each item holds the number of its first query, and the distances [query, window] summed over the channels.
        """
        for first in range(0, len(codes), _TILE_WINDOWS):
            tile = codes[first : first + _TILE_WINDOWS]
            even = np.concatenate([tile, tile[: len(tile) % 2]])
            out = _cache_aligned(len(even) * len(self._ones)).reshape(len(even), -1)
            hamming(self._planes, self._ones, even, out)
            yield first, out[: len(tile), : self._size]


def _cache_aligned(words: int) -> U16:
    """Return an uninitialised array of 16-bit words that starts at a multiple of 64 bytes."""
    memory = np.empty(words + 32, np.uint16)
    start = -memory.ctypes.data % 64 // 2
    return memory[start : start + words]
