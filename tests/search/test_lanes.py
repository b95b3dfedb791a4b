import numpy as np
import pytest

from detector.search.kernels.fft import ROW, fast_size, fft_plan, inverse
from detector.search.kernels.lanes import LANES, aligned


@pytest.mark.parametrize("size", sorted({fast_size(least) for least in range(1, 4097)}))
def test_the_lanes_transforms_equal_numpy(size):
    rng, rows = np.random.default_rng(size), aligned(size * ROW)
    parts = rng.standard_normal((size, 2, LANES)).astype(np.float32)
    inverse(parts.ravel(), ROW, size - 3, fft_plan(size), rows)
    parts[-3:] = 0
    expected = np.fft.ifft(parts[:, 0] + 1j * parts[:, 1].astype(float), axis=0, norm="forward")
    real, imaginary = rows.reshape(parts.shape).swapaxes(0, 1)
    assert abs(real + 1j * imaginary - expected).max() < 1e-6 * np.sqrt(2 * size)
