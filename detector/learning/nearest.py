"""A few new windows against all earlier ones, by popcount."""

from typing import NamedTuple

import numpy as np

from detector.core.compute.jit import kernel
from detector.core.datatypes.arrays import F64, I64, U64
from detector.hashing.encoder import CODE_BITS, unpack
from detector.hashing.pairs import NO_CODE
from detector.hashing.popcount import count_bits
from detector.learning.discovery.growing import GrowingIndex
from detector.learning.steps import Steps

_POOL = 64  # So many of the nearest are ranked again, by how common they are themselves.
_UNIT = 16  # Scores count in this share of a bit.
_TILE_ROWS = 128
_RECENT_ROWS = 1024
_NONE = np.iinfo(np.int64).max


class Neighbours(NamedTuple):
    """Of one window, the nearest first."""

    hops: I64
    deviations: F64  # How far each lies below the window's mean distance from all.
    compared: int


def nearest(index: GrowingIndex, codes: U64, latest_hops: I64, min_channels: int) -> Steps[list[Neighbours]]:
    """For each of `codes[window, channel]`, among the windows up to its latest hop.

    A distance counts from the usual one of the two codes, channel by channel. So a site's commonest noise does not come
    first, and a channel that either window lacks has no say.
    """
    stop = index.rows_before(int(latest_hops.max()) + 1)
    recent = np.concatenate([index.rows(max(0, stop - _RECENT_ROWS), stop)[:, 1:], codes])
    ones = (unpack(recent).sum(axis=0) + 1) / ((recent != NO_CODE).sum(axis=0) + 2)[:, None]  # [channel, bit]
    usual = np.rint(_UNIT * _usual_distances(codes, ones)).astype(np.int64)
    scores, rows = np.full((2, len(codes), _POOL), _NONE)
    moments, first = np.zeros((len(codes), 3), np.int64), 0
    for chunk in index.chunks(stop):
        _scan(chunk, first, np.ascontiguousarray(codes), usual, latest_hops, min_channels, scores, rows, moments)
        first += len(chunk)
        yield
    found, mean_usual = [], (2 * ones * (1 - ones)).sum(axis=1)
    for own, score, row, (count, total, squares) in zip(codes, scores / _UNIT, rows, moments.tolist(), strict=True):
        others = np.concatenate([index.rows(0, 0), *(index.rows(at, at + 1) for at in row[row != _NONE].tolist())])
        shared = (others[:, 1:] != NO_CODE) & (own != NO_CODE)
        centred = score[: len(others)] - ((_usual_distances(others[:, 1:], ones) - mean_usual) * shared).sum(axis=1)
        mean = total / max(count, 1)
        deviation = max((squares / max(count, 1) - mean**2) ** 0.5 / _UNIT, CODE_BITS**0.5 / 2)
        order = np.argsort(centred, kind="stable")
        found.append(Neighbours(others[order, 0].view(np.int64), (mean / _UNIT - centred[order]) / deviation, count))
        yield
    return found


def _usual_distances(codes: U64, ones: F64) -> F64:
    """[window, channel] from codes whose bits are set that often."""
    usual: F64 = np.einsum("wcb,cb->wc", unpack(codes), 1 - 2 * ones) + ones.sum(axis=1)
    return usual


@kernel("void(u8[:, ::1], i8, u8[:, ::1], i8[:, ::1], i8[::1], i8, i8[:, ::1], i8[:, ::1], i8[:, ::1])")
def _scan(
    chunk: U64, first: int, codes: U64, usual: I64, latest: I64, least: int, scores: I64, rows: I64, moments: I64
) -> None:
    """Keep each window's lowest `scores` with their `rows`, and add to the count, the sum and the squares of all.

    `chunk` holds the index's rows from `first` on. It is turned a tile at a time, so that rows lie in the vector lanes.
    """
    tile = np.zeros((chunk.shape[1], _TILE_ROWS), np.uint64)
    sums = np.empty(_TILE_ROWS, np.int64)  # The score above the low 16 bits, which count the shared channels.
    for start in range(0, len(chunk), _TILE_ROWS):
        size = min(_TILE_ROWS, len(chunk) - start)
        for n in range(np.uint64(size)):
            for column in range(np.uint64(chunk.shape[1])):
                tile[column, n] = chunk[np.uint64(start) + n, column]
        for window in range(len(codes)):
            sums[:] = 0
            for channel in range(codes.shape[1]):
                code, offset, own = codes[window, channel], 1 - (usual[window, channel] << 16), tile[channel + 1]
                if code != NO_CODE:
                    for n in range(np.uint64(len(own))):
                        sums[n] += count_bits(own[n] ^ code) * (_UNIT << 16) + offset if own[n] != NO_CODE else 0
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
                rank = _POOL - 1
                if sums[n] < scores[window, rank]:
                    while rank and sums[n] < scores[window, rank - 1]:
                        scores[window, rank], rows[window, rank] = scores[window, rank - 1], rows[window, rank - 1]
                        rank -= 1
                    scores[window, rank], rows[window, rank] = sums[n], first + start + n
