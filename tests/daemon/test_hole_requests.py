"""These tests check when a server is asked for the data of holes."""

from detector.core.datatypes.spans import Coverage
from detector.daemon.holes import HoleRequests


def asked(connections, missing, seconds):
    """Return the times and holes of the requests. `connections` and `missing` are functions of the time."""
    requests = HoleRequests(10)
    due = (now for now in range(seconds) if requests.is_due(connections(now), now))
    return [(now, list(chosen)) for now in due if (chosen := requests.choose(Coverage(missing(now)), now, now))]


def test_holes_are_asked_for_however_often_the_link_breaks():
    assert [now for now, _ in asked(lambda now: 1 + now, lambda now: [("A", -9, -5)], 35)] == [0, 10, 20, 30]


def test_a_hole_is_asked_for_whole_when_it_has_ended_and_then_ever_more_rarely():
    requests = asked(lambda now: 1, lambda now: [("A", -9, min(now, 95))], 1200)
    assert requests == [(0, [("A", -9, 0)]), *((now, [("A", -9, 95)]) for now in (100, 140, 300, 940))]
