import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector.core.datatypes.timebase import Grid, format_time, parse_time

NOON = 1_706_702_400 * 10**9  # 2024-01-31T12:00:00Z


@pytest.mark.parametrize(
    ("text", "after_ns"),
    [
        ("2024-01-31T12:00:00Z", 0),
        ("2024-01-31 12:00:00.25", 250_000_000),
        ("2024/1/31 12:00:00,25 UTC", 250_000_000),
        ("2024-01-31T12:00:00.000000100Z", 100),
        ("2024-01-31T13:30:00+01:30", 0),
        ("2024-01-31T04:00:00-0800", 0),
        ("20240131T120000.5", 500_000_000),
        ("2024-01-31T12:00", 0),
        ("2024-01-31T11:59:60", 0),
        ("2024-01-31", -43200 * 10**9),
    ],
)
def test_spellings(text, after_ns):
    assert parse_time(text) == NOON + after_ns


@pytest.mark.parametrize("text", ["01/02/2024 12:00", "2024-02-30T00:00", "2024-01-31T12:00.5", "", "9999-01-01"])
def test_refuses_what_it_would_have_to_guess(text):
    with pytest.raises(ValueError, match=r"time|years"):
        parse_time(text)


@given(st.integers(-(8 * 10**18), 8 * 10**18))
def test_text_keeps_every_nanosecond(time_ns):
    assert parse_time(format_time(time_ns)) == time_ns


@given(st.sampled_from([0.1, 30.0, 100.0, 1e7, 3e7]), st.integers(-(2 * 10**18), 2 * 10**18))
def test_grid_finds_the_nearest_sample_at_any_rate(rate, time_ns):
    grid = Grid(rate)
    index = grid.index(time_ns)
    assert abs(grid.time_ns(index) - time_ns) <= 0.5e9 / rate + 1
    assert grid.index(grid.time_ns(index)) == index
