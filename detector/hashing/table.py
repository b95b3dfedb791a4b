"""This module holds the templates' codes in the layout that the Hamming kernel needs, and runs that kernel."""

from collections.abc import Callable

import numpy as np

from detector.core.compute.workers import Result, Workers
from detector.core.datatypes.arrays import F32, I64, U16, U64, Bool
from detector.hashing.popcount import LANES, Entries, Queries, hamming, live_sums, padded_length

MOST_CHANNELS = 1023  # A template may have so many channels, because its summed distance must fit 16 bits.
TILE_WINDOWS = 64
_CODES_WORTH_A_THREAD = 2_000_000


class CodeTable:
    """A code table holds the codes of all templates, and measures their Hamming distances from data windows.

    Entry `i` says that template `templates[i]` has the code `codes[i]` on channel `channels[i]`, and that its moveout
    puts the code `lags[i]` windows after the template's first window. The entries come in the order of their templates.
    Each takes 16 bytes, however many channels the network has.
    """

    def __init__(self, codes: U64, templates: I64, channels: I64, lags: I64, channel_count: int) -> None:
        self.size, self.most_lag = int(templates.max()) + 1, int(lags.max())
        self._shape = channel_count, TILE_WINDOWS + self.most_lag
        first = np.searchsorted(templates, np.arange(self.size + 1))
        self.entries = Entries(first, np.array(codes, np.uint64), channels * self._shape[1] + lags)

    def queries(self, codes: U64, live: Bool) -> Queries:
        """Lay out the data's codes for the kernel, for up to TILE_WINDOWS windows.

        `codes` and `live` are [window, channel], and must run on for `most_lag` further windows, to cover the moveouts.
        """
        if codes.shape != live.shape or codes.shape[1] != self._shape[0] or len(codes) < self.most_lag:
            raise ValueError(f"codes of shape {codes.shape} do not fit the table")
        flat = np.zeros((2, self._shape[0] * self._shape[1] + LANES), np.uint64)
        planes = flat[:, :-LANES].reshape(2, *self._shape)
        planes[0, :, : len(codes)], planes[1, :, : len(codes)] = codes.T, live.T * ~np.uint64(0)
        return Queries(flat[0], flat[1], bool(live.all()))

    def distances(self, queries: Queries, windows: int, templates: slice | None = None) -> U16:
        """Return for each [template, window] the number of bits that differ, summed over the live channels.

        The rows may be longer than `windows`, and their surplus means nothing.
        """
        first, stop, _ = (templates or slice(None)).indices(self.size)
        out = np.empty((stop - first, padded_length(windows)), np.uint16)
        hamming(self.entries, queries, first, windows, out)
        return out

    def live_sums(self, live: Bool, values: F32) -> F32:
        """Return for each [window, template] the sum of `values[entry]` over the template's codes that meet live data.

        `live` is [window, channel], and runs on for `most_lag` further windows.
        """
        windows = len(live) - self.most_lag
        queries = self.queries(np.zeros(live.shape, np.uint64), live)
        sums = live_sums(self.entries, queries, values, 1 if queries.all_live else windows)
        return np.broadcast_to(sums.T, (windows, self.size))

    def shared(self, live: Bool) -> F32:
        """Return for each [window, template] how many of the template's codes meet live data, and so count."""
        return self.live_sums(live, np.ones(len(self.entries.code), np.float32))

    def scan(self, codes: U64, live: Bool, workers: Workers, use: Callable[[slice, U16], Result]) -> list[Result]:
        """Call `use(windows, distances[window, template])` for each range of windows, and return the calls' results.

        `use` runs on the thread that computed the distances. `codes` and `live` are [window, channel], may have any
        length, and must run on for `most_lag` windows after the last window that is to be compared.
        """

        def compare(tile: slice) -> Result:
            rows = slice(tile.start, tile.stop + self.most_lag)
            windows = tile.stop - tile.start
            return use(tile, self.distances(self.queries(codes[rows], live[rows]), windows)[:, :windows].T)

        least = _CODES_WORTH_A_THREAD // len(self.entries.code)
        return workers.map(compare, len(codes) - self.most_lag, TILE_WINDOWS, least)
