"""This module chooses, by their codes, the pairs of data windows that `discover` will correlate."""

from collections.abc import Callable
from contextlib import closing
from functools import partial

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F64, I64, U64
from detector.core.io.errors import InputError
from detector.hashing import pairs
from detector.hashing.background import Background
from detector.hashing.encoder import CODE_BITS
from detector.hashing.table import MOST_CHANNELS
from detector.learning.discovery.index import Index

APART_SAMPLES = 2 * WINDOW_SAMPLES  # Windows that lie closer in time would overlap at some of the lags that are tried.
_BACKGROUND_WINDOWS, _CHUNK_WINDOWS = 4096, 4096


def candidates(
    index: Index, config: Config, most: int, cluster: tuple[int | None, str | None], on_share: Callable[[float], object]
) -> I64:
    """Return the hops [pair, 2] of at most `most` pairs of windows whose codes are alike.

    Each window is paired with its nearest few. If those pairs are too many, the ones stay whose distances lie furthest
    below the two windows' usual distances. `cluster` holds the number of Dask workers and the scheduler's address; if
    both are None, threads do the work. `on_share` is told the share of the work that each finished part of the distance
    matrix makes up.
    """
    codes = index.codes
    if codes.shape[1] > MOST_CHANNELS:
        raise InputError(f"{index.name}: has {codes.shape[1]} channels, and the most is {MOST_CHANNELS}; choose some")
    tiles = list(pairs.tiles(len(codes), -(-APART_SAMPLES // config.hop_samples)))
    found, total = pairs.Nearest(len(codes)), sum(map(pairs.pairs_in, tiles))
    if cluster == (None, None):
        found.search(codes, tiles, Workers(config.threads), lambda count: on_share(count / total))
    else:
        from detector.search.replay.cluster import spread

        supply = partial(np.asarray, np.asarray(codes))
        with closing(spread(supply, pairs.compare, dict(enumerate(tiles)), *cluster)) as results:
            for number, result in results:
                found.add(tiles[number], result)
                on_share(pairs.pairs_in(tiles[number]) / total)
    windows, others, distances = found.pairs()
    usual = _usual_sums(codes, config.detection.min_channels)
    scores = distances - (usual[windows] + usual[others]) / 2
    order = np.argsort(scores, kind="stable")[: min(2 * most, int(np.isfinite(scores).sum()))]
    both = np.sort(np.column_stack([windows[order], others[order]]), axis=1).astype(np.int64)
    return index.hops(both[np.sort(np.unique(both, axis=0, return_index=True)[1])[:most]])


def _usual_sums(codes: U64, min_channels: int) -> F64:
    """Return for each window its codes' mean Hamming distances from the index's other codes, summed over channels.

    The sum is NaN if too few of the window's channels are live.
    """
    sample = np.asarray(codes[:: len(codes) // _BACKGROUND_WINDOWS + 1])
    background, usual = Background(sample, sample != pairs.NO_CODE, prior_windows=0), np.empty(len(codes))
    for first in range(0, len(codes), _CHUNK_WINDOWS):
        chunk = np.asarray(codes[first : first + _CHUNK_WINDOWS])
        live = chunk != pairs.NO_CODE
        # The comparison of all pairs gives a dead channel an arbitrary code, which differs in half of its bits.
        summed = np.where(live, background.usual_distances(chunk), CODE_BITS / 2).sum(axis=1)
        usual[first : first + len(chunk)] = np.where(live.sum(axis=1) >= min_channels, summed, np.nan)
    return usual
