"""These tests compare the estimate of false detections with their true count."""

import re
from dataclasses import replace

import numpy as np
import pytest

from detector import Packet, load_config, load_library
from detector.analysis.search_quality import false_detections
from detector.catalog.events import read_catalog
from detector.core.config.file import override
from detector.search.replay.replay import Replay
from detector.templates.edit import joined
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive
from tests.support import T0, inside

HOURS = 3


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    folder = tmp_path_factory.mktemp("world")
    sizes = "--channels", 4, "--templates", 20, "--hops", round(HOURS * 360_000 / 512), "--event-rate", 0.1
    inside("simulate", *sizes, "--out", folder)
    inputs = "--catalog", folder / "catalog.csv", "--data", folder / "past.mseed"
    inside("templates", "build", folder / "config.yaml", *inputs, "--out", folder / "l")
    return folder


def checked(world, tmp_path, rule, data="present.mseed"):
    text = re.sub(r"threshold: [\d.]+", rule, (world / "config.yaml").read_text())
    (tmp_path / "c.yaml").write_text(text)
    return inside("check", tmp_path / "c.yaml", "--templates", world / "l", "--data", world / data)


@pytest.mark.parametrize("rule", ["threshold: 0.135", "mad_multiple: 6.7"])
def test_the_estimate_is_near_the_count(world, tmp_path, rule):
    said = checked(world, tmp_path, rule)
    a_day = float(re.search(r"warning false detections: about ([\d,]+) a day", said)[1].replace(",", ""))
    found = Replay.of(load_config(tmp_path / "c.yaml"), load_library(world / "l"), Archive([world / "present.mseed"]))
    true_ns = np.array([event.time_ns for event in read_catalog(world / "truth.csv")])
    count = sum(abs(true_ns - one.time_ns).min() > 3e9 for one in found.run())
    assert count >= 10
    assert 1 / 3 < a_day * HOURS / 24 / count < 3
    key, value = rule.split(": ")
    daily, yearly = map(float, re.search(rf"one a day at {key} (\S+), and one a year at {key} (\S+)", said).groups())
    assert float(value) < daily < yearly
    again = re.search(r"ok +false detections: about (\S+) a day", checked(world, tmp_path, f"{key}: {daily}"))
    assert 0.4 < float(again[1]) < 2


def test_samples_of_the_data_and_of_alike_templates_are_scaled(world, monkeypatch):
    config = override(load_config(world / "config.yaml"), {"detection.threshold": 0.14})
    library, archive = load_library(world / "l"), Archive([world / "present.mseed"])
    whole = false_detections.estimate(config, library, archive)
    copies = library
    for number in range(9):
        copies = joined(copies, replace(library, ids=[f"{name}-{number}" for name in library.ids]))
    monkeypatch.setattr(false_detections, "_MOST_TRACES", 240)
    monkeypatch.setattr(false_detections, "_MOST_CHANNEL_HOPS", 4000)
    sampled = false_detections.estimate(config, copies, archive)
    assert sampled.templates == 60
    assert sampled.seconds < 0.6 * whole.seconds
    assert 0.6 < sampled.a_second() / whole.a_second() < 1.7


def test_too_little_data(world, tmp_path):
    noise = np.random.default_rng(0).normal(0, 10, (4, 6000)).astype(np.int32)
    mseed.write(tmp_path / "minute", [Packet(f"XX.S0{n + 1}..HHZ", T0, 100.0, own) for n, own in enumerate(noise)])
    said = checked(world, tmp_path, "threshold: 0.3", tmp_path / "minute")
    assert "too little data" in said
    assert "a day" not in said
