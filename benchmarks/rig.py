"""This benchmark repeats the paper's experiment on the simulated rig, and counts each mode's true and false events."""

import csv
from argparse import Namespace
from dataclasses import replace

import numpy as np

from benchmarks.process import replays, wavehash
from benchmarks.workloads import Workload, built, simulated
from detector.analysis.search_quality.recall import pair_up, times
from detector.core.compute.workers import Workers
from detector.core.config.file import load_config
from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.timebase import parse_time, to_ns
from detector.hashing.encoder import Encoder
from detector.hashing.table import CodeTable
from detector.templates.coding import ALIGNED
from detector.templates.cutter import Cutter
from detector.templates.storage import load_library
from detector.waveforms.files.archive import Archive

_MINUTES = 5
# In the paper, this share of the data windows passed the limit of Hamming distance.
_PAPERS_SHARE, _SAMPLED_WINDOWS = 0.0121, 4000


def _passing_the_papers_share(workload: Workload) -> Workload:
    """Return the workload with `search.paper_deviations` set so that the paper's share of windows passes the limit."""
    config, library, workers = load_config(workload.config), load_library(workload.library), Workers()
    cutter = Cutter(Archive([workload.data]), config)
    windows = cutter.cut_all(cutter.spread_starts(_SAMPLED_WINDOWS, WINDOW_SAMPLES), 0, WINDOW_SAMPLES)
    codes, live = Encoder(library.encoder, library.name).encode(windows, workers)
    entries = library.code[:, ALIGNED], library.template_of_trace, library.channel, np.zeros_like(library.channel)
    nearest = CodeTable(*entries, live.shape[1]).scan(codes, live, workers, lambda _, sums: sums.min(axis=1))
    limit = np.quantile(np.concatenate(nearest)[live.all(axis=1)], _PAPERS_SHARE) / live.shape[1]
    deviations = (library.calibration.mean - limit) / library.calibration.deviation
    print(f"{library.name}: {library.calibration}; {deviations:.2f} sigma passes the paper's share")
    path = workload.library.with_suffix(".yaml")
    path.write_text(f"{workload.config.read_text()}search: {{paper_deviations: {deviations}}}\n")
    return replace(workload, config=path)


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
        "its own network, the paper's share": _passing_the_papers_share(theirs).arguments(2, "--mode", "paper"),
        "the shipped encoder, the paper's share": _passing_the_papers_share(ours).arguments(2, "--mode", "paper"),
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
