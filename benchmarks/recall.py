"""This benchmark measures how many of the exhaustive mode's matches and events the default mode keeps.

Searches without the hash, and with random codes, are shown for comparison.
"""

import time
from argparse import Namespace
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from benchmarks.reference import kept, only
from benchmarks.workloads import Workload, built, padded, recorded, regional, simulated
from detector.core.config.file import load_config, override
from detector.search.replay.replay import Replay
from detector.search.replay.replay_matches import ReplayMatches
from detector.templates.storage import load_library
from detector.waveforms.files.archive import Archive

CASES = ("st-helens", "sanetsch", "rutford", "ridgecrest", "mesetas")
THRESHOLDS = {"9 MAD": (None, 9), "12 MAD": (None, 12), "15 MAD": (None, 15), "0.5": (0.5, None), "0.7": (0.7, None)}


def _workloads(options: Namespace) -> Iterator[tuple[str, Workload, Workload]]:
    """Yield each workload's name, the workload, and the same workload without padding, for the exhaustive mode."""
    for case in CASES:
        yield case, padded(real := recorded(options.data / case, options.work)), real
    yield "rig", (rig := built(simulated(options.work))), rig
    yield "regional", (network := regional(options.work)), network


def run(options: Namespace) -> None:
    print("Each search has the matches kept, the events kept, and its CPU seconds.")
    print("| Workload | Threshold | Matches | Events | Pruned | Default | No hash | Random codes |")
    for name, workload, real in _workloads(options):
        library, archive, real_library = (
            load_library(workload.library),
            Archive([workload.data]),
            load_library(real.library),
        )
        scrambled = replace(library, code=np.random.default_rng(0).integers(0, 2**64, library.code.shape, np.uint64))
        for label, (threshold, mads) in THRESHOLDS.items():
            keys = {"detection.threshold": threshold, "detection.mad_multiple": mads, "threads": 1}
            config, cells, pruned = override(load_config(workload.config), keys), [], []
            wanted = real.exhaustive(config)
            for own, uses_hash in ((library, True), (library, False), (scrambled, True)):
                began = time.process_time()
                replay = Replay.of(override(config, {"search.hash": uses_hash}), own, archive)
                found = ReplayMatches.take(replay).matches
                seconds, found = time.process_time() - began, only(found, found.template < len(real_library.ids))
                matches, all_matches, events, all_events = kept(wanted, found, config, real_library)
                cells.append(f"{matches / max(all_matches, 1):.4f}, {events / max(all_events, 1):.4f}, {seconds:.1f}")
                pruned.append(replay.summary()["plan"]["pruned"])
            print(
                f"| {name} | {label} | {all_matches} | {all_events} | {pruned[0]} | {' | '.join(cells)} |", flush=True
            )
