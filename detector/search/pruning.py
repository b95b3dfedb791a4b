"""This module rules out a template in a hop if the Hamming distance to the data is beyond the template's limit.

The limit comes from synthetic repeats, which are copies of the template in noise, made when the library was built.
"""

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import F64, I64, U64, Bool
from detector.hashing.popcount import bit_counts
from detector.search.geometry import Geometry
from detector.search.kernels.pairs import BLOCK_HOPS, templates_by_hop, within_limits
from detector.templates.coding import code_table
from detector.templates.library import Library
from detector.templates.synthetic_repeats import LIMIT, MEAN

_CALL_TEMPLATES, _THREAD_PAIRS = 4096, 200_000
# Templates are cut from times that are richer in events than the data to come, or from files of events alone. So of
# the background's trial windows, only those that pass the fewest templates count as noise.
_TRIAL_WINDOWS, _NOISE_WINDOWS = 256, 192
# A real repeat differs from its template by more than noise, and a few synthetic repeats may agree by luck; the plan
# would then choose just that template. So a limit lies above the synthetic repeats' mean distance by at least this many
# bits, times the square root of the number of the template's codes.
_LEAST_MARGIN = 28.0


class Pruning:
    """This class holds some templates' codes and limits of Hamming distance, and says in which hops each may match."""

    def __init__(self, library: Library, templates: I64, geometry: Geometry, workers: Workers) -> None:
        """Prepare the codes and the limits of the library's templates whose numbers are in `templates`."""
        self.templates, self._library, self._workers = templates, library, workers
        owners, traces = library.traces_of(templates)
        self.channels, channels = np.unique(library.channel[traces], return_inverse=True)
        codes = library.code[traces, : geometry.code_kinds]
        self._table = code_table(owners, channels, library.offset[traces], codes, geometry.hop, len(self.channels))
        self._sizes = np.diff(self._table.entries.first).astype(np.float32)
        least = library.repeat_distances[templates, MEAN] + _LEAST_MARGIN * np.sqrt(self._sizes)
        self._limits = np.maximum(library.repeat_distances[templates, LIMIT], least).astype(np.float32)
        # A code without data counts with a synthetic repeat's usual distance, so the other codes keep the whole margin.
        self._usual = (library.repeat_distances[templates, MEAN] / self._sizes).astype(np.float32)
        self.lag = self._table.most_lag

    def passed(self, codes: U64, live: Bool) -> U64:
        """Return for each of `self.templates` an integer whose bit `h` is set if hop `h` is within the limit.

        The axes of `codes` and `live` are data window, with `self.lag` more windows than hops, and `self.channels`.
        """
        hops, table, pairs = len(codes) - self.lag, self._table, np.empty(len(self.templates), np.uint64)
        queries = table.queries(codes, live)
        missing = np.empty((0, 0), np.float32) if queries.all_live else self._sizes[:, None] - table.shared(live).T

        def run(part: slice) -> None:
            distances = table.distances(queries, hops, part)
            within_limits(distances, hops, self._limits[part], missing[part], self._usual[part], pairs[part])

        self._workers.map(run, len(pairs), _CALL_TEMPLATES, _THREAD_PAIRS // hops)
        return pairs

    def background_shares(self) -> F64:
        """Return for each of `self.templates` the share of the library's noise windows that lie within its limit."""
        codes, live = self._library.background[:, self.channels], self._library.background_live[:, self.channels]
        # BlockSpectra that hold only some events' stations say nothing about a running network.
        usable = np.flatnonzero(live.sum(axis=1) >= 0.9 * live.sum(axis=1).max())
        rows = usable[np.arange(_TRIAL_WINDOWS + self.lag) * max(1, len(usable) // _TRIAL_WINDOWS) % len(usable)]
        blocks = (rows[first : first + BLOCK_HOPS + self.lag] for first in range(0, _TRIAL_WINDOWS, BLOCK_HOPS))
        passed = [self.passed(codes[some], live[some]) for some in blocks]
        noise = np.zeros(_TRIAL_WINDOWS, np.bool_)
        by_window = np.concatenate([templates_by_hop(pairs, BLOCK_HOPS) for pairs in passed])
        noise[np.argsort(by_window, kind="stable")[:_NOISE_WINDOWS]] = True
        masks = np.packbits(noise, bitorder="little").view("<u8")
        shares: F64 = np.sum([bit_counts(pairs & mask) for pairs, mask in zip(passed, masks, strict=True)], axis=0)
        return shares / _NOISE_WINDOWS
