import numpy as np
import pytest

from detector.hashing.background import Background
from detector.hashing.encoder import unpack


@pytest.mark.parametrize("prior", [0, 2, 8])
def test_the_statistics_are_those_of_the_distances_from_live_and_random_codes(prior):
    rng = np.random.default_rng(0)
    sample, queries = (np.bitwise_and(*rng.integers(0, 2**64, (2, count, 3), np.uint64)) for count in (40, 5))
    live = rng.random(sample.shape) < [1, 0.5, 0.2]
    background = Background(sample, live, prior)
    for channel in range(3):
        distances = unpack(queries[:, channel, None] ^ sample[live[:, channel], channel]).sum(axis=2)
        count = distances.shape[1] + prior
        # The distance from a random code has the mean 32 and the variance 16.
        mean = (distances.sum(axis=1) + 32 * prior) / count
        variance = ((distances**2).sum(axis=1) + (32**2 + 16) * prior) / count - mean**2
        assert background.usual_distances(queries)[:, channel] == pytest.approx(mean)
        assert np.allclose(background.moments(queries[:, channel], channel), [mean, variance], rtol=1e-4)


def test_the_mutual_distance_is_the_mean_over_all_pairs():
    sample = np.bitwise_and(*np.random.default_rng(0).integers(0, 2**64, (2, 40, 3), np.uint64))
    expected = unpack(sample[:, None] ^ sample).sum(axis=3).mean(axis=(0, 1))
    assert Background(sample, sample > 0, 0).mutual_distances() == pytest.approx(expected)
