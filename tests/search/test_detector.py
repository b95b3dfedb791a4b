import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from detector import Detector, Packet
from detector.catalog.event import Event
from tests.support import MS, T0, detect, make_config, make_library, random_split, split

SEARCHES = [{}, {"search__shortlist": 2}, {"search__keep": 0.05}, {"search__mode": "exhaustive"}]


def found(detections):
    return [(detection.time_ns, detection.template) for detection in detections]


def planted(story, shift_ns=0):
    return [(event.time_ns + shift_ns, event.id) for event in story.planted]


@pytest.mark.parametrize("search", SEARCHES)
def test_finds_the_planted_events_to_the_sample(story, library, search):
    assert found(detect(make_config(**search), library, split(story.present, 500))) == planted(story)


@pytest.mark.parametrize("search", SEARCHES)
@settings(max_examples=6)
@given(seed=st.integers(0, 999), largest=st.sampled_from([40, 700, 9000]), threads=st.integers(1, 3))
def test_packet_sizes_and_interleaving_change_nothing(story, library, search, seed, largest, threads):
    rng = np.random.default_rng(seed)
    streams = [replace(packet, samples=packet.samples.astype(float)) for packet in story.present]
    for stream in streams:
        for missing in (1, 2, 300):
            stream.samples[rng.integers(len(stream.samples)) :][:missing] = np.nan
    keys = {"detection__threshold": 0.15, **search}  # Low, so that marginal matches are at stake too.
    whole = Detector(make_config(max_latency=400, **keys), library)
    expected = whole.push(*streams) + whole.flush()

    timed = []
    for stream in streams:
        parts = random_split(stream, rng, largest)
        arrivals = np.array([part.start_ns for part in parts]) + rng.integers(0, 100 * 10**9, len(parts))
        timed += zip(np.maximum.accumulate(arrivals).tolist(), parts, strict=True)
    detector = Detector(make_config(threads=threads, **keys), library)
    detections = [d for _, packet in sorted(timed, key=lambda pair: pair[0]) for d in detector.push(packet)]
    assert detections + detector.flush() == expected
    assert len(expected) >= 6
    for count in ("windows", "pairs_correlated"):
        assert detector.summary()[count] == whole.summary()[count]


@pytest.mark.parametrize("search", SEARCHES)
def test_blocks_on_threads_of_their_own_change_nothing(story, library, search):
    span_ns = story.present[0].end_ns - story.present[0].start_ns
    packets = [replace(p, start_ns=p.start_ns + n * span_ns) for n in range(9) for p in split(story.present, 4000)]
    keys = {"detection__threshold": 0.15, **search}
    expected = detect(make_config(threads=1, **keys), library, packets)
    assert list(Detector(make_config(threads=3, **keys), library).run(packets)) == expected
    assert len(expected) >= 60


def test_a_detection_comes_as_soon_as_its_data_is_there(story, library):
    detector, delays = Detector(make_config(), library), []
    for packet in split(story.present, 100):
        delays += [(packet.end_ns - detection.time_ns) / 1e9 for detection in detector.push(packet)]
    assert len(delays) >= 7
    # The bound adds up travel time and moveout, the template, min_separation, two hops and a packet.
    assert max(delays) < 6 + 8 + 3 + 2 * 5.12 + 1


def test_a_silent_channel_is_waited_for_only_so_long(story, library):
    detector = Detector(make_config(max_latency=20), library)
    detections = detector.push(*split(story.present[1:], 100))
    assert found(detections) == planted(story)[: len(detections)]
    assert len(detections) >= 7
    assert {detection.channels for detection in detections} == {4}
    detector.push(story.present[0].part(0, 1000))
    assert detector.summary()["dropped_samples"]["late"] == 1000


def test_dead_channels_are_not_live_and_too_few_give_nothing(story, library):
    def with_dead(count):
        dead = [replace(packet, samples=np.full_like(packet.samples, 77)) for packet in story.present[:count]]
        return detect(make_config(), library, split(dead + story.present[count:], 500))

    assert {detection.channels for detection in with_dead(2)} == {3}
    assert with_dead(3) == []


def test_a_gap_of_years_is_stepped_over(story, library):
    years_ns = 10**17
    later = [replace(packet, start_ns=packet.start_ns + years_ns) for packet in story.present]
    detections = detect(make_config(), library, split(story.present + later, 500))
    assert found(detections) == planted(story) + planted(story, years_ns)


def test_the_stream_may_go_on_after_a_flush(story, library):
    detector, detections = Detector(make_config(), library), []
    for number, packet in enumerate(split(story.present, 300), 1):
        detections += detector.push(packet) + (detector.flush() if number % 5 == 0 else [])
    assert found(detections) == planted(story)
    unbroken = Detector(make_config(), library)
    unbroken.push(*split(story.present, 300))
    unbroken.flush()
    assert detector.summary()["windows"] == unbroken.summary()["windows"]


@pytest.mark.parametrize("gain", [1e-12, 1e12])
def test_units_do_not_matter(story, library, gain):
    scaled = [replace(packet, samples=(packet.samples + 1e6) * gain) for packet in story.present]
    assert found(detect(make_config(search__shortlist=2), library, split(scaled, 500))) == planted(story)


