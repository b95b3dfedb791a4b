"""This module finds the stored windows whose codes lie nearest to a query's codes.

A query is a data window or a template, and the two kinds are ranked differently:

- `NearestWindows` serves the learner. A window's score is its distance in bits less the usual distance, and of two
  equal scores the earlier window is kept. One kernel scores and selects, as every new window meets all stored ones.
- `nearest_to_templates` serves `wavehash search` and the daemon's search of an archive's past. A window's score
  follows the template's moveout and counts in standard deviations, and equal scores are taken in no set order.

Where every stored window is a query too, `pairs` is used. It selects by the raw distance, which serves both windows.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F32, F64, I64, U64
from detector.hashing.background import Background
from detector.hashing.encoder import CODE_BITS
from detector.hashing.pairs import NO_CODE
from detector.hashing.popcount import count_bits

_KEPT_WINDOWS = 64  # So many of a query's nearest windows are ranked again, allowing for their usual distances too.
_UNIT = 16  # Scores are whole numbers, with so many to a bit.
_TILE_ROWS = 128
_NONE = np.iinfo(np.int64).max


def nearest_to_templates(chunks: Iterable[F32], templates: int, count: int) -> I64:
    """Return the numbers [template, count] of the windows in which each template scores lowest, in no set order.

    `chunks` yields the scores [window, template] of consecutive windows, starting at window 0.
    """
    scores, windows, first = np.empty((0, templates), np.float32), np.empty((0, templates), np.int64), 0
    for chunk in chunks:
        scores = np.concatenate([scores, chunk])
        windows = np.concatenate([windows, np.broadcast_to(first + np.arange(len(chunk))[:, None], chunk.shape)])
        best = np.argpartition(scores, min(count, len(scores)) - 1, axis=0)[:count]
        scores, windows = np.take_along_axis(scores, best, 0), np.take_along_axis(windows, best, 0)
        first += len(chunk)
    return windows.T


class Neighbours(NamedTuple):
    """These are the stored windows that lie nearest to one query window, the nearest first."""

    hops: I64
    deviations: F64  # Each neighbour's score lies so many standard deviations below the query's mean score.
    compared: int  # The query was compared with so many stored windows.


class NearestWindows:
    """This search compares a few query windows, given as `codes[query, channel]`, with stored windows, chunk by chunk.

    A stored window counts for a query if the window's hop is no later than the query's entry in `latest_hops`, and both
    have codes on `min_channels` of the same channels. A channel that either window lacks has no say in the score.
    """

    def __init__(self, codes: U64, background: Background, latest_hops: I64, min_channels: int) -> None:
        self._codes, self._background = np.ascontiguousarray(codes), background
        self._limits = latest_hops, min_channels
        self._usual = np.rint(_UNIT * background.usual_distances(codes)).astype(np.int64)
        self._scores, self._rows = np.full((2, len(codes), _KEPT_WINDOWS), _NONE)
        self._moments, self._next_row = np.zeros((len(codes), 3), np.int64), 0

    def compare(self, rows: U64) -> None:
        """Compare the queries with the next stored windows. Each row holds a window's hop, and then its codes."""
        _scan(rows, self._next_row, self._codes, self._usual, *self._limits, self._scores, self._rows, self._moments)
        self._next_row += len(rows)

    def neighbours(self, query: int, read_rows: Callable[[int, int], U64]) -> Neighbours:
        """Rank one query's nearest windows. `read_rows(first, stop)` must return stored rows by their numbers."""
        numbers, background = self._rows[query][self._rows[query] != _NONE].tolist(), self._background
        rows = np.concatenate([read_rows(0, 0), *(read_rows(number, number + 1) for number in numbers)])
        shared = (rows[:, 1:] != NO_CODE) & (self._codes[query] != NO_CODE)
        rarity = ((background.usual_distances(rows[:, 1:]) - background.mutual_distances()) * shared).sum(axis=1)
        scores = self._scores[query, : len(rows)] / _UNIT - rarity
        count, total, squares = self._moments[query].tolist()
        mean = total / max(count, 1)
        deviation = max((squares / max(count, 1) - mean**2) ** 0.5 / _UNIT, CODE_BITS**0.5 / 2)
        order = np.argsort(scores, kind="stable")
        return Neighbours(rows[order, 0].view(np.int64), (mean / _UNIT - scores[order]) / deviation, count)


@kernel("void(u8[:, ::1], i8, u8[:, ::1], i8[:, ::1], i8[::1], i8, i8[:, ::1], i8[:, ::1], i8[:, ::1])")
def _scan(
    chunk: U64, first: int, codes: U64, usual: I64, latest: I64, least: int, scores: I64, rows: I64, moments: I64
) -> None:
    """Score stored windows against each query, and keep the query's lowest `scores` with their `rows`.

    A score is the Hamming distance less the `usual` one. `moments` collects each query's count, sum and sum of squares
    of all scores. `chunk` holds the stored rows from `first` on. The rows are transposed in batches, so that SIMD
    instructions score many at once.
    """
    tile = np.zeros((chunk.shape[1], _TILE_ROWS), np.uint64)
    sums = np.empty(_TILE_ROWS, np.int64)  # The low 16 bits count the shared channels, and the rest hold the score.
    for start in range(0, len(chunk), _TILE_ROWS):
        size = min(_TILE_ROWS, len(chunk) - start)
        for n in range(np.uint64(size)):
            for column in range(np.uint64(chunk.shape[1])):
                tile[column, n] = chunk[np.uint64(start) + n, column]
        for window in range(len(codes)):
            sums[:] = 0
            for channel in range(codes.shape[1]):
                code, offset, stored = codes[window, channel], 1 - (usual[window, channel] << 16), tile[channel + 1]
                if code != NO_CODE:
                    for n in range(np.uint64(len(stored))):
                        sums[n] += count_bits(stored[n] ^ code) * (_UNIT << 16) + offset if stored[n] != NO_CODE else 0
            count, total, squares, lowest, newest = 0, 0, 0, _NONE, latest[window]
            for n in range(np.uint64(size)):
                counts = ((sums[n] & 0xFFFF) >= least) & (np.int64(tile[0, n]) <= newest)
                score = sums[n] >> 16 if counts else 0
                count, total, squares = count + counts, total + score, squares + score * score
                sums[n] = score if counts else _NONE
                lowest = min(lowest, sums[n])
            for place, value in enumerate((count, total, squares)):
                moments[window, place] += value
            for n in range(size if lowest < scores[window, -1] else 0):
                rank = _KEPT_WINDOWS - 1
                if sums[n] < scores[window, rank]:
                    while rank and sums[n] < scores[window, rank - 1]:
                        scores[window, rank], rows[window, rank] = scores[window, rank - 1], rows[window, rank - 1]
                        rank -= 1
                    scores[window, rank], rows[window, rank] = sums[n], first + start + n
