"""This benchmark measures how much of a replay of the simulated rig cannot run in parallel, by sampling with py-spy."""

import subprocess
import sys
import tempfile
from argparse import Namespace
from pathlib import Path
from statistics import median

from benchmarks.workloads import built, simulated
from detector.core.datatypes.timebase import NS
from detector.waveforms.files.archive import Archive

_RATE = 200
_SHARED = ("map (", "search/search.py")  # Whatever is called below these frames can run on any thread.


def _sampled(command: list[object], *flags: str) -> tuple[float, float]:
    """Return the seconds of a replay that any thread could do, and the seconds that only the caller's thread can do.

    The start-up is not counted.
    """
    with tempfile.NamedTemporaryFile("r") as file:
        spy = Path(sys.executable).with_name("py-spy"), "record", "--nonblocking", "--format", "raw", "--rate", _RATE
        subprocess.run(list(map(str, [*spy, "--output", file.name, *flags, "--", *command])), capture_output=True)
        stacks = [line.rpartition(" ") for line in file.read().splitlines() if "write_jsonl (" in line]
    if not stacks:
        raise SystemExit("py-spy took no samples; it needs the right to trace a process")
    shared = sum(int(count) for stack, _, count in stacks if any(name in stack for name in _SHARED))
    return shared / _RATE, (sum(int(count) for *_, count in stacks) - shared) / _RATE


def run(options: Namespace) -> None:
    workload = built(simulated(options.work))
    archive, command = Archive([workload.data]), [sys.executable, "-m", "detector", "replay"]
    arguments = [*command, *workload.arguments(1), "--out", "/dev/null"]
    rounds = [(*_sampled(arguments), *_sampled(arguments, "--gil")) for _ in range(options.rounds)]
    shared, caller, locked, both = (
        median(own) * NS / (archive.end_ns - archive.start_ns) for own in zip(*rounds, strict=True)
    )
    print(f"A second of data takes {shared + caller:.2f} s, of which only the caller's thread can do {caller:.2f} s.")
    print(f"Python's lock is held for {both:.2f} s of that, and for {locked:.2f} s of the rest.")
