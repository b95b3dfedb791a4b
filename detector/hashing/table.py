"""The templates' codes, laid out for the Hamming kernel."""

import numpy as np

from detector.arrays import I64, U8, U16, U64, Bool
from detector.hashing.kernel import CODE_BYTES, LANES, QUERY_WORDS, ROW_PLANES, hamming
from detector.workers import Workers

MOST_CHANNELS = 1023  # A template's distance must fit 16 bits.
_CODES_WORTH_A_THREAD = 2_000_000


class CodeTable:
    """Entry `i` says: `codes[i]` of template `templates[i]` belongs to channel `channels[i]`, `lags[i]` windows on.

    A block of 64 templates has a row for each (channel, lag) that any of them uses, with a mask of those that do.
    Missing channels and moveouts thus need no branch in the kernel.
    """

    def __init__(self, codes: U64, templates: I64, channels: I64, lags: I64, channel_count: int) -> None:
        self.size = int(templates.max()) + 1
        self.most_lag = int(lags.max())
        self._channel_count = channel_count
        self._lanes = _assign_lanes(templates, channels, lags, self.size, channel_count)
        block, lane = np.divmod(templates if self._lanes is None else self._lanes[templates], LANES)
        self._blocks = -(-self.size // LANES)
        source_count = (self.most_lag + 1) * channel_count
        keys, row = np.unique(block * source_count + lags * channel_count + channels, return_inverse=True)
        self._sources = keys % source_count * QUERY_WORDS
        self._block_rows = np.searchsorted(keys // source_count, np.arange(self._blocks + 1))
        self._planes = _cache_aligned(len(keys) * ROW_PLANES * LANES).reshape(-1, ROW_PLANES, LANES)
        self._planes[row, :CODE_BYTES, lane] = _bytes_of(codes)
        self._planes[row, CODE_BYTES, lane] = 0xFF

    def distances(self, codes: U64, live: Bool, workers: Workers) -> U16:
        """Bits that differ, summed over the live channels, as [window, template].

        `codes` and `live` are [window, channel], and run on for `most_lag` windows after the last one asked for.
        """
        if codes.shape != live.shape or codes.shape[1] != self._channel_count or len(codes) < self.most_lag:
            raise ValueError(f"codes of shape {codes.shape} do not fit the table")
        queries = np.empty((*codes.shape, QUERY_WORDS), np.uint32)
        queries[..., :CODE_BYTES] = _bytes_of(codes)
        queries[..., CODE_BYTES] = live * np.uint8(0xFF)
        queries *= np.uint32(0x01010101)
        out = np.empty((len(codes) - self.most_lag, self._blocks * LANES), np.uint16)

        def compare(blocks: slice) -> None:
            hamming(self._planes, self._sources, self._block_rows, queries, blocks.start, blocks.stop, out)

        workers.split(compare, self._blocks, least=_CODES_WORTH_A_THREAD // max(1, codes.size * LANES))
        return out[:, : self.size] if self._lanes is None else out.take(self._lanes, axis=1)


def _assign_lanes(templates: I64, channels: I64, lags: I64, size: int, channel_count: int) -> I64 | None:
    """Each template's lane, such that like moveouts share blocks and so rows. None if the order can stay."""
    patterns = np.full((channel_count, size), -1)
    patterns[channels, templates] = lags
    if not lags.any() and (patterns < 0).mean() < 0.2:
        return None
    return np.argsort(np.lexsort(patterns))


def _bytes_of(codes: U64) -> U8:
    return np.ascontiguousarray(codes)[..., None].view(np.uint8)


def _cache_aligned(size: int) -> U8:
    memory = np.zeros(size + 64, np.uint8)
    start = -memory.ctypes.data % 64
    return memory[start : start + size]
