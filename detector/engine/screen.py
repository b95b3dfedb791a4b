"""The hash stage: which templates does each window resemble?"""

from collections.abc import Callable

import numpy as np

from detector.arrays import F32, I64, U16, U64, Bool
from detector.config import WINDOW_SAMPLES
from detector.engine.block import Block
from detector.engine.geometry import Geometry
from detector.engine.stats import Stats
from detector.hashing.encoder import CODE_BITS, Encoder
from detector.hashing.table import CodeTable
from detector.jit import kernel
from detector.library.library import Library, code_lags
from detector.workers import Result, Workers

# The background's statistics start from this many windows' worth of random codes, in case it has few of its own.
_PRIOR_WINDOWS = 8


class Screen:
    """A template's *score* in a window is its Hamming distance, in standard deviations from its usual one.

    Raw distances would favour the templates whose codes happen to resemble the site's noise.
    """

    def __init__(self, library: Library, encoder: Encoder, geometry: Geometry, workers: Workers, stats: Stats) -> None:
        self._library, self._geometry, self._workers, self._stats = library, geometry, workers, stats
        self._encoder = encoder
        self._lags = code_lags(library.offset, geometry.hop)
        templates = library.template_of_trace
        self._table = CodeTable(library.code, templates, library.channel, self._lags, len(library.channels))
        self._usual = np.zeros((2, len(self._table.sources), len(library.ids)), np.float32)
        self._usual[:, self._table.row_of_entry, templates] = _usual_distances(library)

    def scan(self, block: Block, use: Callable[[F32], Result]) -> list[Result]:
        """Call `use(scores[hop, template])` for all of a block's hops, a few at a time and on any thread.

        A template with no live channel in a window has the score infinity.
        """
        with self._stats.timing("encode"):
            codes, live = self._encoder.encode(self._windows(block).swapaxes(0, 1), self._workers)
        flat_live = live.ravel()

        def score(hops: slice, distances: U16) -> Result:
            scores = np.empty(distances.shape, np.float32)
            _standardise(distances, self._usual, self._table.sources, flat_live, hops.start, live.shape[1], scores)
            return use(scores)

        with self._stats.timing("hamming"):
            return self._table.scan(codes, live, self._workers, score)

    def distances(self, block: Block, hops: I64, templates: I64) -> list[int]:
        """Some pairs' Hamming distances. It encodes for itself, so it also serves a search that uses no hash."""
        library = self._library
        sizes = library.first_trace[templates + 1] - library.first_trace[templates]
        pair = np.repeat(np.arange(len(sizes)), sizes)
        traces = np.arange(len(pair)) + (library.first_trace[templates] - np.cumsum(sizes) + sizes)[pair]
        windows = self._windows(block)[library.channel[traces], hops[pair] + self._lags[traces]]
        codes, live = self._encoder.encode(windows, self._workers)
        differing = _bits(codes ^ library.code[traces]).sum(axis=1) * live
        return [int(total) for total in np.bincount(pair, differing, len(sizes))]

    def _windows(self, block: Block) -> F32:
        """A view [channel, window, sample]."""
        windows = np.lib.stride_tricks.sliding_window_view(block.recorded, WINDOW_SAMPLES, axis=1)
        return windows[:, :: self._geometry.hop][:, : block.hops + self._geometry.code_lag]


def _bits(codes: U64) -> F32:
    return np.unpackbits(codes[:, None].view(np.uint8), axis=1).astype(np.float32)


def _usual_distances(library: Library) -> F32:
    """The mean and the variance [2, trace] of each trace's distance from its channel's background."""
    moments = np.empty((2, len(library.code)), np.float32)
    for channel in range(len(library.channels)):
        (traces,) = np.nonzero(library.channel == channel)
        background = 2 * _bits(library.background[library.background_live[:, channel], channel]) - 1
        agreements = (2 * _bits(library.code[traces]) - 1) @ background.T  # Small integers, so exact in any order.
        count = len(background) + _PRIOR_WINDOWS
        mean = agreements.sum(axis=1) / count
        variance = ((agreements**2).sum(axis=1) + _PRIOR_WINDOWS * CODE_BITS) / count - mean**2
        moments[:, traces] = (CODE_BITS - mean) / 2, variance / 4
    return moments


@kernel("void(u2[:, :], f4[:, :, ::1], i8[::1], b1[::1], i8, i8, f4[:, ::1])")
def _standardise(
    distances: U16, usual: F32, sources: I64, live: Bool, first_hop: int, channels: int, scores: F32
) -> None:
    templates = scores.shape[1]
    mean, scale = np.empty(templates, np.float32), np.empty(templates, np.float32)
    summed = np.zeros(len(sources), np.bool_)
    for h in range(len(scores)):
        rows = live[(first_hop + h) * channels + sources]
        if h == 0 or (rows != summed).any():
            summed = rows
            mean[:] = scale[:] = 0
            for row in np.flatnonzero(rows):
                for t in range(templates):
                    mean[t] += usual[0, row, t]
                    scale[t] += usual[1, row, t]
            for t in range(templates):
                scale[t] = 1 / np.sqrt(scale[t])
        for t in range(templates):
            scores[h, t] = (distances[h, t] - mean[t]) * scale[t] if mean[t] > 0 else np.inf
