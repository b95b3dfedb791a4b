from contextlib import closing

import numpy as np
import pytest

from detector.core.io.errors import InputError
from detector.hashing.encoder import unpack
from detector.learning.discovery.growing import GrowingIndex
from detector.learning.discovery.index import open_index
from detector.learning.learner import earlier_neighbours
from detector.learning.steps import run_to_end
from tests.support import make_config


@pytest.fixture
def index(tmp_path):
    with closing(GrowingIndex(tmp_path / "codes.whidx", make_config(), b"encoder", durable=False)) as index:
        list(index.widen(["B", "C", "D"]))
        yield index


def codes(count, seed=0):
    return np.random.default_rng(seed).integers(1, 2**64, (count, 3), np.uint64)


def test_it_grows_over_gaps_and_takes_late_codes_and_new_channels(index, tmp_path):
    with pytest.raises(InputError, match="holds no window yet"):
        open_index(tmp_path)
    for hop, seed in ((-8, 0), (8, 1), (10**9, 2), (0, 3), (10**8, 4)):  # The last has no rows to go into.
        index.put(hop, codes(8, seed))
    list(index.widen(["A"]))
    read = open_index(tmp_path)
    assert (read.manifest.segments, read.manifest.channels) == ([(-8, 24), (10**9, 8)], list("ABCD"))
    assert (read.codes[:, 1:] == np.concatenate([codes(8, seed) for seed in (0, 3, 1, 2)])).all()
    assert not read.codes[:, 0].any()
    assert read.encoder == b"encoder"


def test_rows_that_a_crash_has_torn_do_not_count(index, tmp_path, caplog):
    index.put(0, codes(8))
    with (tmp_path / "codes.whidx").open("ab") as file:
        file.write(b"torn" * 21)
    assert len(open_index(tmp_path).codes) == 8
    with closing(GrowingIndex(tmp_path / "codes.whidx", make_config(), b"another")) as again:
        again.put(8, codes(8, 1))
        assert again.encoder == b"encoder"
    assert (open_index(tmp_path).codes == np.concatenate([codes(8), codes(8, 1)])).all()
    (tmp_path / "codes.whidx").write_bytes((tmp_path / "codes.whidx").read_bytes()[:-8])
    assert not caplog.text
    assert (open_index(tmp_path).codes == np.concatenate([codes(8), codes(8, 1)])[:15]).all()
    assert "damaged index: its whole rows end at row 15, but it counts 16" in caplog.text


def test_the_nearest_are_found_among_the_earlier_windows_with_enough_channels(index):
    past, new = codes(70_001), codes(2, 1)
    past[[5, 69_990, 69_999]] = new[0] ^ np.array([[0b111], [0b1], [0]], np.uint64)
    past[6] = [new[0, 0], 0, 0]
    index.put(0, past)
    first, second = run_to_end(earlier_neighbours(index, new, np.array([69_995, 70_000]), 2))
    assert first.hops[:2].tolist() == [69_990, 5]
    assert (first.compared, second.compared) == (69_995, 70_000)
    assert first.deviations[0] == pytest.approx((96 - 3) / 48**0.5, abs=0.3)
    distances = np.where(past.all(axis=1), unpack(past ^ new[1]).sum(axis=(1, 2)), 999)
    assert distances[second.hops].max() <= np.sort(distances)[len(second.hops) - 1]


def test_damage_in_a_long_index_with_leaps_costs_only_its_rows(index, tmp_path):
    path, runs = tmp_path / "codes.whidx", [(-5, 70_000), (10**9, 70_000)]
    for hop, count in runs:
        index.put(hop, codes(count))
    index.close()
    expected, content = np.concatenate([codes(70_000)] * 2), bytearray(path.read_bytes())
    for first, stop in ((0, 2), (65_530, 65_540), (100_000, 100_001)):  # The second lies across two chunks.
        content[len(content) - 32 * (140_000 - first) : len(content) - 32 * (140_000 - stop)] = bytes(
            32 * (stop - first)
        )
        expected[first:stop] = 0
    path.write_bytes(content)
    read = open_index(path)
    assert (read.manifest.segments, (read.codes == expected).all()) == (runs, True)
    with closing(GrowingIndex(path, make_config(), b"")) as repaired:
        assert repaired.lost == [(-6, -3), (65_524, 65_535), (10**9 + 29_999, 10**9 + 30_001)]
        assert (np.concatenate(list(repaired.chunks(repaired.count)))[:, 1:] == expected).all()
