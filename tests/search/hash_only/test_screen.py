import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from detector.search.hash_only.shortlist import shortlisted


@given(st.integers(0, 2**32), st.integers(1, 300), st.integers(1, 400), st.sampled_from([0, 1, 1000]), st.booleans())
def test_the_shortlist_has_the_lowest_scores_and_all_unknown_ones(seed, templates, size, spread, tied):
    rng = np.random.default_rng(seed)
    scores = (spread * (rng.normal(size=(3, templates)) + rng.normal(size=(3, 1)))).astype(np.float32)
    scores = scores.round() if tied else scores
    scores[rng.random(scores.shape) < rng.choice([0, 0.3, 1], (3, 1))] = np.inf
    sizes = np.array([size, 1, 2 * size])
    for row, wanted, passed in zip(scores, sizes, shortlisted(scores, sizes), strict=True):
        known = np.sort(row[row < np.inf])[:wanted]
        level = known[-1] if len(known) else -np.inf
        assert passed[(row <= level) | (row == np.inf)].all()
        assert not passed[(row > level + 0.005 * max(spread, 1)) & (row < np.inf)].any()
