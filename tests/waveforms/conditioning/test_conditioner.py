import numpy as np
import pytest
import scipy.signal
from hypothesis import given, settings
from hypothesis import strategies as st

from detector import Packet
from detector.waveforms.conditioning.conditioner import Conditioner, StreamCounts, fault_of, warm_up_ns
from tests.support import MS, T0, make_config, random_split, split

CONFIG = make_config()
FIRST = T0 // (10 * MS)
RAW = np.random.default_rng(0).normal(5000, 100, 3000)
WHOLE = Packet("A", T0, 100.0, RAW)


def condition(packets, counts=None):
    conditioner, out = Conditioner(CONFIG, counts), np.full(3100, np.nan)
    for packet in packets:
        for index, samples in conditioner(packet):
            out[index - FIRST :][: len(samples)] = samples
    return out[:3000]


def by_definition(samples):
    b, a = scipy.signal.butter(4, CONFIG.band, "bandpass", fs=100)
    return scipy.signal.lfilter(b, a, samples, zi=scipy.signal.lfilter_zi(b, a) * samples[0])[0]


def test_is_the_butterworth_filter_in_steady_state():
    np.testing.assert_allclose(condition([WHOLE]), by_definition(RAW), atol=1e-3)


@pytest.mark.parametrize("missing", [1, 2])
def test_short_gaps_are_interpolated(missing):
    present = np.r_[0:1000, 1000 + missing : 3000]
    out = condition([WHOLE.part(0, 1000), WHOLE.part(1000 + missing, 3000)])
    np.testing.assert_allclose(out, by_definition(np.interp(np.arange(3000), present, RAW[present])), atol=1e-3)


@pytest.mark.parametrize("filler", [None, np.nan, np.inf, 1e38])
def test_a_longer_gap_stays_empty_and_restarts_the_filter(filler):
    packets = [WHOLE.part(0, 1000), WHOLE.part(1003, 3000)]
    if filler is not None:
        packets = [Packet("A", T0, 100.0, np.r_[RAW[:1000], [filler] * 3, RAW[1003:]])]
    counts = StreamCounts()
    expected = np.r_[by_definition(RAW[:1000]), [np.nan] * 3, by_definition(RAW[1003:])]
    np.testing.assert_allclose(condition(packets, counts), expected, atol=1e-3)
    assert counts.gaps == 1


def test_repeated_samples_are_counted_and_change_nothing():
    counts = StreamCounts()
    out = condition([WHOLE.part(0, 1000), WHOLE.part(0, 1000), WHOLE.part(900, 3000)], counts)
    np.testing.assert_array_equal(out, condition([WHOLE]))
    assert counts.dropped_samples["overlap"] == 1100


def test_jitter_around_half_a_sample_moves_nothing():
    parts = split([WHOLE], 100)
    jittered = [Packet("A", p.start_ns + 5 * MS + (-1) ** (n + 1) * MS, 100.0, p.samples) for n, p in enumerate(parts)]
    np.testing.assert_array_equal(condition(jittered), condition([WHOLE]))


@pytest.mark.parametrize(("rate", "late_ms"), [(40.0, 0), (50.0, 7), (125.0, 3), (200.0, 0), (1000.0, 1), (99.9, 0)])
def test_other_rates_give_the_same_signal_at_the_same_times(rate, late_ms):
    def signal(seconds):
        return np.sin(2 * np.pi * 3.1 * seconds) + np.cos(2 * np.pi * 11.7 * seconds)

    seconds = late_ms / 1000 + np.arange(int(30 * rate)) / rate
    aliased = np.sin(2 * np.pi * 92 * seconds) * (rate >= 200)  # It would fold to 8 Hz.
    out = condition([Packet("A", T0 + late_ms * MS, rate, signal(seconds) + aliased)])
    np.testing.assert_allclose(out[1000:2900], by_definition(signal(np.arange(3000) / 100))[1000:2900], atol=2e-3)


@settings(max_examples=30)
@given(st.integers(0, 999), st.sampled_from([40.0, 100.0, 250.0]), st.sampled_from([1, 7, 500]))
def test_packet_sizes_change_nothing(seed, rate, largest):
    rng = np.random.default_rng(seed)
    samples = rng.normal(size=1000)
    for at in rng.integers(0, 1000, 4):
        samples[at : at + rng.integers(1, 5)] = np.nan
    whole = Packet("A", T0 + 3 * MS, rate, samples)
    assert np.isfinite(condition([whole])).sum() > 100
    np.testing.assert_array_equal(condition(random_split(whole, rng, largest)), condition([whole]))


