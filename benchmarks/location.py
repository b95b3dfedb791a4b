"""This benchmark compares magnitudes and relocations on the simulated laboratory rig with the true values."""

import csv
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.process import wavehash
from benchmarks.workloads import TEMPLATES, built, simulated
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.search_quality.recall import pair_up, times
from detector.catalog.events import read_catalog
from detector.core.config.file import load_config
from detector.core.datatypes.place import Place
from detector.core.datatypes.timebase import to_ns


def run(options: Namespace) -> None:
    for templates in (TEMPLATES, 500):
        with tempfile.TemporaryDirectory() as scratch:
            _measure(simulated(options.work, templates=templates), Path(scratch) / "found", Path(scratch) / "located")


def _measure(folder: Path, found_path: Path, located_path: Path) -> None:
    workload, truth = built(folder), read_catalog(folder / "truth.csv")
    wavehash("replay", *workload.arguments(2), "--out", found_path)
    found, reach_ns = list(read_jsonl(found_path)), to_ns(load_config(workload.config).detection.min_separation)
    pairs = [(found[a], truth[b]) for a, b in pair_up(times(found), [e.time_ns for e in truth], reach_ns).items()]
    sizes = np.array([(one.magnitude, other.magnitude, one.ncc) for one, other in pairs], np.float64)
    errors, high = sizes[:, 0] - sizes[:, 1], sizes[:, 2] >= 0.5
    print(f"{folder.name}: {len(pairs)} true events among {len(found)} detections")
    print(f"  magnitude RMS {_rms(errors[high]):.3f} for the {high.sum()} of ncc >= 0.5, {_rms(errors):.3f} for all")
    start = _median_error([(one.location, other.place) for one, other in pairs])
    waveforms = ["--templates", workload.library, "--data", workload.data]
    for name, more in (("stored times", []), ("with waveforms", waveforms)):
        wavehash(
            "relocate", workload.config, found_path, "--stations", folder / "stations.csv", *more, "--out", located_path
        )
        places = {event.id: event.place for event in read_catalog(located_path)}
        moved = [
            row["relocated"] == "1" for row in csv.DictReader(located_path.read_text().splitlines()) if row["template"]
        ]
        error = _median_error([(places[one.id], other.place) for one, other in pairs])
        print(
            f"  {name}: {np.mean(moved):.0%} relocated; median error {error:.2f} mm, {error / start:.2f} of {start:.2f}"
        )


def _rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.mean(values**2)))


def _median_error(pairs: list[tuple[Place | None, Place | None]]) -> float:
    points = np.array([[list(place.to_dict().values()) for place in pair if place] for pair in pairs], np.float64)
    return float(np.median(np.linalg.norm(points[:, 0] - points[:, 1], axis=1)))
