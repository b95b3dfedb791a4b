"""These tests compare the detector with a direct transcription of what a detection is."""

import numpy as np
import pytest
import scipy.signal

from detector import Packet
from detector.catalog.event import Event
from tests.support import MS, T0, detect, make_config, make_library, split

SIZE, STEP_NS = 24_000, 10 * MS


def conditioned(packets, config):
    sections = scipy.signal.butter(4, config.band, "bandpass", fs=100, output="sos")
    data = {packet.channel: np.full(SIZE + 4000, np.nan) for packet in packets}
    for packet in packets:
        state = scipy.signal.sosfilt_zi(sections) * packet.samples[0]
        filtered = scipy.signal.sosfilt(sections, packet.samples, zi=state)[0]
        data[packet.channel][(packet.start_ns - T0) // STEP_NS :][: len(filtered)] = filtered
    return data


def matched_filter(packets, events, config):
    data, length, matches = conditioned(packets, config), config.template_samples, []
    for event in events:
        rows = []
        for channel, samples in data.items():
            if (arrival := event.arrival_ns(channel)) is None:
                continue
            start = (arrival - T0) // STEP_NS - 50
            windows = np.lib.stride_tricks.sliding_window_view(samples, length)
            template = windows[start] - windows[start].mean()
            ncc = np.correlate(samples, template) / np.linalg.norm(template) / (windows.std(axis=1) * length**0.5)
            rows.append(np.roll(ncc, (event.time_ns - T0) // STEP_NS - start))
        live = np.isfinite(rows).sum(axis=0)
        mean = np.nansum(rows, axis=0) / np.maximum(live, 1)
        passed = (live >= config.detection.min_channels) & (mean >= config.detection.threshold)
        matches += [(T0 + int(n) * STEP_NS, event.id, live[n], mean[n]) for n in np.flatnonzero(passed)]
    reach = config.detection.min_separation * 1e9
    return sorted(a for a in matches if not any(abs(b[0] - a[0]) <= reach and b[3] > a[3] for b in matches))


def hard_record(seed):
    """Return a record with long moveouts, missing stations, gaps, overlapping events, and sizes five orders apart."""
    rng = np.random.default_rng(seed)
    traces = rng.normal(0, 20, (4, SIZE))
    waves = rng.normal(size=(3, 4, 500)) * np.exp(-np.arange(500) / 150)
    delays = np.array([[100, 130, 90, 400], [1500, 100, 700, 1100], [0, 0, 0, 0]])
    quakes = [(0, 1500, 300), (1, 4000, 300), (2, 7000, 300), (0, 17_000, 60), (1, 17_850, 8e6)]
    quakes += [(rng.integers(3), rng.integers(8500, SIZE - 2100), 10 ** rng.uniform(1.5, 3)) for _ in range(14)]
    for source, origin, size in quakes:
        for trace, wave, delay in zip(traces, waves[source], delays[source], strict=True):
            trace[origin + delay :][:500] += size * wave
    packets = []
    for number, trace in enumerate(np.rint(traces)):
        whole, gap = Packet(f"XX.S{number}..HHZ", T0, 100.0, trace), int(rng.integers(9000, SIZE - 3000))
        packets += [whole.part(0, gap), whole.part(gap + int(rng.integers(3, 2500)), SIZE)]
    picked = [[0, 1, 3], [0, 1, 2, 3], []]
    events = [
        Event(f"e{n}", T0 + at * STEP_NS, {("XX", f"S{s}"): T0 + int(at + delays[n, s]) * STEP_NS for s in picked[n]})
        for n, at, _ in quakes[:3]
    ]
    return packets, events


@pytest.mark.parametrize(
    ("seed", "length", "hop", "high"),
    [(0, 8.0, 512, 15), (1, 10.24, 256, 15), (2, 1.5, 512, 15), (3, 3.33, 1000, 15), (4, 8.0, 512, 5), (5, 6, 512, 3)],
)
def test_both_modes_give_the_matched_filters_detections(tmp_path, seed, length, hop, high):
    keys = {"band": (high / 7.5, high), "template__length": length, "hop_samples": hop, "detection__threshold": 0.4}
    keys["repair"] = False  # These waves passed no anti-alias filter, so an onset can look like a spike.
    packets, events = hard_record(seed)
    library = make_library(tmp_path, make_config(**keys), packets, events)
    expected = matched_filter(packets, events, make_config(**keys))
    assert len(expected) >= 8
    for mode in ("exhaustive", "cascade"):
        found = detect(make_config(search__mode=mode, **keys), library, split(packets, 1000))
        assert [(d.time_ns, d.template, d.channels) for d in found] == [match[:3] for match in expected]
        np.testing.assert_allclose([d.ncc for d in found], [match[3] for match in expected], atol=1e-5)