@pytest.mark.parametrize(
    ("start_ns", "rate", "reason"),
    [(T0, 1.0, "bad_rate"), (T0, 1e18, "bad_rate"), (T0, np.nan, "bad_rate"), (10**30, 100.0, "bad_time")],
)
def test_absurd_packets_have_a_fault(start_ns, rate, reason):
    assert fault_of(Packet("A", start_ns, rate, RAW), CONFIG, ["A"]) == reason


def test_a_wobble_in_the_stated_rate_is_no_gap():
    parts = [Packet("A", p.start_ns, 100 - 2e-4 * (n % 2), p.samples) for n, p in enumerate(split([WHOLE], 100))]
    np.testing.assert_array_equal(condition(parts), condition([WHOLE]))


def stamped(samples, rate, offset_ms, drift, jitter_ms, wobble, rng):
    """Cut samples into the records of a station with an imperfect clock.

    Each record states its start to a microsecond.
    """
    records, period_ns = [], 1e9 / rate * (1 + drift)
    for part in random_split(Packet("A", 0, rate, samples), rng, 600):
        start_ns = offset_ms * MS + round(part.start_ns * rate / 1e9) * period_ns + rng.uniform(-1, 1) * jitter_ms * MS
        stated = rate * (1 + wobble * rng.integers(-1, 2))
        records.append(Packet("A", T0 + round(start_ns / 1000) * 1000, stated, part.samples))
    return records


def on_the_grid(packets, count):
    conditioner, out = Conditioner(CONFIG), np.full(count + 100, np.nan)
    for index, samples in (stretch for packet in packets for stretch in conditioner(packet)):
        place = out[index - FIRST + 9 :][: len(samples)]
        assert np.isnan(place).all()
        place[:] = samples
    return out[9 : count - 91]


@pytest.mark.parametrize("rate", [100.0, 40.0, 250.0])
@pytest.mark.parametrize(
    "clock",
    [(3, 2e-5, 0, 0), (3, -2e-5, 0, 0), (4, 5e-6, 0.5, 0), (5, 0, 0.5, 0), (2, 3e-5, 0, 2e-6), (4, 0, 0, 9e-7)],
    ids=["slow", "fast", "jitter and drift", "jitter at the midpoint", "wobble", "wobble within the tolerance"],
)
def test_the_output_does_not_depend_on_where_the_stream_began(rate, clock):
    rng, count = np.random.default_rng(1), 60_000
    records = stamped(rng.normal(0, 100, int(count * rate / 100)), rate, *clock, rng)
    whole = on_the_grid(records, count)
    assert np.isfinite(whole[1:]).all()
    for first in rng.integers(1, len(records) - 20, 6):
        parts = [part for record in records[first:] for part in random_split(record, rng, 300)]
        settled = (records[first].start_ns + warm_up_ns(CONFIG) - T0) // (10 * MS)
        np.testing.assert_allclose(on_the_grid(parts, count)[settled:], whole[settled:], atol=0.01)


@pytest.mark.parametrize(("rate", "drift", "wobble"), [(100, 4e-5, 0), (100, -4e-5, 0), (100, 0, 5e-5), (50, 4e-5, 0)])
def test_a_drifting_clock_is_followed_to_about_half_a_sample(rate, drift, wobble):
    rng, count = np.random.default_rng(2), 60_000
    seconds = 0.004 + np.arange(count * rate // 100) / rate * (1 + drift)
    out = on_the_grid(stamped(np.sin(2 * np.pi * 5 * seconds), rate, 4, drift, 0, wobble, rng), count)
    error = (out - by_definition(np.sin(2 * np.pi * 5 * np.arange(len(out)) / 100)))[1000:]
    assert np.quantile(abs(error), 0.99) < 2 * np.pi * 5 * (0.006 if rate == 100 else 0.0005)


@pytest.mark.parametrize("filler", [0.0, np.nan])
def test_what_follows_a_long_gap_or_fill_does_not_depend_on_what_came_before(filler):
    samples = RAW.copy()
    samples[900:1000] += 1e6 * np.hanning(200)[:100] * np.sin(np.arange(100))
    samples[1000:2000], samples[2030] = filler, 1e5
    out = condition([Packet("A", T0, 100.0, samples)])
    np.testing.assert_array_equal(out[2000:], condition([Packet("A", T0, 100.0, samples).part(2000, 3000)])[2000:])
