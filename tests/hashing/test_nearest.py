import numpy as np
import pytest

from detector.hashing.nearest import nearest_to_templates


@pytest.mark.parametrize("count", [1, 7, 200])
def test_each_template_gets_its_lowest_scores_from_all_chunks(count):
    scores = np.random.default_rng(0).normal(size=(100, 4)).astype(np.float32)
    found = nearest_to_templates(np.split(scores, [3, 40, 99]), 4, count)
    assert (np.sort(found) == np.sort(scores.T.argsort()[:, :count])).all()
