"""This benchmark compares `check`'s estimate of false detections with their true number in simulations."""

from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.process import wavehash
from benchmarks.workloads import built
from detector.analysis.search_quality.false_detections import estimate
from detector.catalog.events import read_catalog
from detector.core.config.file import load_config, override
from detector.core.datatypes.timebase import NS, to_ns
from detector.search.replay.replay import Replay
from detector.templates.storage import load_library
from detector.waveforms.files.archive import Archive

DAY_HOPS = 16_875  # This many hops make a day at 100 Hz. The simulated rig's record has as many samples.
# Each row gives the setting, channels, templates, events a hop and seed, then the varied key and its values.
SIMULATIONS = [
    ("seismic", 6, 100, 0.03, 1, "threshold", (0.12, 0.13, 0.14, 0.15, 0.16)),
    ("rig", 8, 200, 0.03, 2, "mad_multiple", (7.0, 7.5, 8.0, 8.5, 9.0)),
    ("seismic", 12, 2000, 0.1, 3, "threshold", (0.1, 0.105, 0.11, 0.115, 0.12)),
    ("seismic", 16, 500, 0.03, 4, "threshold", (0.075, 0.08, 0.085, 0.09, 0.1)),
]


def run(options: Namespace) -> None:
    for setting, channels, templates, event_rate, seed, key, values in SIMULATIONS:
        folders = [options.work / f"false-{setting}-{templates}-{hops}" for hops in (DAY_HOPS, DAY_HOPS // 12)]
        for folder, hops in zip(folders, (DAY_HOPS, DAY_HOPS // 12), strict=True):
            if not (folder / "config.yaml").exists():
                sizes = "--channels", channels, "--templates", templates, "--hops", hops, "--event-rate", event_rate
                wavehash("simulate", "--setting", setting, *sizes, "--seed", seed, "--out", folder)
        print(f"\n{setting}, {channels} channels, {templates} templates, {event_rate} events a hop")
        _compare(folders[0], folders[1], key, values)


def _compare(day: Path, twelfth: Path, key: str, values: tuple[float, ...]) -> None:
    workload = built(day)
    library, archive = load_library(workload.library), Archive([workload.data])
    keys = {"detection.threshold": None, "search.hash": False}
    config = override(load_config(workload.config), keys | {f"detection.{key}": values[0]})
    # A higher threshold only takes detections away, so one replay serves all thresholds.
    found = list(Replay.of(config, library, archive).run())
    true_ns = np.array([event.time_ns for event in read_catalog(day / "truth.csv")])
    false = [one for one in found if abs(true_ns - one.time_ns).min() > to_ns(config.detection.min_separation)]
    units = dict(
        zip(library.ids, library.noise_mad if key == "mad_multiple" else np.ones(len(library.ids)), strict=True)
    )
    estimates = [estimate(config, library, own) for own in (archive, Archive([twelfth / "present.mseed"]))]
    print(f"| {key} | Counted | Estimated from the record | From one a twelfth as long |")
    for value in values:
        expected = [own.a_second(value / values[0]) * archive.held_ns / NS for own in estimates if own]
        count = sum(one.ncc >= value * units[one.template] for one in false)
        print(f"| {value} | {count} |", *(f"{one:.3g} |" for one in expected), flush=True)
