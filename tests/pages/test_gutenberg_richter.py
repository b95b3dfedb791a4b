from dataclasses import replace

import numpy as np
import pytest
from scipy.stats import norm

from detector.core.datatypes.detection import Detection
from detector.pages.report.gutenberg_richter import fit, frequencies


def sample(rng, count, b_value, half_detected):
    """Draw Gutenberg-Richter magnitudes, of which half are found at the given magnitude, and 98% at 0.2 above."""
    magnitudes = half_detected - 0.5 + rng.exponential(1 / (b_value * np.log(10)), count)
    return magnitudes[rng.random(count) < norm.cdf(magnitudes, half_detected, 0.1)]


@pytest.mark.parametrize(("b_value", "half_detected"), [(0.7, 2.0), (1.0, 0.5), (1.6, -6.5)])
def test_a_known_law_is_recovered_within_the_stated_error(b_value, half_detected):
    rng = np.random.default_rng(1)
    fits = [fit(sample(rng, 20_000, b_value, half_detected)) for _ in range(100)]
    completeness, _, b_values, errors, _ = np.transpose(fits)
    assert (abs(completeness - (half_detected + 0.35)) < 0.16).all()
    assert b_values.mean() == pytest.approx(b_value, rel=0.01)
    assert errors.mean() == pytest.approx(b_values.std(), rel=0.2)


def test_magnitudes_with_one_decimal_give_the_same():
    magnitudes = sample(np.random.default_rng(2), 5000, 1.0, 1.0)
    assert fit(magnitudes.round(1)) == fit(magnitudes)


def test_two_equal_peaks_leave_the_completeness_uncertain():
    rng = np.random.default_rng(3)
    magnitudes = sample(rng, 2000, 1.0, 0.0)
    assert fit(magnitudes).completeness_error < 0.1
    assert fit(np.r_[magnitudes, magnitudes + 2]).completeness_error > 0.8


@pytest.mark.parametrize("magnitudes", [[], [1.0] * 500, np.linspace(0, 3, 49), [1.0] * 500 + [1.2, 1.3] * 100])
def test_too_few_or_too_alike_give_no_b_value(magnitudes):
    assert fit(np.array(magnitudes)) is None


def test_types_of_magnitude_are_not_mixed():
    one = Detection(time_ns=0, template="a", ncc=0.5, hamming=0, channels=3, magnitude=1.0, magnitude_type="ML")
    others = [replace(one, magnitude_type="Ml", magnitude=1.1), replace(one, magnitude_type="Mw", magnitude=5.0)]
    panel = frequencies([*[one] * 10, *others, replace(one, magnitude=None), replace(one, magnitude=-999.0)])
    assert (panel["type"], panel["of_other_types"], panel["bins"]) == ("ML", 1, [(1.0, 10, 11), (1.1, 1, 1)])
    assert frequencies([one] * 9) is None