def test_keep_passes_its_share_and_the_cascade_spares_quiet_hops(story, library):
    def share(**search):
        detector = Detector(make_config(**search), library)
        detector.push(*split(story.present, 500))
        return detector.summary()["pairs_correlated"] / detector.summary()["pairs"]

    assert share() == 1
    assert share(search__keep=0.2) == pytest.approx(0.2, abs=0.03)
    assert 0.2 < share(search__shortlist=2) < 0.7


def test_a_template_is_nearest_to_its_own_event(story, library):
    own = detect(make_config(), library, split(story.past, 500))
    assert [detection.ncc for detection in own] == pytest.approx([1] * 10, abs=1e-5)
    assert max(detection.hamming for detection in own) < 5 * 20  # Unrelated codes differ in 32 bits a channel.


def test_times_are_exact_at_ten_megahertz(story, tmp_path):
    def sped_up(time_ns):
        return T0 + (time_ns - story.past[0].start_ns) // (10 * MS) * 100

    config = make_config(
        sampling_rate=1e7,
        band=(2e5, 1.5e6),
        template__before=5e-6,
        template__length=8e-5,
        detection__min_separation=3e-5,
    )
    past, present = (
        [Packet(p.channel, sped_up(p.start_ns), 1e7, p.samples) for p in part] for part in (story.past, story.present)
    )
    library = make_library(tmp_path, config, past, [Event(e.id, sped_up(e.time_ns) + 37) for e in story.catalog])
    detections = detect(config, library, split(present, 4096))
    assert found(detections) == [(sped_up(event.time_ns) + 37, event.id) for event in story.planted]


def test_detecting_never_imports_torch(site):
    script = f"""
import sys
from wavehash.cli.main import main
import detector.daemon.daemon
inputs = ["{site.config}", "--templates", "{site.templates}", "--data", "{site.present}"]
status = main(["replay", *inputs, "--out", "/dev/null"])
sys.exit(status or "torch" in sys.modules)
"""
    assert subprocess.run([sys.executable, "-c", script], capture_output=True).returncode == 0


@settings(max_examples=8)
@given(seed=st.integers(0, 999))
def test_duplicate_overlapping_and_out_of_order_packets_change_nothing(story, library, seed):
    rng = np.random.default_rng(seed)
    packets = split(story.present, 200)
    overlapping = [packet for packet in split(story.present, 330)[5:] if rng.random() < 0.2]
    jumbled = packets[5:] + overlapping + [packet for packet in packets if rng.random() < 0.2]
    jumbled.sort(key=lambda packet: packet.start_ns + rng.integers(60 * 10**9))
    detector = Detector(make_config(), library)
    assert detector.push(*packets[:5], *jumbled) + detector.flush() == detect(make_config(), library, packets)
    dropped = detector.summary()["dropped_samples"]
    assert dropped["overlap"] == sum(len(packet.samples) for packet in packets[:5] + jumbled) - 5 * 32_000
    assert (dropped["late"], detector.summary()["gaps"]) == (0, 0)


def test_a_missing_sample_late_in_a_long_packet_makes_no_other_channel_late(story, library):
    holed = replace(story.present[0], samples=np.where(np.arange(32_000) == 31_000, np.nan, story.present[0].samples))
    detections = detect(make_config(), library, [holed, *story.present[1:]])
    assert (found(detections), {detection.channels for detection in detections}) == (planted(story), {5})


def test_a_channel_that_returns_is_taken_back(story, library):
    away = [story.present[0].part(0, 8000), story.present[0].part(20_000, 32_000)]
    detections = detect(make_config(max_latency=20), library, split(away + story.present[1:], 100))
    assert [detection.channels for detection in detections] == [5, 5, 4, 4, 4, 5, 5, 5]


def test_a_clock_that_falls_back_counts_as_late(story, library):
    detector = Detector(make_config(), library)
    detector.push(*split(story.present, 500), replace(story.present[0].part(0, 70), start_ns=T0))
    assert detector.summary()["dropped_samples"] == {"overlap": 0, "late": 70, "not_finite": 0, "fill": 0, "spike": 0}


def test_no_event_is_lost_near_a_threshold_that_lies_far_above_the_noise(tmp_path):
    rng, keys = np.random.default_rng(0), {"band": (5, 40), "template__length": 10.24, "detection__threshold": 0.25}
    traces, wave = rng.normal(size=(8, 300_000)), rng.normal(size=(8, 900))
    for start, size in zip(range(2000, 298_000, 2987), [30, *rng.uniform(0.26, 0.31, 99)], strict=True):
        traces[:, start : start + 900] += size * wave
    packets = [Packet(f"XX.S{n}..HHZ", T0, 100.0, trace) for n, trace in enumerate(traces)]
    library = make_library(tmp_path, make_config(**keys), packets, [Event("e", T0 + 20_000 * MS)])
    expected = found(detect(make_config(search__mode="exhaustive", **keys), library, split(packets, 5000)))
    assert 30 < len(expected) < 95
    assert found(detect(make_config(**keys), library, split(packets, 5000))) == expected
