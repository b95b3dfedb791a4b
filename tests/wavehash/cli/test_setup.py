"""`wavehash check` reports the faults of a configuration and its inputs."""

from dataclasses import replace

import numpy as np

from detector.waveforms.files import mseed
from tests.support import ANY_PORT, configured, inside, running


def test_sound_inputs_get_no_warning(site):
    said = inside("check", site.config, "--templates", site.templates, "--data", site.past, "--catalog", site.catalog)
    assert {line.split()[0] for line in said.splitlines()} == {"ok"}


def test_each_fault_is_named_and_none_hides_another(site, story, tmp_path):
    first, second, third, fourth, _ = story.present
    spiked = np.where(np.arange(32_000) == 500, 2**23, second.samples).astype(np.int32)
    mseed.write(tmp_path / "data", [replace(first, samples=0 * first.samples), replace(second, samples=spiked), fourth])
    mseed.write(tmp_path / "short", [third.part(0, 9000)])
    (tmp_path / "c.yaml").write_text(site.config.read_text().replace("0.25", "0.1"))
    inputs = "--templates", site.templates, "--data", tmp_path / "data", tmp_path / "short", "--catalog", site.catalog
    said = inside("check", tmp_path / "c.yaml", *inputs, "--stations", tmp_path / "absent", status=2)
    for text in (
        "the threshold is under 7 MADs",
        "lacks the library's XX.S05..HHZ",
        "XX.S01..HHZ is dead",
        "XX.S02..HHZ, these would be left out: 1 sample (spike)",
        "XX.S03..HHZ covers 28%",
        "error   catalogue: the data does not cover ev01",
        "absent: cannot be read",
    ):
        assert text in said


def test_a_source(site, story, tmp_path):
    arguments = "--templates", site.templates, "--source"
    assert "no connection" in inside(
        "check", site.config, *arguments, f"ipc://{tmp_path}/none", "--seconds", 0.3, status=2
    )
    mseed.write(tmp_path / "data", [replace(p, channel=p.channel.replace("XX", "YY")) for p in story.present])
    config = configured(site, tmp_path, "channels: {rename: {YY.*.*.*: XX.*.*.*}}")
    with running(tmp_path / "log", "feed", "--data", tmp_path / "data", "--bind", ANY_PORT, "--speed", 2) as feed:
        url = feed.says(r"on (tcp://\S+)\n")
        assert f"source: {url}: 5 channels" in inside("check", config, *arguments, url)
        said = inside("check", site.config, *arguments, url, "--seconds", 4, status=2)
    assert "it has YY.S01..HHZ" in said
    assert "the library XX.S01..HHZ" in said


def test_a_recording_that_was_skipped_is_not_overwritten(site, tmp_path):
    np.save(tmp_path / "raw.npy", np.zeros(500))
    inputs = "--catalog", site.catalog, "--data", site.past, tmp_path
    assert "already uses" in inside("templates", "build", site.config, *inputs, "--out", tmp_path / "raw.npy", status=2)


def test_a_reversed_channel_is_named_until_it_is_flipped(site, story, tmp_path):
    first, *others = story.past
    mseed.write(tmp_path / "data", [replace(first, samples=-first.samples), *others])
    inputs = "--templates", site.templates, "--data", tmp_path / "data"
    assert "warning data: the sign of XX.S01..HHZ seems opposite" in inside("check", site.config, *inputs)
    said = inside("check", configured(site, tmp_path, "channels: {flip: [XX.S01.*, XX.S1.*]}"), *inputs)
    assert "opposite" not in said
    assert said.count("in channels.flip fits none") == said.count("XX.S1.* in channels.flip") == 1


def test_independent_km_needs_locations(site, tmp_path):
    (tmp_path / "c.yaml").write_text(
        site.config.read_text().replace("min_channels", "independent_km: 50, min_channels")
    )
    for inputs in ("--templates", site.templates), ("--catalog", site.catalog):
        assert "independent_km needs locations" in inside("check", tmp_path / "c.yaml", *inputs)
