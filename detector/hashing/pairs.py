"""Every window against every other: the few nearest of each, without ever holding the matrix."""

from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future
from functools import partial
from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.compute.workers import Workers
from detector.core.datatypes.arrays import I64, U16, U32, U64
from detector.hashing.dense import DenseTable

NEAREST = 4
NO_CODE = 0
_NONE = np.iinfo(np.int64).max
_INDEX_BITS = 32  # An entry is its distance above the other window's number, so that ties do not depend on the order.
_TABLE_WINDOWS, _QUERY_WINDOWS, _COPIED_WINDOWS = 8192, 2**17, 2**13
_CHUNK = 256


class PairTile(NamedTuple):
    """The pairs of a later and an earlier window that lie at least `apart` from each other."""

    later: slice
    earlier: slice
    apart: int


def tiles(count: int, apart: int) -> Iterator[PairTile]:
    for first in range(0, count, _TABLE_WINDOWS):
        earlier = slice(first, min(first + _TABLE_WINDOWS, count))
        for start in range(first, count, _QUERY_WINDOWS):
            yield PairTile(slice(start, min(start + _QUERY_WINDOWS, count)), earlier, apart)


def pairs_in(tile: PairTile) -> int:
    """How many distances it takes."""
    return int((tile.later.stop - tile.later.start) * (tile.earlier.stop - tile.earlier.start))


def compare(codes: U64, tile: PairTile, bounds: U16 | None = None) -> tuple[I64, I64]:
    """The nearest entries of the tile's later and of its earlier windows. None is further than its window's bound."""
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
    """What the tiles have found so far."""

    def __init__(self, count: int) -> None:
        self._entries = np.full((count, NEAREST), _NONE)
        self._bounds = np.full(count, 2**16 - 1, np.uint16)

    def add(self, tile: PairTile, found: tuple[I64, I64]) -> None:
        for side, entries in zip((tile.later, tile.earlier), found, strict=True):
            (changed,) = np.nonzero(entries[:, 0] < self._entries[side, -1])
            merged = np.sort(np.hstack([self._entries[side][changed], entries[changed]]), axis=1)[:, :NEAREST]
            self._entries[side][changed] = merged
            self._bounds[side][changed] = np.minimum(merged[:, -1] >> _INDEX_BITS, 2**16 - 1)

    def search(
        self, codes: U64, chosen: Iterable[PairTile], workers: Workers, on_pairs: Callable[[int], object]
    ) -> None:
        """Compare and add these tiles, each on one of the threads."""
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
        """Each window, one of its nearest, and their distance."""
        known = self._entries != _NONE
        distances = (self._entries >> _INDEX_BITS).astype(np.uint16)[known]
        others = self._entries.astype(np.uint32)[known]
        return np.arange(len(known), dtype=np.uint32).repeat(known.sum(axis=1)), others, distances


def _filled(codes: U64, windows: slice) -> U64:
    """A channel without data gets an arbitrary code, so that it counts as unrelated and needs no special case."""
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
    """Nearly every chunk holds nothing that is near enough, which the vector unit can tell."""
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
