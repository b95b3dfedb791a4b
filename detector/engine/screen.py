"""The hash stage: which templates does each window resemble?"""

from collections.abc import Callable

import numpy as np

from detector.arrays import F32, F64, I64, U16, U64, Bool
from detector.engine.block import Block
from detector.engine.geometry import Geometry
from detector.hashing.encoder import CODE_BITS, Encoder, unpack
from detector.hashing.table import CodeTable
from detector.jit import kernel
from detector.library.coding import code_lags
from detector.library.library import Library
from detector.workers import Result, Workers

# The background's statistics start from this many windows' worth of random codes, in case it has few of its own.
_PRIOR_WINDOWS = 8
_BISECTIONS = 12


class Screen:
    """A template's *score* in a window is its Hamming distance, in standard deviations from its usual one.

    Raw distances would favour the templates whose codes happen to resemble the site's noise.
    """

    def __init__(self, library: Library, encoder: Encoder, geometry: Geometry, workers: Workers) -> None:
        self._library, self._geometry, self._workers = library, geometry, workers
        self._encoder = encoder
        kinds = geometry.code_kinds
        templates, channels = (each.repeat(kinds) for each in (library.template_of_trace, library.channel))
        codes, lags = (
            library.code[:, :kinds].ravel(),
            (code_lags(library.offset, geometry.hop)[:, None] + np.arange(kinds)).ravel(),
        )
        self._table = CodeTable(codes, templates, channels, lags, len(library.channels))
        self._usual = np.zeros((2, len(self._table.sources), len(library.ids)), np.float32)
        self._usual[:, self._table.row_of_entry, templates] = _usual_distances(codes, channels, library)
        self._usual[1] *= self._inflation()

    def scan(self, block: Block, use: Callable[[int, F32], Result]) -> list[Result]:
        """Call `use(first_hop, scores[hop, template])` for all of a block's hops, a few at a time and on any thread.

        A template with no live channel in a window has the score infinity.
        """
        with block.timing("encode"):
            windows = block.windows(self._geometry, block.hops + self._geometry.code_lag)
            codes, live = self._encoder.encode(windows.swapaxes(0, 1), self._workers)
        with block.timing("hamming"):
            return self.score(codes, live, use)

    def score(self, codes: U64, live: Bool, use: Callable[[int, F32], Result]) -> list[Result]:
        """The same for codes [window, channel] that run on for `Geometry.code_lag` windows after the last hop."""
        flat_live = live.ravel()

        def score(hops: slice, distances: U16) -> Result:
            scores = np.empty(distances.shape, np.float32)
            _standardise(distances, self._usual, self._table.sources, flat_live, hops.start, live.shape[1], scores)
            return use(hops.start, scores)

        return self._table.scan(codes, live, self._workers, score)

    def _inflation(self) -> F32:
        """By what factor each template's distances vary more than they would if its channels were independent."""

        def moments(first_hop: int, scores: F32) -> F64:
            known = np.isfinite(scores)
            return np.stack([known.sum(axis=0), np.square(np.where(known, scores, 0), dtype=np.float64).sum(axis=0)])

        background = self._library.background, self._library.background_live
        rows = np.arange(len(background[0]) + self._table.most_lag) % len(background[0])
        count, squares = np.sum(self.score(background[0][rows], background[1][rows], moments), axis=0)
        return np.asarray((squares + _PRIOR_WINDOWS) / (count + _PRIOR_WINDOWS), np.float32)


def _usual_distances(codes: U64, channels: I64, library: Library) -> F32:
    """The mean and the variance [2, code] of each code's distance from its channel's background."""
    moments = np.empty((2, len(codes)), np.float32)
    for channel in range(len(library.channels)):
        (own,) = np.nonzero(channels == channel)
        signs, background = (
            2 * unpack(some).astype(np.float32) - 1
            for some in (codes[own], library.background[library.background_live[:, channel], channel])
        )
        # The products are sums of small integers, so exact in any order.
        count = len(background) + _PRIOR_WINDOWS
        mean = signs @ background.sum(axis=0) / count
        squares = np.einsum("ij,ij->i", signs @ (background.T @ background), signs)
        moments[:, own] = (CODE_BITS - mean) / 2, ((squares + _PRIOR_WINDOWS * CODE_BITS) / count - mean**2) / 4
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


@kernel("i8(f4[::1], f8)")
def _count_below(scores: F32, level: float) -> int:
    count = 0
    for n in range(len(scores)):
        count += scores[n] < np.float32(level)
    return count


@kernel("b1[:, ::1](f4[:, ::1], i8[::1])")
def shortlisted(scores: F32, sizes: I64) -> Bool:
    """[hop, template]: each hop's so many lowest scores, and the templates on which the hash has no opinion.

    Counting is vectorised and a partition is not, so the level is found by bisection. Near ties all pass.
    """
    chosen = np.empty(scores.shape, np.bool_)
    for hop in range(len(scores)):
        row, low, high = scores[hop], -4.0, 4.0
        wanted = min(sizes[hop], _count_below(row, np.inf))
        while _count_below(row, low) > wanted:
            low *= 2
        while _count_below(row, high) < wanted:
            high *= 2
        for _ in range(_BISECTIONS):
            middle = (low + high) / 2
            low, high = (middle, high) if _count_below(row, middle) < wanted else (low, middle)
        for template in range(len(row)):
            chosen[hop, template] = (row[template] < np.float32(high)) | (row[template] == np.inf)
    return chosen
