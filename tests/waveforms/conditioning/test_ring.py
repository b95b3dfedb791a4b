import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from detector.waveforms.conditioning.ring import Ring


@given(st.integers(1, 20), st.lists(st.tuples(st.integers(-10, 45), st.integers(1, 45)), min_size=1, max_size=8))
def test_holds_exactly_the_latest_samples(capacity, writes):
    ring, model, head = Ring(capacity), {}, None
    for step, size in writes:
        index = (-30 if head is None else head) + step
        samples = np.arange(len(model), len(model) + size, dtype=np.float32)
        ring.write(index, samples)
        model |= {index + n: value for n, value in enumerate(samples) if head is None or index + n >= head}
        head = max(model) + 1
        out = np.empty(60, np.float32)
        ring.read(head - 50, out)
        expected = [model.get(n, np.nan) if n >= head - capacity else np.nan for n in range(head - 50, head + 10)]
        np.testing.assert_array_equal(out, expected)
