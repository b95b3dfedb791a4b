"""This module scores how closely the codes of each data window resemble those of each template."""

from collections.abc import Callable

import numpy as np

from detector.core.compute.workers import Result, Workers
from detector.core.datatypes.arrays import F32, F64, U16, U64, Bool
from detector.hashing.background import Background
from detector.templates.coding import code_table
from detector.templates.library import Library

# The background's statistics start from this many windows' worth of random codes, in case the library has few.
_PRIOR_WINDOWS = 8


class Screen:
    """A screen scores a library's templates against the data, by their codes alone.

    A template's *score* in a window is its Hamming distance, in standard deviations from its usual distance to the
    library's background noise, so a low score means a likely match. Raw distances would favour the templates whose
    codes happen to resemble the site's noise.
    """

    def __init__(self, library: Library, code_kinds: int, workers: Workers) -> None:
        self._library, self._workers = library, workers
        traces = library.template_of_trace, library.channel, library.offset, library.code[:, :code_kinds]
        self._table = code_table(*traces, library.conditioning.hop_samples, len(library.channels))
        background = Background(library.background, library.background_live, _PRIOR_WINDOWS)
        codes, channels = self._table.entries.code, library.channel.repeat(code_kinds)
        self._usual = np.empty((2, len(codes)), np.float32)  # The rows hold each code's mean distance and variance.
        for channel in range(len(library.channels)):
            self._usual[:, channels == channel] = background.moments(codes[channels == channel], channel)
        self._usual[1] *= self._inflation().repeat(np.diff(self._table.entries.first))

    def score(self, codes: U64, live: Bool, use: Callable[[int, F32], Result]) -> list[Result]:
        """Call `use(first_hop, scores[hop, template])` for a few hops at a time, on any thread.

        The codes are [window, channel], and run on for `Geometry.code_lag` windows after the last hop. A template with
        no live channel in a window has the score infinity.
        """

        def score(hops: slice, distances: U16) -> Result:
            live_here = live[hops.start : hops.stop + self._table.most_lag]
            mean, variance = (self._table.live_sums(live_here, values) for values in self._usual)
            with np.errstate(divide="ignore", invalid="ignore"):
                scores = np.where(mean > 0, (distances - mean) / np.sqrt(variance), np.float32(np.inf))
            return use(hops.start, np.ascontiguousarray(scores))

        return self._table.scan(codes, live, self._workers, score)

    def _inflation(self) -> F32:
        """Return the factor by which each template's variance of distance exceeds that of independent channels."""

        def moments(first_hop: int, scores: F32) -> F64:
            known = np.isfinite(scores)
            return np.stack([known.sum(axis=0), np.square(np.where(known, scores, 0), dtype=np.float64).sum(axis=0)])

        background = self._library.background, self._library.background_live
        rows = np.arange(len(background[0]) + self._table.most_lag) % len(background[0])
        count, squares = np.sum(self.score(background[0][rows], background[1][rows], moments), axis=0)
        return np.asarray((squares + _PRIOR_WINDOWS) / (count + _PRIOR_WINDOWS), np.float32)
