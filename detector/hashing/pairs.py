"""This module compares every window's codes with every other's, and keeps the few nearest windows of each.

The matrix of distances is worked through in tiles, and is never held as a whole. An *entry* is one integer with a
neighbour's distance in its high bits and the neighbour's number in its low bits.
"""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import I64, U16, U32, U64
from detector.hashing.planes import DenseTable

NEAREST = 4  # So many neighbours are kept for each window.
NO_CODE = 0  # This value stands for a channel without data.
_NONE = np.iinfo(np.int64).max
_INDEX_BITS = 32  # Entries sort by distance and then by window, so ties do not depend on the order of tiles.
_TABLE_WINDOWS, _QUERY_WINDOWS, _COPIED_WINDOWS = 8192, 2**17, 2**13
_CHUNK = 256


class PairTile(NamedTuple):
    """A tile is a rectangle of the distance matrix, between a range of later and a range of earlier windows.

    Only the pairs that lie at least `apart` windows from each other count.
    """

    later: slice
    earlier: slice
    apart: int


def tiles(count: int, apart: int) -> Iterator[PairTile]:
    """Yield tiles that together hold every pair among `count` windows that lie at least `apart` windows apart."""
    for first in range(0, count, _TABLE_WINDOWS):
        earlier = slice(first, min(first + _TABLE_WINDOWS, count))
        for start in range(first, count, _QUERY_WINDOWS):
            yield PairTile(slice(start, min(start + _QUERY_WINDOWS, count)), earlier, apart)


def pairs_in(tile: PairTile) -> int:
    """Return the number of distances that the comparison of a tile computes."""
    return int((tile.later.stop - tile.later.start) * (tile.earlier.stop - tile.earlier.start))


def compare(codes: U64, tile: PairTile, bounds: U16 | None = None) -> tuple[I64, I64]:
    """Return the entries [window, rank] of the nearest neighbours of the tile's later and of its earlier windows.

    `codes` is [window, channel]. A neighbour is left out if its distance exceeds the window's value in `bounds`.
    """
    table = DenseTable(_filled(codes, tile.earlier))
    sides = []
    for side in (tile.later, tile.earlier):
        limits = np.full(side.stop - side.start, 2**16 - 1, np.uint16) if bounds is None else bounds[side].copy()
        sides.append((np.full((len(limits), NEAREST), _NONE), limits))
    (rows, row_limits), columns = sides
    for first in range(0, len(rows), _COPIED_WINDOWS):
        start = tile.later.start + first
        later = _filled(codes, slice(start, min(start + _COPIED_WINDOWS, tile.later.stop)))
        for some, distances in table.scan(later):
            at = first + some
            places = tile.later.start + at, tile.earlier.start, tile.apart
            _keep_nearest(np.ascontiguousarray(distances), *places, rows[at:], row_limits[at:], *columns)
    return rows, columns[0]


class Nearest:
    """This class collects the nearest neighbours of each of `count` windows, from the tiles compared so far."""

    def __init__(self, count: int) -> None:
        self._entries = np.full((count, NEAREST), _NONE)
        self._bounds = np.full(count, 2**16 - 1, np.uint16)

    def add(self, tile: PairTile, found: tuple[I64, I64]) -> None:
        """Merge in the neighbours that `compare` has found in a tile."""
        for side, entries in zip((tile.later, tile.earlier), found, strict=True):
            (changed,) = np.nonzero(entries[:, 0] < self._entries[side, -1])
            merged = np.sort(np.hstack([self._entries[side][changed], entries[changed]]), axis=1)[:, :NEAREST]
            self._entries[side][changed] = merged
            self._bounds[side][changed] = np.minimum(merged[:, -1] >> _INDEX_BITS, 2**16 - 1)

    def search(
        self, codes: U64, chosen: Iterable[PairTile], workers: Workers, on_pairs: Callable[[int], object]
    ) -> None:
        """Compare the chosen tiles on the workers' threads, and tell `on_pairs` the size of each finished tile."""
        waiting: deque[tuple[PairTile, Future[tuple[I64, I64]]]] = deque()

        def collect(most: int) -> None:
            while len(waiting) > most:
                tile, future = waiting.popleft()
                self.add(tile, future.result())
                on_pairs(pairs_in(tile))

        for tile in chosen:
            waiting.append((tile, workers.submit(partial(compare, codes, tile, self._bounds))))
            collect(workers.threads)
        collect(0)

    def pairs(self) -> tuple[U32, U32, U16]:
        """Return three parallel arrays: the number of a window, that of one of its neighbours, and their distance."""
        known = self._entries != _NONE
        distances = (self._entries >> _INDEX_BITS).astype(np.uint16)[known]
        others = self._entries.astype(np.uint32)[known]
        return np.arange(len(known), dtype=np.uint32).repeat(known.sum(axis=1)), others, distances


def _filled(codes: U64, windows: slice) -> U64:
    """Return a copy of some windows' codes, in which a channel without data has a pseudo-random code.

    Such a channel then counts as unrelated to all others, and needs no special case.
    """
    some = np.array(codes[windows])
    if len(missing := np.flatnonzero(some == NO_CODE)):
        mixed = (missing + (windows.start * some.shape[1] + 1)).astype(np.uint64)
        for _ in range(3):
            mixed *= np.uint64(0x9E3779B97F4A7C15)
            mixed ^= mixed >> np.uint64(31)
        some.flat[missing] = mixed
    return some


@kernel("void(i8[:, ::1], u2[::1], i8, i8)")
def _insert(entries: I64, limits: U16, window: int, entry: int) -> None:
    """Insert an entry among a window's sorted neighbours, and lower the window's limit to the last one's distance."""
    for rank in range(NEAREST):
        if entry < entries[window, rank]:
            entries[window, rank], entry = entry, entries[window, rank]
    limits[window] = min(limits[window], entries[window, NEAREST - 1] >> _INDEX_BITS)


@kernel("void(u2[:, ::1], i8, i8, i8, i8[:, ::1], u2[::1], i8[:, ::1], u2[::1])")
def _keep_nearest(
    distances: U16,
    first_row: int,
    first_column: int,
    apart: int,
    rows: I64,
    row_limits: U16,
    columns: I64,
    column_limits: U16,
) -> None:
    """Update the neighbours of the rows' and the columns' windows from a block of `distances[row, column]`.

    Nearly every chunk of a row holds no distance that is small enough, so a vectorised test comes first.
    """
    for row in range(len(distances)):
        stop = min(distances.shape[1], first_row + row - apart - first_column + 1)
        for start in range(0, stop, _CHUNK):
            limit, size, excess = row_limits[row], np.uint64(min(_CHUNK, stop - start)), np.uint16(1)
            for n in range(size):
                at = np.uint64(start) + n
                value = distances[row, at]
                excess = min(excess, np.uint16(value - min(value, max(limit, column_limits[at]))))
            for column in range(start, start if excess else start + np.int64(size)):
                distance = int(distances[row, column])
                if distance <= row_limits[row]:
                    _insert(rows, row_limits, row, distance << _INDEX_BITS | first_column + column)
                if distance <= column_limits[column]:
                    _insert(columns, column_limits, column, distance << _INDEX_BITS | first_row + row)
