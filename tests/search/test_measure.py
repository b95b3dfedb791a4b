from dataclasses import replace

import numpy as np
import pytest
import scipy.fft

from detector import InputError, Packet
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.search_quality.recall import pair_up, times
from detector.catalog.event import Event
from detector.catalog.events import read_catalog
from detector.core.datatypes.place import Place
from tests.support import MS, T0, detect, make_config, make_library, split

P_AT, S_AT, SECOND_NS = np.array([150, 170, 190, 210]), np.array([400, 440, 480, 1100]), 1000 * MS


def record(p_delays, s_delays, gain, seed):
    """Return a record of an event at 30 s, whose P and S waves are late by these numbers of samples."""
    rng, frequency = np.random.default_rng(0), scipy.fft.rfftfreq(8000)
    traces = np.random.default_rng(seed).normal(0, 1, (4, 8000))
    for arrivals, delays in ((P_AT, p_delays), (S_AT, s_delays)):
        waves = scipy.fft.rfft(rng.normal(0, 500 * gain, (4, 120)) * np.exp(-np.arange(120) / 25), 8000)
        traces += scipy.fft.irfft(waves * np.exp(-2j * np.pi * frequency * (3000 + arrivals + delays)[:, None]))
    return [Packet(f"XX.S{n}..HHZ", T0, 100.0, trace) for n, trace in enumerate(traces)]


def test_lags_picks_and_sizes_are_those_put_in(tmp_path):
    origin_ns, place = T0 + 30 * SECOND_NS, Place("geographic", 46.2, -122.2, 1.5)
    phases = {
        phase: {("XX", f"S{n}"): origin_ns + int(at) * 10 * MS for n, at in enumerate(arrivals)}
        for phase, arrivals in (("P", P_AT), ("S", S_AT))
    }
    event = Event("a", origin_ns, phases["P"], phases, place, 1.2)
    library = make_library(tmp_path, make_config(), record(0, 0, 1, 1), [event])
    p_delays, s_delays = np.array([0.3, -0.4, 0.0, 0.15]), np.array([0.6, -0.7, 0.1, 0.0])
    (found,) = detect(make_config(), library, split(record(p_delays + 700, s_delays + 700, 0.1, 2), 500))
    assert (found.time_ns, found.template_time_ns, found.location) == (origin_ns + 7 * SECOND_NS, origin_ns, place)
    assert (found.relative_magnitude, found.magnitude) == pytest.approx((-1, 0.2), abs=0.01)
    assert np.mean([trace.ncc for trace in found.traces]) == pytest.approx(found.ncc, abs=1e-4)
    assert all(trace.peak_ncc >= trace.ncc for trace in found.traces)
    lags = np.array([trace.lag for trace in found.traces])
    assert found.lag_mad == pytest.approx(np.median(abs(lags - np.median(lags))), abs=1e-5)
    p_picks, s_picks = zip(*(trace.picks for trace in found.traces), strict=True)
    np.testing.assert_allclose([100 * pick.lag for pick in p_picks], p_delays, atol=0.15)
    np.testing.assert_allclose([100 * pick.lag for pick in s_picks[:3]], s_delays[:3], atol=0.15)
    np.testing.assert_allclose([(pick.time_ns - found.time_ns) / 1e7 for pick in p_picks], P_AT + p_delays, atol=0.15)
    assert (s_picks[3].ncc, s_picks[3].lag) == (None, lags[3])  # It lies after the template's end.
    assert not any(pick.predicted for pick in p_picks)

    (own,) = detect(make_config(), library, split(record(0, 0, 1, 1), 500))
    assert (own.amplitude_ratio, own.magnitude, own.lag_mad) == (1, 1.2, 0)
    assert max(abs(pick.lag) for trace in own.traces for pick in trace.picks) <= 2e-5


def test_magnitudes_on_the_rig(rig):
    found, truth = list(read_jsonl(rig.found)), read_catalog(rig.truth)
    pairs = pair_up(times(found), [event.time_ns for event in truth], 50_000)
    errors = [found[a].magnitude - truth[b].magnitude for a, b in pairs.items() if found[a].ncc >= 0.35]
    assert len(errors) >= 10
    assert np.median(np.abs(errors)) < 0.1  # In so busy a record, a few events lie in the coda of a larger one.


@pytest.mark.parametrize("mode", ["cascade", "exhaustive"])
def test_a_multiple_of_the_mad_is_each_templates_own_threshold(story, library, mode):
    keys = {"search__mode": mode, "detection__threshold": None}
    # This is the MAD of white noise's ncc, with 13 Hz of band for 8 s, on five channels.
    assert np.median(library.noise_mad) == pytest.approx(0.6745 / np.sqrt(2 * 13 * 8 * 5), rel=0.35)
    every = detect(make_config(detection__mad_multiple=10, **keys), library, split(story.present, 500))
    assert every == detect(make_config(search__mode=mode), library, split(story.present, 97))
    ratios = {d.time_ns: d.ncc / library.noise_mad[library.ids.index(d.template)] for d in every}
    multiple = float(np.median(list(ratios.values())))
    config = make_config(detection__mad_multiple=multiple, **keys)
    assert times(detect(config, library, split(story.present, 500))) == [at for at in ratios if ratios[at] >= multiple]
    # With three channels of five, the threshold is higher by the square root of 5/3.
    fewer = detect(make_config(), library, split(story.present[:3], 500))
    high = [d for d in fewer if d.ncc >= multiple * library.noise_mad[library.ids.index(d.template)] * (5 / 3) ** 0.5]
    assert detect(config, library, split(story.present[:3], 500)) == high != fewer
    with pytest.raises(InputError, match="needs each template's noise level"):
        detect(config, replace(library, noise_mad=library.noise_mad * np.nan), [])
