import numpy as np
import pytest

from detector import Packet
from detector.stream.clock_guard import ClockGuard
from tests.support import T0

NS, YEAR = 10**9, 365 * 86400
SYSTEM_NS = T0 + 10 * YEAR * NS


def play(offsets, seconds=600, system_ns=SYSTEM_NS):
    """Each station sends a packet a second. `offsets[name](second)` is its clock's error, or None for silence."""
    guard, passed = ClockGuard([f"XX.{name}..Z" for name in offsets], 30, 1000, 10**6, None), []
    for second in range(seconds):
        for name, offset in offsets.items():
            if (error := offset(second)) is not None:
                packet = Packet(f"XX.{name}..Z", T0 + (second + error) * NS, 1.0, np.zeros(1))
                passed += [(second, one) for one in guard.admit([packet], second, system_ns + second * NS)]
    return guard, [(second, packet.channel[3], (packet.start_ns - T0) // NS) for second, packet in passed]


def right(second):
    return 0


def of(passed, station):
    return [start for _, name, start in passed if name == station]


@pytest.mark.parametrize("error", [45, 200, 7200, 3 * YEAR, 50 * YEAR])
@pytest.mark.parametrize("since", [0, 100])
def test_a_clock_that_is_ahead_never_leads(error, since):
    guard, passed = play({"A": lambda second: error * (second >= since), "B": right, "C": right})
    assert of(passed, "B") == of(passed, "C") == list(range(600))
    assert max(start - second for second, _, start in passed) <= 31
    assert guard.dropped + guard.held + len(of(passed, "A")) == 600
    assert guard.held < 100


def test_one_stray_packet_is_dropped_and_its_station_goes_on():
    guard, passed = play({"A": lambda second: YEAR * (second == 0), "B": right, "C": right})
    assert (of(passed, "A"), of(passed, "B"), guard.dropped) == (list(range(1, 600)), list(range(600)), 1)


def test_after_an_outage_the_network_jumps_together():
    guard, passed = play(dict.fromkeys("ABC", lambda second: YEAR * (second >= 100)))
    assert (len(passed), guard.dropped) == (1800, 0)


@pytest.mark.parametrize(("error", "system_ns"), [(YEAR, SYSTEM_NS), (600, SYSTEM_NS), (600, T0)])
def test_a_wrong_clock_alone_in_an_outage_is_not_believed(error, system_ns):
    def away(second):
        return None if 100 <= second < 120 or 200 <= second < 400 else 0

    _, passed = play({"A": lambda second: error * (second >= 50), "B": away, "C": away}, system_ns=system_ns)
    assert max(start for _, _, start in passed) == 599
    assert len(of(passed, "B")) == 380


def test_a_clock_in_the_future_does_not_win_by_being_first():
    def slow(second):
        return 0 if second >= 20 else None

    _, passed = play({"A": lambda second: 21_600, "B": slow, "C": slow}, system_ns=T0)
    assert (of(passed, "A"), of(passed, "B")) == ([], list(range(20, 600)))


@pytest.mark.parametrize("system_ns", [T0, SYSTEM_NS])
def test_a_lone_station_survives_a_stray_packet(system_ns):
    guard, passed = play({"A": lambda second: 21_600 * (second == 100)}, system_ns=system_ns)
    assert (of(passed, "A"), guard.dropped) == ([*range(100), *range(101, 600)], 1)


def test_the_only_live_station_may_have_a_gap():
    guard, passed = play({"A": lambda second: 200 * (second >= 100), "B": lambda second: None})
    assert (of(passed, "A"), guard.dropped) == ([*range(100), *range(300, 800)], 0)


def test_one_station_that_returns_with_the_right_time_is_believed():
    def gone(second):
        return 0 if second < 100 else None

    _, passed = play({"A": lambda second: None if 100 <= second < 400 else 0, "B": gone, "C": gone}, system_ns=T0)
    assert of(passed, "A") == [*range(100), *range(400, 600)]


def test_it_starts_with_a_minority_of_the_stations():
    _, passed = play({"A": right, "B": lambda second: None, "C": lambda second: None})
    assert of(passed, "A") == list(range(600))
