"""This module times EQcorrscan, the peer, on a workload, and compares wavehash's replays with that time."""

import json
import os
import platform
import subprocess
import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.process import replays
from benchmarks.workloads import Workload
from detector.analysis.search_quality.recall import Reference
from detector.core.config.file import load_config
from detector.core.datatypes.timebase import Grid
from detector.templates.cutter import Cutter
from detector.templates.storage import load_library
from detector.waveforms.files.archive import Archive

_MOST_HOPS, _MOST_TEMPLATES = 4000, 512


def seconds_a_pair(workload: Workload, options: Namespace) -> float:
    """Return EQcorrscan's CPU seconds for one template in one hop, from its fastest run on all or part of the job."""
    if not options.peer.exists():
        raise SystemExit(f"{options.peer}: no such Python; `make peer` sets one up")
    config, library, archive = load_config(workload.config), load_library(workload.library), Archive([workload.data])
    cutter, grid = Cutter(archive, config), Grid(config.sampling_rate)
    samples = grid.index(archive.end_ns - archive.start_ns)
    # In a sparse network EQcorrscan gets its best case: batches of templates that all have the same channels.
    size = int(np.median(np.diff(library.first_trace)))
    complete = library.first_trace[:-1][np.diff(library.first_trace) == size][:_MOST_TEMPLATES]
    channels = np.array([cutter.channels.index(library.channels[n]) for n in library.channel[complete[0] :][:size]])
    row = channels, np.full(size, grid.index(archive.start_ns))
    data = np.nan_to_num(next(cutter.cut_rows([row], 0, min(samples, _MOST_HOPS * 512)))[1])
    templates = library.waveform[complete[:, None] + np.arange(size)]
    with tempfile.TemporaryDirectory() as folder:
        np.savez(Path(folder) / "job.npz", templates=templates, data=data * np.float32(1000 / data.std()))
        sizes = options.threads, (samples - config.template_samples) // 512, len(library.ids), int(options.peer_seconds)
        command = [
            options.peer,
            "-P",
            Path(__file__).with_name("eqcorrscan_timer.py"),
            Path(folder) / "job.npz",
            *sizes,
        ]
        environment = os.environ | {"OMP_NUM_THREADS": str(options.threads), "OPENBLAS_NUM_THREADS": "1"}
        timed = json.loads(subprocess.check_output(list(map(str, command)), env=environment).splitlines()[-1])
    print(f"EQcorrscan at its best, with FFTs of {timed['fft_len']} and batches of {timed['batch']} templates:")
    for count, hops, microseconds in timed["slices"]:
        print(f"    {count} templates x {hops} hops: {microseconds:.0f} us a pair")
    print("    The last is the whole job." if timed["whole"] else "    Its time for the whole job is extrapolated.")
    return float(min(microseconds for *_, microseconds in timed["slices"])) / 1e6


def compare(
    workloads: dict[str, Workload], reference: Reference, peer_seconds_a_pair: float, options: Namespace
) -> None:
    """Replay each workload, and print the speed relative to EQcorrscan and the recall.

    The kernels are compiled for this CPU, and on x86-64 also for AVX2.
    """
    arguments = [workload.arguments(options.threads) for workload in workloads.values()]
    for avx2 in (False, True)[: 1 + (platform.machine() == "x86_64")]:
        for name, run in zip(workloads, replays(arguments, options.rounds, avx2=avx2), strict=True):
            theirs, (recall, extra) = peer_seconds_a_pair * run.summary["pairs"], reference.compare(run.detections)
            kept = f"recall {recall:.3f} of {len(reference.new)} new events, {extra} extra"
            print(f"{name}{', AVX2' * avx2}: {theirs / run.cpu_seconds:,.0f} x EQcorrscan's {theirs:,.0f} s, at {kept}")
            print(f"    {run.describe()}", flush=True)
