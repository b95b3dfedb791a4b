import csv
import tracemalloc
from dataclasses import replace
from itertools import islice

import numpy as np
import obspy
import pytest
import scipy.signal

from detector import load_config
from detector.analysis.search_quality.recall import Reference, pair_up, times
from detector.catalog.events import read_catalog
from detector.core.datatypes.timebase import to_ns
from detector.hashing.encoder import Encoder
from detector.search.replay.replay import Replay
from detector.search.replay.replay_matches import ReplayMatches
from detector.simulation.folder import SimulationSettings, simulate
from detector.simulation.record import Noise, SimulatedSite
from detector.simulation.setting import SETTINGS
from detector.templates.build import build_library
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from tests.support import inside

LOCAL = ["seismic", "rig"]


@pytest.fixture(scope="module", params=LOCAL)
def site(request):
    return SimulatedSite(SETTINGS[request.param], 16, np.random.default_rng(0))


@pytest.mark.long
@pytest.mark.parametrize("setting", LOCAL)
def test_the_filter_finds_true_events_and_most_are_hard(setting, tmp_path):
    simulate(SimulationSettings(setting, templates=400, hops=800, event_rate=0.25), tmp_path)
    config, catalog = load_config(tmp_path / "config.yaml"), read_catalog(tmp_path / "catalog.csv")
    library = build_library(config, catalog, "", Archive([tmp_path / "past.mseed"]), Encoder.from_file())
    reach_ns = to_ns(config.detection.min_separation)
    found = Reference(ReplayMatches.take(Replay.of(config, library, Archive([tmp_path / "present.mseed"]))), reach_ns)
    truth = [event.time_ns for event in read_catalog(tmp_path / "truth.csv")]
    assert len(library.ids) == 400
    assert len(pair_up(truth, times(found.new), reach_ns)) >= max(10, 0.9 * len(found.new))
    assert np.median([detection.ncc for detection in found.new]) < 0.4
    assert np.median(found.templates_matched) <= 10


def test_waves_arrive_on_time_and_decorrelate_with_distance(site):
    setting, rng = site.setting, np.random.default_rng(1)
    band = scipy.signal.butter(4, setting.band, "bandpass", fs=setting.rate, output="sos")
    source = replace(next(site.seismicity.catalogued(1, 0, rng)), sample=0.0)
    waves = abs(site.medium.waves(source))
    due = np.linalg.norm(site.medium.sensors - source.place, axis=1) / setting.p_speed * setting.rate
    onsets = (waves > 0.01 * waves.max(axis=1, keepdims=True)).argmax(axis=1)
    assert np.median(abs(onsets - due)) < 3

    def correlation(wavelengths):
        moved = replace(source, place=source.place + wavelengths * setting.wavelength * np.array([0.6, 0, 0.8]))
        both = [scipy.signal.sosfilt(band, site.medium.waves(each)) for each in (source, moved)]
        return np.mean([np.corrcoef(one, other)[0, 1] for one, other in zip(*both, strict=True)])

    assert correlation(0.02) > 0.95 > correlation(0.2) > 0.3 > correlation(1)


def test_sizes_follow_gutenberg_richter_and_times_cluster(site):
    sources = list(islice(site.seismicity.sequence(1e-5, np.random.default_rng(2)), 3000))
    magnitudes, waits = np.log10([s.size for s in sources]), np.diff([s.sample for s in sources])
    assert np.log10(np.e) / (magnitudes - magnitudes.min()).mean() == pytest.approx(1.4, abs=0.08)
    assert waits.min() >= 0
    assert waits.mean() == pytest.approx(1e5, rel=0.25)
    assert waits.std() > 1.4 * waits.mean()  # Without clustering, the waits' deviation would equal their mean.


def test_noise_is_coloured_and_changes():
    noise = Noise(SETTINGS["seismic"], 1, np.random.default_rng(0))
    chunks = np.concatenate([noise.chunk() for _ in range(40)])
    power = scipy.signal.welch(chunks.ravel(), 100, nperseg=100)[1]
    assert power[2] > 2 * power[12] > 20 * power[40]
    assert chunks.std(axis=1).max() > 1.4 * chunks.std(axis=1).min()


def test_length_costs_no_memory_and_changes_nothing_before_it(tmp_path):
    def peak_bytes(hops):
        tracemalloc.start()
        simulate(SimulationSettings("rig", channels=4, templates=1, hops=hops), tmp_path / str(hops))
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(256) * 1.1 > peak_bytes(2560)
    for name in ("truth.csv", "present.mseed"):
        assert (tmp_path / "2560" / name).read_bytes().startswith((tmp_path / "256" / name).read_bytes())


def test_the_command_writes_the_rig_and_spares_existing_files(tmp_path):
    arguments = "simulate", "--setting", "rig", "--templates", 2, "--hops", 10, "--out", tmp_path
    inside(*arguments)
    with (tmp_path / "stations.csv").open() as file:
        sensors = np.array([[float(row[f"{axis}_mm"]) for axis in "xyz"] for row in csv.DictReader(file)])
    assert abs(sensors[:, :2]).max(axis=1).tolist() == [32.5] * 16
    assert {rate for _, rate in Archive([tmp_path / "present.mseed"]).rates} == {1e7}
    assert "already holds config.yaml" in inside(*arguments, status=2)


@pytest.mark.parametrize("setting", ["seismic", "regional"])
def test_obspy_reads_a_simulated_network(setting, tmp_path):
    simulate(SimulationSettings(setting, channels=24, templates=2, hops=300), tmp_path)
    for path in tmp_path.glob("*.mseed"):
        ours = {(packet.channel, packet.start_ns): packet.samples for packet in mseed.decode_records(path.read_bytes())}
        theirs = {(trace.id, trace.stats.starttime.ns): trace.data for trace in obspy.read(path)}
        assert ours.keys() == theirs.keys()
        assert all(np.array_equal(ours[key], theirs[key]) for key in ours)
    assert len(obspy.read(tmp_path / "present.mseed")) == 24


def test_the_papers_setting_has_tighter_patches_a_stronger_catalogue_and_fewer_events(tmp_path):
    def facts(setting):
        inside("simulate", "--setting", setting, "--channels", 1, "--templates", 400, "--out", tmp_path / setting)
        catalog, truth = (read_catalog(tmp_path / setting / f"{name}.csv") for name in ("catalog", "truth"))
        places = np.array([list(event.place.to_dict().values()) for event in catalog])
        nearest_mm = np.sort(np.linalg.norm(places[:, None] - places, axis=2), axis=1)[:, 1]
        return np.median(nearest_mm), 10 ** (min(event.magnitude for event in catalog) + 8), len(truth)

    (rig_mm, rig_size, rig_events), (mm, size, events) = facts("rig"), facts("paper")
    assert mm < 0.85 * rig_mm
    assert (rig_size, size) == pytest.approx((2.5, 4.5), rel=0.02)
    assert 0 < events < rig_events / 2
    assert load_config(tmp_path / "paper" / "config.yaml").template.before == 1e-5
