import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from detector.engine.screen import shortlisted


@given(st.integers(0, 2**32), st.integers(1, 300), st.integers(1, 400), st.sampled_from([0, 1, 1000]), st.booleans())
def test_the_shortlist_has_the_lowest_scores_and_all_unknown_ones(seed, templates, size, spread, tied):
    rng = np.random.default_rng(seed)
    scores = (spread * (rng.normal(size=(3, templates)) + rng.normal(size=(3, 1)))).astype(np.float32)
    scores = scores.round() if tied else scores
    scores[rng.random(scores.shape) < rng.choice([0, 0.3, 1], (3, 1))] = np.inf
    hops, chosen = shortlisted(scores, 7, size)
    assert set(hops) == {7, 8, 9}
    for hop, row in enumerate(scores, 7):
        known, passed = np.sort(row[row < np.inf]), np.sort(row[np.unique(chosen[hops == hop])])
        expected = np.concatenate([known[:size], row[row == np.inf]])
        np.testing.assert_allclose(passed, expected, atol=0.005 * spread)
