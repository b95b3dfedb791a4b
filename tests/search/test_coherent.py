"""The default mode keeps the exhaustive mode's matches, for each template whatever else is in the library."""

import numpy as np
import pytest
import scipy.signal

from detector import Packet
from detector.catalog.event import Event
from detector.templates.edit import without
from tests.support import MS, T0, make_config, make_library, matches_of, split

STEP_NS, SPACING = 10 * MS, 2600


def mixed_record(seed, sources, repeats, length, band):
    """Return packets and events of sources with any bandwidth, duration, moveout and number of stations.

    The repeats have any size and likeness. Some follow each other so closely that they overlap, and the channels have
    gaps.
    """
    rng, stations = np.random.default_rng(seed), 6
    size = (sources + repeats + 2) * SPACING
    traces = scipy.signal.lfilter([1], [1, -rng.uniform(0, 0.95)], rng.normal(size=(stations, size)))
    shapes, events = [], []

    def wave(corners, duration):
        sections = scipy.signal.butter(2, corners, "bandpass", fs=100, output="sos")
        made = scipy.signal.sosfilt(sections, rng.normal(size=(stations, 1200)) * np.exp(-np.arange(1200) / duration))
        return made / made[:, :length].std()

    def put(at, waves, delays, gain):
        for trace, own, delay in zip(traces, waves, delays, strict=True):
            trace[at + delay :][:1200] += gain * own

    for source in range(sources):
        middle, width = np.exp(rng.uniform(np.log(band[0] / 3), np.log(band[1] * 1.5))), rng.uniform(1.1, 3)
        kind = (middle / width, min(middle * width, 49)), 10 ** rng.uniform(0.7, 2.8)
        delays, at = rng.integers(0, rng.choice([1, 100, 1200]), stations), (source + 1) * SPACING - 1500
        shapes.append((kind, own := wave(*kind), delays))
        put(at, own, delays, 10 ** rng.uniform(1, 3))
        picked = rng.permutation(stations)[: rng.integers(3, stations + 1)]
        picks = {("XX", f"S{n}"): T0 + int(at + delays[n]) * STEP_NS for n in picked}
        events.append(Event(f"e{source}", T0 + at * STEP_NS, picks))
    for at in rng.integers((sources + 1) * SPACING, size - SPACING, repeats):
        (kind, own, delays), likeness = shapes[rng.integers(sources)], rng.uniform(0.4, 1)
        put(at, likeness * own + (1 - likeness**2) ** 0.5 * wave(*kind), delays, 10 ** rng.uniform(-0.3, 3.5))
    for trace in traces:
        trace[rng.integers((sources + 1) * SPACING, size) :][: rng.integers(3, 20_000)] = np.nan
    return [Packet(f"XX.S{n}..HHZ", T0, 100.0, trace) for n, trace in enumerate(traces)], events


@pytest.mark.parametrize(
    ("seed", "length", "hop", "band"),
    [
        (0, 1024, 512, (2, 12)),
        (1, 400, 512, (1, 6)),
        pytest.param(2, 800, 300, (4, 30), marks=pytest.mark.long),
        (3, 150, 1024, (2, 15)),
        pytest.param(4, 30, 64, (8, 30), marks=pytest.mark.long),
    ],
)
def test_templates_of_mixed_spectra_lengths_and_sizes_keep_their_matches(tmp_path, seed, length, hop, band):
    keys = {
        "band": band,
        "template__length": length / 100,
        "template__before": 0.1,
        "hop_samples": hop,
        "repair": False,
    }
    packets, events = mixed_record(seed, 24, 150, length, band)
    library, total = make_library(tmp_path, make_config(**keys), packets, events), 0
    for threshold, mads in ((None, 9), (None, 12), (None, 15), (0.5, None), (0.7, None)):
        rules = keys | {"detection__threshold": threshold, "detection__mad_multiple": mads}
        wanted, events = matches_of(make_config(**rules, search__mode="exhaustive"), library, split(packets, 9000))
        found, detections = matches_of(make_config(**rules), library, split(packets, 9000))
        assert len(wanted & found) >= 0.99 * len(wanted)
        assert len(set(events) & set(detections)) >= 0.995 * len(events)
        total += len(wanted)
    assert total > 300


def test_a_long_period_template_finds_the_same_alone_and_among_others(tmp_path):
    rng, keys = np.random.default_rng(0), {"band": (1, 25), "detection__threshold": 0.4}
    traces = rng.normal(size=(3, 420_000))

    def wave(corners):
        made = scipy.signal.sosfilt(
            scipy.signal.butter(4, corners, "bandpass", fs=100, output="sos"), rng.normal(size=(3, 700))
        )
        return made / made.std()

    slow = wave((0.6, 1.5))
    for number in range(150):
        traces[:, 2000 * number + 500 :][:, :700] += 30 * (wave((12, 22)) if number else slow)
    for at in range(302_000, 418_000, 2003):
        traces[:, at : at + 700] += rng.uniform(0.5, 1) * slow
    packets = [Packet(f"XX.S{n}..HHZ", T0, 100.0, trace) for n, trace in enumerate(traces)]
    events = [Event(f"e{n}", T0 + (2000 * n + 500) * STEP_NS) for n in range(150)]
    library = make_library(tmp_path, make_config(**keys), packets, events)
    alone, stream = without(library, library.ids[1:]), split(packets, 9000)
    wanted, _ = matches_of(make_config(**keys, search__mode="exhaustive"), alone, stream)
    assert len(wanted) > 40
    for own in (alone, library):
        assert {match for match in matches_of(make_config(**keys), own, stream)[0] if match[1] == 0} == wanted
