"""Data as it really comes, beside the clean run: the same away from the damage, and nothing false at it.

Each case goes through files and a replay, and as small packets through a `Detector`, as in the daemon.
"""

from dataclasses import replace

import numpy as np
import pytest
import scipy.signal

from detector import Detector, Packet
from detector.catalog.event import Event
from detector.search.replay.replay import Replay
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from tests.support import MS, detect, make_config, make_library, split

SAMPLE_NS = 10 * MS
QUIET = slice(11_950, 12_350)  # Between two events.
AT = 12_100
OFFSET = 50_000  # As real counts have one, so that zeros are far from the data.


@pytest.fixture(scope="module")
def setting(story, tmp_path_factory):
    """One template is impulsive and has no moveout: that is what a glitch would match."""
    past, rng = [replace(p, samples=p.samples.copy()) for p in story.past], np.random.default_rng(0)
    for packet in past:
        packet.samples[300:303] += np.array([9000, 20_000, 9000], np.int32)
        packet.samples[303:330] += rng.integers(-6000, 6000, 27).astype(np.int32) // np.arange(1, 28, dtype=np.int32)
    events = [*story.catalog, Event("impulsive", past[0].start_ns + 300 * SAMPLE_NS)]
    library = make_library(tmp_path_factory.mktemp("damage"), make_config(repair=False), past, events)
    clean = [replace(packet, samples=packet.samples + float(OFFSET)) for packet in story.present]
    expected = detect(make_config(), library, split(clean, 500))
    assert [found.time_ns for found in expected] == [event.time_ns for event in story.planted]
    return library, clean, expected


def filled(value, place=QUIET, channels=slice(None)):
    def damage(packets):
        packets = [replace(packet, samples=packet.samples.copy()) for packet in packets]
        for packet in packets[channels]:
            packet.samples[place] = packet.samples[place.start - 1] if value == "last" else value
        return packets

    return damage


def mapped(change):
    return lambda packets: [replace(packet, samples=change(packet.samples)) for packet in packets]


def gap(packets):
    return [part for p in packets for part in (p.part(0, QUIET.start), p.part(QUIET.stop, len(p.samples)))]


def at_rate(packet, rate):
    samples = scipy.signal.resample_poly(packet.samples - OFFSET, int(rate), 100, window=("kaiser", 8.0))
    return Packet(packet.channel, packet.start_ns, rate, samples + OFFSET)


def mixed_rates(packets):
    return [at_rate(packet, rate) for packet, rate in zip(packets, [50.0, 100.0, 200.0, 50.0, 200.0], strict=True)]


def rate_change(packets):
    return [part for p in packets for part in (p.part(0, AT), at_rate(p, 200.0).part(2 * AT, 64_000))]


def sampled_at(packet, positions):
    """Between the samples, by way of sixteen times the rate."""
    fine = scipy.signal.resample_poly(packet.samples - OFFSET, 16, 1, window=("kaiser", 8.0))
    return np.interp(16 * positions, np.arange(len(fine)), fine) + OFFSET


def fractions_apart(packets):
    shifts = [0.0, 0.2, -0.3, 0.45, -0.1]
    return [
        Packet(p.channel, p.start_ns + round(shift * SAMPLE_NS), 100.0, sampled_at(p, np.arange(32_000) + shift))
        for p, shift in zip(packets, shifts, strict=True)
    ]


def drifting(packets):
    """Crystals that are up to 150 ppm off, under time stamps that are right."""
    parts = []
    for packet, drift in zip(packets, [150e-6, -150e-6, 50e-6, -80e-6, 0], strict=True):
        positions = np.arange(32_000) * (1 + drift)
        samples = sampled_at(packet, positions)
        for at in range(0, 32_000, 400):
            start_ns = packet.start_ns + round(positions[at] * SAMPLE_NS)
            parts.append(Packet(packet.channel, start_ns, 100.0, samples[at : at + 400]))
    return parts


def repeated(packets):
    return [*packets, *(p.part(5000, 9000) for p in packets), *(p.part(8500, 20_000) for p in packets[:2])]


