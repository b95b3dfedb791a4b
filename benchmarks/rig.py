"""The paper's experiment on the simulated rig: how many events each mode finds, and how many false ones."""

import csv
from argparse import Namespace

import numpy as np

from benchmarks.process import replays, wavehash
from benchmarks.workloads import built, simulated
from detector.analysis.recall import pair_up, times
from detector.config_file import load_config
from detector.timebase import parse_time, to_ns

_MINUTES = 5


def run(options: Namespace) -> None:
    folder = simulated(options.work)
    ours, encoder = built(folder), folder / "paper.onnx"
    if not encoder.exists():
        inputs = "--catalog", folder / "catalog.csv", "--data", folder / "past.mseed", ours.data, "--threads", 1
        wavehash("train", ours.config, *inputs, "--recipe", "paper", "--minutes", _MINUTES, "--out", encoder)
    theirs, reference = built(folder, "paper", "--model", encoder), ours.reference()
    ncc, matched = np.array([found.ncc for found in reference.new]), np.median(reference.templates_matched)
    print(f"Of the exhaustive filter's events, {np.mean(ncc < 0.4):.0%} are under 0.4; the median matches {matched:g}.")

    contenders = {
        "paper, with its own network": theirs.arguments(2, "--mode", "paper"),
        "paper, with the shipped encoder": ours.arguments(2, "--mode", "paper"),
        "cascade": ours.arguments(2),
    }
    runs = replays(list(contenders.values()), 1)
    found = {name: result.detections for name, result in zip(contenders, runs, strict=True)}
    with (folder / "truth.csv").open() as file:
        truth = [parse_time(row["time"]) for row in csv.DictReader(file)]
    reach_ns = to_ns(load_config(ours.config).detection.min_separation)
    most = len(pair_up(truth, times(reference.new), reach_ns))
    print(f"| Of {len(truth)} events | Found | Against exhaustive | False |")
    for name, detections in (found | {"exhaustive": reference.new}).items():
        true = len(pair_up(truth, times(detections), reach_ns))
        print(f"| {name} | {true} | {true / most:.2f} | {len(detections) - true} |")
