from hypothesis import given
from hypothesis import strategies as st

from detector.core.datatypes.spans import Spans

SPAN = st.tuples(st.integers(0, 30), st.integers(0, 30))


def points(spans):
    return {at for start, end in spans for at in range(start, end)}


@given(first=st.lists(SPAN), second=st.lists(SPAN), span=SPAN)
def test_spans_behave_as_sets_of_times(first, second, span):
    one, other = Spans(first), Spans(second)
    for spans, expected in (
        (one, points(first)),
        (one - other, points(first) - points(second)),
        (one.within(*span), points(first) & points([span])),
    ):
        edges = [edge for pair in spans for edge in pair]
        assert (points(spans), spans.total_ns, edges) == (expected, len(expected), sorted(set(edges)))
    assert (span[0] in one) == (span[0] in points(first))
    assert span[0] >= span[1] or one.touches(*span) == bool(points(first) & points([span]))
    assert one.reaching(span[0]) == next((pair for pair in one if pair[1] >= span[0]), None)
