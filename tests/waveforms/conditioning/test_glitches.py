import numpy as np
import scipy.signal
from hypothesis import given
from hypothesis import strategies as st

from detector.waveforms.conditioning.glitches import GlitchScreen

NOISE = np.rint(np.random.default_rng(0).normal(5000, 30, 1000))


def screened(*parts):
    screen = GlitchScreen()
    return np.concatenate([screen(part.copy()).samples for part in parts] + [screen(np.empty(0), last=True).samples])


def test_a_spike_is_bridged_and_fill_is_missing():
    samples, expected = NOISE.copy(), NOISE.copy()
    samples[100], samples[200:203], samples[400:600] = 2**23, 0, NOISE[399]
    expected[100], expected[200:203], expected[400:600] = (NOISE[99] + NOISE[101]) / 2, np.nan, np.nan
    np.testing.assert_array_equal(screened(samples), expected)


def test_what_a_sensor_can_record_is_left_alone():
    onset = np.r_[np.zeros(500), 1e6 * np.sin(np.arange(500) * np.pi / 2) * np.exp(-np.arange(500) / 20)]
    swell = 1e6 * np.sin(np.arange(1000) / 30) * scipy.signal.windows.hann(1000)
    for samples in (
        NOISE + onset,
        (NOISE + swell).clip(-2e5, 2e5),
        np.rint(NOISE / 60),
        NOISE + 1e5 * (np.arange(1000) > 500),
    ):
        np.testing.assert_array_equal(screened(samples), samples)


def test_ordinary_samples_are_not_held_back():
    assert len(GlitchScreen()(np.random.default_rng(0).normal(size=100)).samples) == 100


@given(
    damage=st.lists(
        st.tuples(st.integers(1, 999), st.sampled_from([1, 2, 3, 20, 126, 127, 200]), st.sampled_from([0, 1e7, None]))
    ),
    edges=st.lists(st.integers(0, 1000)),
)
def test_the_division_changes_nothing(damage, edges):
    samples = NOISE.copy()
    for at, length, value in damage:
        samples[at : at + length] = samples[at - 1] if value is None else value
    np.testing.assert_array_equal(screened(*np.split(samples, sorted(edges))), screened(samples))
    np.testing.assert_array_equal(screened(*samples[:, None]), screened(samples))


def test_quiet_counts_that_repeat_just_before_an_onset_are_no_fill():
    samples = np.r_[np.tile([0.0, 1, 2, 1], 20), [3] * 5, 500 * np.sin(np.arange(1, 50))]
    screened = GlitchScreen()(samples.copy(), last=True)
    np.testing.assert_array_equal(screened.samples, samples)
