import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from detector import Detection
from detector.engine.decluster import Declusterer

MATCHES = st.dictionaries(st.tuples(st.integers(0, 99), st.integers(0, 2)), st.sampled_from([0.3, 0.4, 0.5, 0.6]))


@given(MATCHES, st.integers(1, 30), st.integers(1, 100))
def test_streaming_equals_the_definition(matches, separation, step):
    def rank(key):
        return -matches[key], key

    expected = sorted(
        a for a in matches if not any(abs(a[0] - b[0]) <= separation and rank(b) < rank(a) for b in matches)
    )
    declusterer, released = Declusterer(separation), []
    for start in range(0, 200 + step, step):
        keys = [key for key in matches if start <= key[0] < start + step]
        times, templates = np.array(keys, np.int64).reshape(-1, 2).T
        for n in declusterer.add(times, np.array([matches[key] for key in keys]), templates):
            time_ns, template = keys[n]
            declusterer.propose(Detection(time_ns=time_ns, template=template, ncc=0, hamming=0, channels=1), template)
        released += declusterer.release(start + step)
    assert [(detection.time_ns, detection.template) for detection in released] == expected
