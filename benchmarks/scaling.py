"""This benchmark scales up the simulated rig to ten times the templates, ten times the record, and two threads."""

import time
from argparse import Namespace
from dataclasses import replace

from benchmarks.process import replays
from benchmarks.workloads import HOPS, TEMPLATES, built, simulated
from detector.templates.storage import load_library


def run(options: Namespace) -> None:
    base = built(simulated(options.work))
    large = built(simulated(options.work, templates=10 * TEMPLATES))
    long = replace(base, data=simulated(options.work, templates=1, hops=10 * HOPS) / "present.mseed")
    reference, began = base.reference(), time.perf_counter()
    load_library(base.library)
    print(f"{base.library.stat().st_size / 1e6:.0f} MB of library load in {time.perf_counter() - began:.2f} s")
    one, two = replays([base.arguments(1), base.arguments(2)], 2 * options.rounds + 1)
    more, longer = replays([large.arguments(1), long.arguments(1)], 1)
    end_ns = reference.new[-1].time_ns + 10**6
    runs = {"one thread": one, "two threads": two, "10 x the templates": more, "10 x the record": longer}
    for name, result in runs.items():
        recall, _ = reference.compare([found for found in result.detections if found.time_ns <= end_ns])
        print(
            f"{name}: {one.wall_seconds / result.wall_seconds:.2f} x the speed,"
            f" {result.cpu_seconds / one.cpu_seconds:.2f} x the CPU time,"
            f" {result.megabytes / one.megabytes:.2f} x the memory;"
            f" recall {recall:.3f} of the first workload's events\n    {result.describe()}"
        )
