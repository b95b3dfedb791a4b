import numpy as np
import pytest
import scipy.signal

from detector.waveforms.conditioning.bandpass import Bandpass


@pytest.mark.parametrize("band", [(2, 15), (0.01, 0.1), (0.01, 49.9), (20, 20.5), (45, 49.9), (0.5, 3)])
def test_it_is_scipys_butterworth_filter(band):
    samples = np.random.default_rng(0).standard_normal(50_000).cumsum()
    expected = scipy.signal.sosfilt(scipy.signal.butter(4, band, "bandpass", fs=100, output="sos"), samples)
    np.testing.assert_allclose(Bandpass(band, 100.0)(samples), expected, atol=1e-6 * abs(expected).max())