# With the most that an ncc may differ from the clean run's.
CASES = {
    "a gap": (gap, 1e-3),
    "zeros": (filled(0), 1e-3),
    "a few zeros": (filled(0, slice(AT, AT + 5)), 1e-3),
    "zeros on one channel": (filled(0, channels=slice(1)), 1e-3),
    "a constant": (filled(-(2.0**31)), 1e-3),
    "the last value held": (filled("last"), 1e-3),
    "NaN": (filled(np.nan), 1e-3),
    "a dead channel": (filled(OFFSET, slice(0, None), slice(1)), 0.06),
    "a channel that dies": (filled(0, slice(AT, None), slice(1)), 0.06),
    "a missing channel": (lambda packets: packets[1:], 0.06),
    "a spike on one channel": (filled(2.0**23, slice(AT, AT + 1), slice(1)), 1e-3),
    "a spike on all": (filled(2.0**23, slice(AT, AT + 1)), 1e-3),
    "a double spike on all": (filled([2.0**31, -(2.0**31)], slice(AT, AT + 2)), 1e-3),
    "spikes everywhere": (filled(-(2.0**23), slice(99, None, 250)), 0.01),
    "a large offset": (mapped(lambda x: x + 2e9), 1e-5),
    "amplitudes of 1e-9": (mapped(lambda x: x * 1e-9 / 200), 1e-5),
    "amplitudes of 1e9": (mapped(lambda x: x * 1e9 / 200), 1e-5),
    "clipping": (mapped(lambda x: x.clip(OFFSET - 600, OFFSET + 600)), 0.15),
    "repeated records": (repeated, 0),
    "99.99998 Hz": (lambda packets: [replace(p, rate=99.99998) for p in packets], 0),
    "mixed rates": (mixed_rates, 0.01),
    "a change of rate": (rate_change, 0.01),
    "starts a fraction of a sample apart": (fractions_apart, 0.03),
    "drifting clocks": (drifting, 0.05),
}


def assert_like(found, expected, tolerance):
    assert [(d.time_ns, d.template) for d in found] == [(d.time_ns, d.template) for d in expected]
    np.testing.assert_allclose([d.ncc for d in found], [d.ncc for d in expected], atol=tolerance)


@pytest.mark.parametrize("case", CASES)
def test_damage_changes_nothing_else(setting, tmp_path, case):
    (library, clean, expected), (damage, tolerance) = setting, CASES[case]
    mseed.write(tmp_path / "data", damaged := damage(clean))
    replayed = list(Replay.of(make_config(), library, Archive([tmp_path])).run())
    assert_like(replayed, expected, tolerance)
    assert_like(detect(make_config(), library, split(damaged, 97)), replayed, 0)


@pytest.mark.parametrize("case", ["zeros", "a few zeros", "a spike on all"])
def test_without_repair_it_would_be_detected(setting, case):
    library, clean, expected = setting
    found = detect(make_config(repair=False), library, split(CASES[case][0](clean), 500))
    assert {d.time_ns for d in found} - {d.time_ns for d in expected}


def test_a_truncated_last_record(setting, tmp_path, caplog):
    library, clean, expected = setting
    mseed.write(tmp_path / "data", split(clean, 400))
    (tmp_path / "data").write_bytes((tmp_path / "data").read_bytes()[:-1000])
    assert_like(list(Replay.of(make_config(), library, Archive([tmp_path])).run()), expected, 0)
    assert "no whole record" in caplog.text


def test_events_in_the_first_and_the_last_complete_window(setting, tmp_path):
    library, clean, expected = setting

    def start(found, packet):
        template = library.ids.index(found.template)
        offset = library.offset[library.first_trace[template] + library.channels.index(packet.channel)]
        return (found.time_ns + library.delay_ns[template] - packet.start_ns) // SAMPLE_NS + offset

    mseed.write(tmp_path / "data", [p.part(start(expected[0], p), start(expected[-1], p) + 800) for p in clean])
    found = list(Replay.of(make_config(), library, Archive([tmp_path])).run())
    assert_like(found, expected, 0.02)
    assert {detection.channels for detection in found} == {5}


def test_nobody_waits_for_a_dead_channel(setting):
    library, clean, expected = setting
    detector = Detector(make_config(max_latency=1000), library)
    assert len(detector.push(*split(CASES["a dead channel"][0](clean), 100))) >= len(expected) - 1
    assert detector.summary()["dropped_samples"]["fill"] == 31_999


def test_odd_ids_and_sensors_that_differ_in_one_code(story, tmp_path):
    ids = ["XX.A.00.HHZ", "XX.A.10.HHZ", "YY.A.00.HHZ", ".B..U", "XX.C.1..HHZ"]
    stations = [("XX", "A"), ("XX", "A"), ("YY", "A"), ("ZZ", "B"), ("XX", "C.1")]
    past, present = (
        [replace(p, channel=n) for p, n in zip(part, ids, strict=True)] for part in (story.past, story.present)
    )
    events = [replace(e, picks_ns=dict(zip(stations, e.picks_ns.values(), strict=True))) for e in story.catalog]
    library = make_library(tmp_path, make_config(), past, events)
    assert library.channels == sorted(ids)
    found = detect(make_config(), library, split(present, 500))
    assert [(d.time_ns, d.channels) for d in found] == [(event.time_ns, 5) for event in story.planted]
