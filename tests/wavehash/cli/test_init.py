"""`wavehash init` writes a configuration with which the site's repeats are found."""

from dataclasses import replace
from itertools import product

import numpy as np
import pytest
import scipy.signal

from detector import Packet, load_config
from detector.core.datatypes.timebase import format_time
from detector.waveforms.files import mseed
from tests.support import MS, T0, inside, read_lines


def test_a_starting_config_finds_the_events(site, story, tmp_path):
    inside("init", "--data", site.past, site.present, "--out", tmp_path / "c.yaml")
    config = load_config(tmp_path / "c.yaml")
    assert (config.sampling_rate, config.detection.min_channels) == (100, 3)
    assert config.band[0] < 8 < config.band[1]
    inside(
        "templates",
        "build",
        tmp_path / "c.yaml",
        "--catalog",
        site.catalog,
        "--data",
        site.past,
        "--out",
        tmp_path / "l",
    )
    inside(
        "replay", tmp_path / "c.yaml", "--templates", tmp_path / "l", "--data", site.present, "--out", tmp_path / "out"
    )
    assert [line["template"] for line in read_lines(tmp_path / "out")] == [event.id for event in story.planted]
    assert "exists already" in inside("init", "--data", site.past, "--out", tmp_path / "c.yaml", status=2)


def test_init_passes_on_what_a_file_does_not_say(story, tmp_path):
    np.save(tmp_path / "a.npy", [packet.samples for packet in story.past])
    arguments = "init", "--data", tmp_path / "a.npy", "--out", tmp_path / "c.yaml"
    assert "records.rate" in inside(*arguments, status=2)
    inside(*arguments, "--rate", "1e7", "--start", "2024-01-31T12:00:00.0000001")
    assert "5 channels, 2024-01-31T12:00:00.000000100Z" in inside(
        "check", tmp_path / "c.yaml", "--data", tmp_path / "a.npy"
    )


def test_an_odd_rate_is_kept(story, tmp_path):
    mseed.write(tmp_path / "data", [replace(packet, rate=15_625.0) for packet in story.past])
    inside("init", "--data", tmp_path / "data", "--out", tmp_path / "c.yaml")
    assert load_config(tmp_path / "c.yaml").sampling_rate == 15_625


STATIONS_KM = {"A": (20, 0), "B": (0, 25), "C": (-22, -10), "D": (5, -18)}
SPEEDS = {"P": 5.0, "S": 2.9}


def network(folder, components="ZNE", band=None):
    """Write six catalogued events and a weaker, uncatalogued repeat of each, and return the repeats' times."""
    rng, origins = np.random.default_rng(1), 3000 + 6000 * np.arange(12)
    sections, packets, picks = scipy.signal.butter(4, [3, 12], "bandpass", fs=100, output="sos"), [], []
    for station, place in STATIONS_KM.items():
        delays = {phase: round(100 * np.hypot(*place) / speed) for phase, speed in SPEEDS.items()}
        picks += [f"e{n},XX.{station},{p},{at(origins[n] + d)}\n" for p, d in delays.items() for n in range(6)]
        for component in components:
            samples = rng.normal(size=78_000)
            for delay in delays.values():
                waves = scipy.signal.sosfilt(sections, rng.normal(size=(6, 400))) * np.exp(-np.arange(400) / 120)
                for number, origin in enumerate(origins):
                    samples[origin + delay :][:400] += waves[number % 6] * (40 if number < 6 else 8)
            if band:
                samples = scipy.signal.sosfiltfilt(scipy.signal.butter(4, band, "band", fs=100, output="sos"), samples)
            packets.append(Packet(f"XX.{station}..HH{component}", T0, 100.0, samples))
    mseed.write(folder / "data", packets)
    rows = "".join(f"e{n},{at(origins[n])},0,0,0\n" for n in range(6))
    (folder / "origins.csv").write_text(f"id,time,x_km,y_km,z_km\n{rows}")
    (folder / "picks.csv").write_text(f"event_id,station,phase,time\n{''.join(picks)}")
    rows = "".join(f"XX.{name},{x},{y},0\n" for name, (x, y) in STATIONS_KM.items())
    (folder / "stations.csv").write_text(f"station,x_km,y_km,z_km\n{rows}")
    return [at(origin) for origin in origins]


def at(sample):
    return format_time(T0 + int(sample) * 10 * MS)


def unedited(folder, *inputs):
    """Return the configuration that init writes, and the times that build and replay then find."""
    config, data = folder / "c.yaml", ("--data", folder / "data")
    inside("init", *inputs, *data, "--out", config)
    inside("templates", "build", config, *inputs, *data, "--out", folder / "l")
    inside("replay", config, "--templates", folder / "l", *data, "--out", folder / "out")
    return load_config(config), [line["time"] for line in read_lines(folder / "out")]


@pytest.mark.parametrize(("components", "s_on", "windows"), [("ZNE", "EN", 6), ("Z12", "12", 6), ("Z", "Z", 4)])
def test_picks_give_phases_and_a_medium(tmp_path, components, s_on, windows):
    times, catalog = network(tmp_path, components), (tmp_path / "origins.csv", tmp_path / "picks.csv")
    config, found = unedited(tmp_path, "--catalog", *catalog, "--stations", tmp_path / "stations.csv")
    assert config.template.phases == {"P": "Z", "S": s_on}
    assert (config.detection.min_channels, config.detection.min_stations) == (windows, 2)
    assert config.medium.speeds == pytest.approx(SPEEDS, abs=0.02)
    assert found == times


