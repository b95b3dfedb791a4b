"""These tests cover what sparse and wide networks need: min_stations, independent_km, and reversed sensors."""

from dataclasses import replace

import numpy as np
import pytest

from detector import Detector, InputError, Packet
from detector.catalog.event import Event
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import format_time
from detector.daemon.state.store import read_store
from detector.search.search import Search
from detector.waveforms.files import mseed
from tests.daemon.bench import Bench
from tests.support import MS, T0, detect, inside, make_config, make_library, split

STEP_NS = 10 * MS
KEYS = {"template__length": 3.0, "detection__threshold": 0.5, "detection__min_channels": 2, "repair": False}


def record(channels, times):
    """Return a record in which each channel has a different wave, at the samples that `times` gives the channel."""
    rng, packets = np.random.default_rng(0), []
    for channel in channels:
        trace, wave = rng.normal(0, 10, 12_000), rng.normal(0, 100, 200)
        for at in times(channel):
            trace[at:][:200] += wave
        packets.append(Packet(channel, T0, 100.0, trace))
    return packets


@pytest.mark.parametrize("mode", ["cascade", "exhaustive"])
def test_two_sensors_of_one_station_count_once(tmp_path, mode):
    packets = record(["XX.A.00.HHZ", "XX.A.10.HNZ", "XX.B..HHZ"], lambda channel: [2000, 9000])
    library = make_library(tmp_path, make_config(**KEYS), packets, [Event("e", T0 + 2000 * STEP_NS)])
    stream = split([*packets[:2], packets[2].part(0, 5000)], 500)
    for least, expected in ((1, [3, 2]), (2, [3])):
        config = make_config(**KEYS, detection__min_stations=least, search__mode=mode)
        assert [found.channels for found in detect(config, library, stream)] == expected
    with pytest.raises(InputError, match="no template has more than 2 stations"):
        Detector(make_config(**KEYS, detection__min_stations=3), library)


@pytest.mark.parametrize(("km", "located", "count"), [(None, True, 3), (100, True, 4), (300, True, 3), (100, False, 3)])
def test_distant_events_do_not_suppress_each_other(tmp_path, km, located, count):
    times = {"N": [2000, 9000], "S": [5000, 9100]}
    packets = record([f"XX.{side}{n}..HHZ" for side in "NS" for n in (1, 2)], lambda channel: times[channel[3]])
    events = [
        Event(side, at_ns := T0 + times[side][0] * STEP_NS, {("XX", f"{side}{n}"): at_ns for n in (1, 2)}, place=place)
        for side, place in (("N", Place("geographic", 36, 179.9, 5)), ("S", Place("geographic", 34, -179.9, None)))
    ]
    events[1] = events[1] if located else replace(events[1], place=None)
    config = make_config(**KEYS, detection__independent_km=km)
    library = make_library(tmp_path, config, packets, events)
    found = detect(config, library, split(packets, 500))
    assert len(found) == count
    detector = Detector(config, library)
    assert [d for packet in split(packets, 37) for d in detector.push(packet)] + detector.flush() == found
    for _ in range(2):  # A daemon stores each once, in whichever steps they come.
        with Bench(Search(config, library), tmp_path / "state") as bench:
            bench.play(split(packets, 300))
            bench.settle()
    assert [d.id for d in read_store(tmp_path / "state")] == [d.id for d in found]


def test_a_reversed_sensor_is_named_gives_no_picks_and_can_be_flipped_back(tmp_path):
    channels = [f"XX.S{n}..HHZ" for n in range(6)]
    packets, at_ns = record(channels, lambda channel: [2000, 6000, 9000]), T0 + 2000 * STEP_NS
    picks = {("XX", f"S{n}"): at_ns for n in range(6)}
    library = make_library(tmp_path, make_config(**KEYS), packets, [Event("e", at_ns, picks, {"P": picks})])
    healthy = detect(make_config(**KEYS), library, packets)
    packets[2].samples[4000:] *= -1
    found = detect(make_config(**KEYS), library, packets)
    assert [[bool(trace.picks) for trace in d.traces].count(False) for d in found] == [0, 1, 1]
    since = {"XX.S2.*": format_time(T0 + 4000 * STEP_NS)}
    assert detect(make_config(**KEYS, channels__flip=since), library, split(packets, 333)) == healthy
    always = detect(make_config(**KEYS, channels__flip=["XX.S2.*"]), library, packets)
    assert [d.ncc for d in always[1:]] == [d.ncc for d in healthy[1:]]


def test_replay_names_a_channel_that_keeps_correlating_negatively(story, site, tmp_path):
    mseed.write(
        tmp_path / "data", [replace(p, samples=-p.samples) if n == 1 else p for n, p in enumerate(story.present)]
    )
    mseed.write(
        tmp_path / "later",
        [replace(p, start_ns=p.end_ns) for p in mseed.decode_records((tmp_path / "data").read_bytes())],
    )
    inputs = site.config, "--templates", site.templates, "--out", tmp_path / "out", "--data"
    said = inside("replay", *inputs, tmp_path / "data", tmp_path / "later")
    assert said.count("opposite sign") == said.count("XX.S02..HHZ seems") >= 1
    assert "opposite sign" not in inside("replay", *inputs, site.present)
