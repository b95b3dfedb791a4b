"""These tests check the command `wavehash backfill`."""

import re
import shutil

import pytest

from detector.core.datatypes.timebase import NS, format_time
from detector.simulation.scenario import SMALL_CONFIG
from detector.templates.storage import save_library
from detector.waveforms.files import mseed
from tests.daemon.bench import Bench, assert_same, parted
from tests.daemon.damage import flattened
from tests.support import inside


@pytest.fixture
def backfill(world, tmp_path):
    (tmp_path / "config.yaml").write_text(SMALL_CONFIG)
    with (tmp_path / "library").open("wb") as file:
        save_library(world[0].library, file)

    def run(packets, *flags, status=0):
        mseed.write(tmp_path / "data.mseed", packets)
        inputs = "--templates", tmp_path / "library", "--state", tmp_path / "state", "--data", tmp_path / "data.mseed"
        return inside("backfill", tmp_path / "config.yaml", *inputs, *flags, status=status)

    return run


def test_backfill_takes_the_missing_data_from_files_and_the_rest_from_the_spool(world, bench, backfill):
    _, packets, expected = world
    rest, missing = parted(packets, {1, 2, 3}, 200, 500)
    bench.play(rest)
    assert "has none of the missing data" in backfill(packets[:50])
    assert re.search(r"[1-9] new detections.*\n.*899.985 s before, and 0 s now", backfill(missing))
    assert_same(bench.settle(), expected)
    assert "no holes to search" in backfill(missing)


def test_backfill_beyond_the_spool_needs_all_channels_to_revise(world, tmp_path, backfill):
    search, packets, expected = world
    rest, missing = parted(packets, {1}, 200, 500)
    with Bench(search, tmp_path / "state") as bench:
        bench.play(rest)
        before = bench.settle()
    shutil.rmtree(tmp_path / "state" / "spool")
    assert "the holes stay" in backfill(missing)
    assert bench.catalogue == before
    assert "and 0 s now" in backfill(packets)
    assert_same(bench.catalogue, expected)


def test_backfill_with_a_start_searches_the_time_before_the_daemon(world, bench, backfill, tmp_path):
    _, packets, expected = world
    bench.play(packets[600:])
    assert "no holes to search" in backfill(packets)
    backfill(packets, "--start", format_time(packets[0].start_ns - 60 * NS))
    assert_same(bench.settle(), expected)
    assert "is not before the end" in backfill(packets, "--start", "2024-01-02", "--end", "2024-01-01", status=2)


def test_backfill_fills_what_flat_channels_left_and_takes_no_flat_data(world, bench, backfill):
    _, packets, expected = world
    span = packets[200].start_ns, packets[500].start_ns
    sent = [flattened(packet, *span) if packet.channel < "XX.S04" else packet for packet in packets]
    bench.play(sent)
    assert "has none of the missing data" in backfill(sent)
    assert "and 0 s now" in backfill(packets)
    assert_same(bench.settle(), expected)