def test_origins_get_their_speed_from_the_onsets(tmp_path):
    times = network(tmp_path)
    config, found = unedited(tmp_path, "--catalog", tmp_path / "origins.csv", "--stations", tmp_path / "stations.csv")
    assert config.medium.p_speed == pytest.approx(5, rel=0.05)
    assert found == times


def regions(folder, count):
    """Copy the network and its events every 220 km and 1 s, so that only one copy's stations record an event."""
    network(folder)
    packets = mseed.decode_records((folder / "data").read_bytes())
    moved = [
        replace(p, channel=p.channel.replace("..", f"{n}.."), start_ns=p.start_ns + 1000 * MS * n)
        for n in range(count)
        for p in packets
    ]
    mseed.write(folder / "data", moved)
    rows = [f"e{n}-{k},{at(3000 + 6000 * k + 100 * n)},{220 * n},0,0" for n in range(count) for k in range(6)]
    (folder / "origins.csv").write_text("\n".join(["id,time,x_km,y_km,z_km", *rows]))
    rows = [f"XX.{name}{n},{x + 220 * n},{y},0" for n in range(count) for name, (x, y) in STATIONS_KM.items()]
    (folder / "stations.csv").write_text("\n".join(["station,x_km,y_km,z_km", *rows]))
    rows = [
        f"e{n}-{k},XX.{name}{n},{phase},{at(3000 + 6000 * k + 100 * n + round(100 * np.hypot(*place) / speed))}"
        for n, k, (name, place), (phase, speed) in product(range(count), range(6), STATIONS_KM.items(), SPEEDS.items())
    ]
    (folder / "picks.csv").write_text("\n".join(["event_id,station,phase,time", *rows]))
    return [at(3000 + 6000 * k + 100 * n) for k in range(12) for n in range(count)]


def test_distant_events_with_their_own_stations_are_independent(tmp_path):
    times = regions(tmp_path, 2)
    config, found = unedited(tmp_path, "--catalog", tmp_path / "origins.csv", tmp_path / "picks.csv")
    assert (config.detection.independent_km, config.template.min_snr) == (110, None)
    assert found == times


def test_predicted_windows_of_mere_noise_are_left_out(tmp_path):
    times, catalog = regions(tmp_path, 3), (tmp_path / "origins.csv", tmp_path / "picks.csv")
    config, found = unedited(tmp_path, "--catalog", *catalog, "--stations", tmp_path / "stations.csv")
    assert config.template.min_snr == 2
    assert 6 <= config.detection.min_channels <= 8  # Half of the windows with waves, and not of all 36.
    assert {time[:16] for time in found} == {time[:16] for time in times}  # An event in each minute.
    assert set(found) <= set(times)


def test_independence_is_only_suggested_where_distant_events_share_stations(tmp_path):
    network(tmp_path, "Z")
    origins = tmp_path / "origins.csv"
    origins.write_text(origins.read_text().replace(",0,0,0", ",150,0,0", 1))
    inside("init", "--data", tmp_path / "data", "--catalog", origins, tmp_path / "picks.csv", "--out", tmp_path / "c")
    assert "# independent_km: 100" in (tmp_path / "c").read_text()


def test_without_stations_a_window_starts_where_the_waves_come(tmp_path):
    times = network(tmp_path)
    config, found = unedited(tmp_path, "--catalog", tmp_path / "origins.csv")
    assert config.template.phases is None
    assert -4 < config.template.before < -2
    assert found == times


@pytest.mark.parametrize("with_catalog", [False, True])
def test_the_band_stays_within_an_earlier_filter(tmp_path, with_catalog):
    network(tmp_path, "Z", band=(2, 8))
    catalog = ["--catalog", tmp_path / "origins.csv"] * with_catalog
    inside("init", "--data", tmp_path / "data", *catalog, "--out", tmp_path / "c.yaml")
    low, high = load_config(tmp_path / "c.yaml").band
    assert 1.5 <= low <= 4
    assert 6.5 <= high <= 10


def test_windows_fit_into_triggered_records(tmp_path):
    times = network(tmp_path, "Z")
    whole = mseed.decode_records((tmp_path / "data").read_bytes())
    mseed.write(tmp_path / "data", [p.part(3100 + 6000 * n, 3900 + 6000 * n) for p in whole for n in range(12)])
    config, found = unedited(tmp_path, "--catalog", tmp_path / "origins.csv")
    assert config.detection.mad_multiple is None
    assert found == times


def test_inputs_that_do_not_belong_together(site, tmp_path):
    network(tmp_path, "Z")
    arguments = "init", "--data", site.past, "--out", tmp_path / "c.yaml"
    assert "needs --catalog" in inside(*arguments, "--stations", tmp_path / "stations.csv", status=2)
    (tmp_path / "old.csv").write_text("id,time\na,1999-01-01T00:00:00Z\n")
    assert "covers none of its events" in inside(*arguments, "--catalog", tmp_path / "old.csv", status=2)
    assert not (tmp_path / "c.yaml").exists()
