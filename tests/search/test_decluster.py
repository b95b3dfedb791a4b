import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from detector import Detection
from detector.core.datatypes.place import Place, points_km
from detector.search.decluster import Declusterer, DeclusterRule

MATCHES = st.dictionaries(st.tuples(st.integers(0, 99), st.integers(0, 2)), st.sampled_from([0.3, 0.4, 0.5, 0.6]))


@given(MATCHES, st.integers(1, 30), st.integers(1, 100), st.sampled_from([None, 0.5, 1.5]))
def test_streaming_equals_the_definition(matches, separation, step, km):
    def rank(key):
        return -matches[key], key

    def rivals(a, b):  # Template n lies at n km.
        return abs(a[0] - b[0]) <= separation and (km is None or abs(a[1] - b[1]) <= km)

    expected = sorted(a for a in matches if not any(rivals(a, b) and rank(b) < rank(a) for b in matches))
    places = [Place("km", template, 0, 0) for template in range(3)]
    rivalry = DeclusterRule(separation, km, points_km(places if km else []))
    declusterer, released = Declusterer(rivalry), []
    for start in range(0, 200 + step, step):
        keys = [key for key in matches if start <= key[0] < start + step]
        times, templates = np.array(keys, np.int64).reshape(-1, 2).T
        batch = times, np.array([matches[key] for key in keys]), templates
        detections = {
            n: Detection(
                time_ns=keys[n][0], template=keys[n][1], ncc=0, hamming=0, channels=1, location=places[keys[n][1]]
            )
            for n in rivalry.winners(*batch)
        }
        declusterer.add(*batch, detections)
        released += declusterer.release(start + step)
    assert [(detection.time_ns, detection.template) for detection in released] == expected
