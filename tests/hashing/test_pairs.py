import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from detector.core.compute.workers import Workers
from detector.hashing import pairs
from detector.hashing.encoder import unpack


def found(codes, tiles, threads=1):
    nearest = pairs.Nearest(len(codes))
    nearest.search(codes, tiles, Workers(threads), lambda count: None)
    return nearest.pairs()


@settings(max_examples=25)
@given(
    count=st.integers(1, 700),
    channels=st.integers(1, 5),
    apart=st.integers(1, 6),
    size=st.sampled_from([97, 512, 1000]),
    bits=st.sampled_from([3, 64]),  # Few bits give many ties.
    threads=st.integers(1, 2),
)
def test_each_windows_nearest_are_numpys(count, channels, apart, size, bits, threads):
    codes = np.random.default_rng(count).integers(1, 2**bits, (count, channels), np.uint64)
    sides = [slice(first, min(first + size, count)) for first in range(0, count, size)]
    tiles = [pairs.PairTile(later, earlier, apart) for n, earlier in enumerate(sides) for later in sides[n:]]
    signs = 1 - 2 * unpack(codes).reshape(count, -1).astype(np.float32)
    distances = (64 * channels - signs @ signs.T).astype(int) // 2
    expected = [
        (window, other, distances[window, other])
        for window in range(count)
        for other in [n for n in np.argsort(distances[window], kind="stable")[:20] if abs(n - window) >= apart][:4]
    ]
    assert list(zip(*found(codes, tiles, threads), strict=True)) == expected


def test_the_tiles_hold_every_pair_once():
    count, seen = 600_000, 0
    for tile in pairs.tiles(count, 1):
        later = np.arange(tile.later.start, tile.later.stop)
        seen += (later.clip(tile.earlier.start, tile.earlier.stop) - tile.earlier.start).sum()
    assert seen == count * (count - 1) // 2


def test_windows_without_data_are_near_nothing():
    codes = np.zeros((300, 4), np.uint64)
    assert found(codes, pairs.tiles(300, 1))[2].min() > 4 * 20
