"""This module measures the time and the memory of whole `wavehash` processes, start-up included."""

import compileall
import json
import os
import statistics
import subprocess
import sys
import tempfile
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import detector
from detector.analysis.export.detection_files import read_jsonl
from detector.core.datatypes.detection import Detection

# Linux counts a parent's memory into its child's peak, so a small process stands in between.
_MEASURE = """
import resource, subprocess, sys, time
began = time.perf_counter()
status = subprocess.call(sys.argv[1:], stdout=sys.stderr)
used = resource.getrusage(resource.RUSAGE_CHILDREN)
print(time.perf_counter() - began, used.ru_utime + used.ru_stime, used.ru_maxrss * 1024 / 1e6)
sys.exit(status)
"""


# Without the empty NUMBA_CPU_FEATURES, numba would use this CPU's features despite the name haswell.
_AVX2 = {"NUMBA_CPU_NAME": "haswell", "NUMBA_CPU_FEATURES": ""}


def wavehash(*arguments: object, environment: dict[str, str] | None = None) -> list[float]:
    """Run a `wavehash` command, and return the wall seconds, the CPU seconds and the peak megabytes."""
    command = [sys.executable, "-c", _MEASURE, sys.executable, "-m", "detector", *map(str, arguments)]
    if (result := subprocess.run(command, capture_output=True, text=True, env=environment)).returncode:
        raise SystemExit(result.stderr)
    return [float(figure) for figure in result.stdout.split()]


@dataclass(frozen=True)
class Run:
    """A run holds the cost, the detections and the summary of one `wavehash replay`."""

    wall_seconds: float
    cpu_seconds: float
    megabytes: float
    detections: list[Detection]
    summary: dict[str, Any]

    def describe(self) -> str:
        share = self.summary["pairs_correlated"] / self.summary["pairs"]
        stages = ", ".join(f"{stage} {seconds:.1f}" for stage, seconds in self.summary["seconds"].items())
        return (
            f"{self.cpu_seconds:.1f} s CPU, {self.wall_seconds:.1f} s wall, {self.megabytes:.0f} MB;"
            f" {self.summary['windows']} hops, {share:.2%} of the pairs correlated\n    {stages}"
        )


def replays(contenders: Sequence[Sequence[object]], rounds: int, *, avx2: bool = False) -> list[Run]:
    """Replay with each list of arguments `rounds` times, in turns, and return each list's run of median CPU time.

    With `avx2`, the kernels are compiled for AVX2 and not for this CPU.
    """
    environment = os.environ | (_AVX2 if avx2 else {})
    compileall.compile_dir(Path(detector.__file__).parent, quiet=1)  # Installing compiles the bytecode too.
    subprocess.run(
        [sys.executable, "-c", "import detector.search.replay.replay"], check=True, env=environment
    )  # The import compiles any kernels that are not cached.
    runs: list[list[Run]] = [[] for _ in contenders]
    with tempfile.TemporaryDirectory() as name:
        out, summary = Path(name) / "out", Path(name) / "summary"
        for _ in range(rounds):
            for arguments, own in zip(contenders, runs, strict=True):
                wall, cpu, megabytes = wavehash(
                    "replay", *arguments, "--out", out, "--summary", summary, environment=environment
                )
                own.append(Run(wall, cpu, megabytes, list(read_jsonl(out)), json.loads(summary.read_text())))
    middles = [statistics.median_high(run.cpu_seconds for run in own) for own in runs]
    return [next(run for run in own if run.cpu_seconds == middle) for own, middle in zip(runs, middles, strict=True)]
