"""Samples that cannot be searched are a hole, whatever the cause."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from detector import Packet
from detector.core.datatypes.timebase import NS
from detector.daemon.blanks import without_blanks
from detector.search.search import Search
from detector.waveforms.conditioning.glitches import GlitchScreen
from tests.daemon.bench import Bench, assert_same, parted, whole
from tests.daemon.damage import flattened
from tests.support import MS, T0, detect, make_config, make_library, split

NOISE = np.rint(np.random.default_rng(0).normal(5000, 300, 3000))


@given(
    fills=st.lists(st.tuples(st.integers(0, 8), st.sampled_from([3, 20, 128, 250]), st.sampled_from([0, -1e7, 5000]))),
    size=st.sampled_from([1, 7, 100, 3000]),
)
def test_what_is_taken_out_is_what_the_search_would_take_for_fill(fills, size):
    samples = NOISE.copy()
    for place, length, value in fills:
        samples[100 + 320 * place :][:length] = value
    kept = np.zeros(len(samples), bool)
    for part in without_blanks(split([Packet("A", T0, 100.0, samples)], size), make_config()):
        kept[(part.start_ns - T0) // (10 * MS) :][: len(part.samples)] = True
    real = np.isfinite(GlitchScreen()(samples.copy(), last=True).samples)
    begins = np.flatnonzero(real[:-1] & ~real[1:])
    assert set(np.flatnonzero(kept != real)) <= {*begins, *(begins + 1), *(begins + 2)}


@pytest.mark.parametrize("value", [0, 77, np.nan, np.inf, 1e35])
@pytest.mark.parametrize("size", [40, 500])
def test_blank_channels_are_not_live_and_are_holes_which_the_true_samples_fill(world, bench, value, size):
    search, packets, expected = world
    true, span = split(whole(packets[:600]), size), [packets[0].start_ns + at * 10 * MS for at in (20_013, 40_007)]
    sent = [flattened(one, *span, value) if one.channel < "XX.S04" else one for one in true]
    bench.play(sent[: len(sent) // 2])
    assert bench.pipeline.live_channels(bench.now) == search.library.channels[3:]
    assert bench.pipeline.horizon.time_ns > sent[len(sent) // 2].start_ns - 2 * NS  # They are not waited for.
    bench.play(sent[len(sent) // 2 :] + packets[600:])
    assert bench.pipeline.live_channels(bench.now) == search.library.channels
    assert bench.holes == [(name, span[0], span[1] - 5 * MS) for name in search.library.channels[:3]]
    reason = "fill" if abs(value) < 100 else "not_finite"
    assert bench.pipeline.tally.counts()["dropped_samples"][reason] == 3 * 19_994
    assert_same(bench.settle(), detect(search.config, search.library, sent + packets[600:]))
    assert len(bench.catalogue) < len(expected)
    bench.take(true, 1)
    assert_same(bench.settle(), expected)
    assert bench.holes == []


@pytest.mark.parametrize(("value", "left"), [(0, 3), (77, 16)])
@pytest.mark.parametrize("restarted", [False, True])
def test_the_end_of_a_fill_is_not_taken_for_real_when_it_is_sent_again_alone(value, left, restarted):
    packet = Packet("A", T0, 100.0, np.r_[[value] * 300, NOISE - 5000])
    parts = without_blanks([*[packet] * (not restarted), packet.part(300 - left, 3300)], make_config())
    assert {len(part.samples) for part in parts} == {len(NOISE)}


def test_quiet_counts_lose_no_sample_in_any_order():
    packets = split([Packet("A", T0, 100.0, np.rint(np.random.default_rng(1).normal(0, 0.7, 30_000)))], 100)
    parts = without_blanks([packets[0], *packets[:0:-1]], make_config())
    assert sum(len(part.samples) for part in parts) == 30_000


def test_a_network_that_is_all_flat_has_holes_and_no_live_channel(world, bench):
    _, packets, _ = world
    bench.play([flattened(one, packets[100].start_ns, packets[-1].end_ns) for one in packets[:400]])
    assert (bench.pipeline.live_channels(bench.now), len(bench.holes)) == ([], 5)


def test_a_short_fill_is_a_hole_too(world, bench):
    _, packets, _ = world
    start_ns = packets[101].start_ns + NS
    bench.play(
        [flattened(one, start_ns, start_ns + 100 * MS, 10**7) if one is packets[101] else one for one in packets[:200]]
    )
    assert bench.holes == [(packets[101].channel, start_ns, start_ns + 95 * MS)]


@pytest.mark.parametrize("cause", ["gaps", "nan"])
def test_a_channel_in_pieces_that_hold_no_window_is_not_live(world, bench, cause):
    search, packets, _ = world
    rest, own = parted(packets[:200], {2}, 100, 9999)
    own = [
        one.part(0, 490) if cause == "gaps" else flattened(one, one.start_ns + NS, one.start_ns + NS + 50 * MS, np.nan)
        for one in own
    ]
    bench.play(sorted(rest + own, key=lambda packet: packet.start_ns))
    assert set(search.library.channels) - set(bench.pipeline.live_channels(bench.now)) == {own[0].channel}
    bench.play(packets[200:215])
    assert bench.pipeline.live_channels(bench.now) == search.library.channels


def test_a_packet_full_of_short_blanks_makes_one_hole():
    samples = np.where(np.arange(3000) % 10 < 5, NOISE, np.nan)
    assert [len(part.samples) for part in without_blanks([Packet("A", T0, 100.0, samples)], make_config())] == [5]


def test_equal_samples_at_the_end_of_a_stream_are_searched_in_the_end(world, bench):
    packets = world[1][:100]
    last = flattened(packets[-1], packets[-1].end_ns - 50 * MS, packets[-1].end_ns, packets[-1].samples[-6])
    bench.play([*packets[:-1], last])
    bench.settle()
    assert list(bench.store.searched.touching([last.channel]))[-1][2] == last.end_ns


def test_without_repair_constant_samples_are_searched_but_their_channel_is_not_live(story, tmp_path):
    config = make_config(repair=False)
    search, packets = (
        Search(config, make_library(tmp_path, config, story.past, story.catalog)),
        split(story.present, 500),
    )
    sent = [flattened(one, packets[50].start_ns, one.end_ns) if one.channel < "XX.S02" else one for one in packets]
    with Bench(search, tmp_path / "state") as bench:
        bench.play(sent)
        assert (bench.pipeline.live_channels(bench.now), bench.holes) == (search.library.channels[1:], [])
        assert_same(bench.settle(), detect(config, search.library, sent))
