from dataclasses import replace

import numpy as np

from detector.catalog.event import Event
from detector.waveforms.conditioning.conditioner import Conditioner
from tests.support import MS, make_config, make_library


def test_traces_start_before_their_picks_in_the_conditioned_stream(story, library):
    index, conditioned = Conditioner(make_config())(story.past[2])[0]
    trace = library.first_trace[7] + 2
    start = story.catalog[7].picks_ns["XX", "S03"] // (10 * MS) - 50
    assert library.start[7] + library.offset[trace] == start
    expected = conditioned[start - index :][:800]
    np.testing.assert_allclose(
        library.waveform[trace] * library.scale[trace], expected - expected.mean(), atol=abs(expected).max() / 2**15
    )


def test_unpicked_stations_gaps_and_uncovered_events_are_left_out(story, tmp_path, caplog):
    first, second = story.catalog[:2]
    at = (second.picks_ns["XX", "S01"] - story.past[0].start_ns) // (10 * MS) + 100
    packets = [story.past[0].part(0, at), story.past[0].part(at + 3, 10**6), *story.past[1:]]
    events = [
        replace(first, picks_ns={key: at for key, at in first.picks_ns.items() if key[1] != "S04"}),
        Event("too early", first.time_ns - 10**13),
        second,
        Event("elsewhere", first.time_ns, {("YY", "FAR"): first.time_ns}),
    ]
    library = make_library(tmp_path, make_config(), packets, events)
    assert library.ids == [first.id, second.id]
    assert library.channel.tolist() == [0, 1, 2, 4, 1, 2, 3, 4]
    assert "too early at 2023-12-31" in caplog.text
    assert "none of its picked stations (YY.FAR)" in caplog.text
