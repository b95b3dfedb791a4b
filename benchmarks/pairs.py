"""This benchmark times the comparison of all pairs among a million windows of 16 channels.

The kernel that compares windows with templates is timed on the same threads, as a yardstick.
"""

import json
import subprocess
import sys
import tempfile
import time
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks.turns import median_seconds
from detector.core.compute.workers import Workers
from detector.hashing import pairs
from detector.hashing.encoder import unpack
from detector.hashing.table import CodeTable

WINDOWS, CHANNELS, TEMPLATES = 1_000_000, 16, 6057
_TURNS = 8


def run(options: Namespace) -> None:
    """Measure in a separate process, so that the peak memory is that of the job alone, and print the result."""
    with tempfile.NamedTemporaryFile() as file:
        for seed in range(100):
            np.random.default_rng(seed).integers(1, 2**64, (WINDOWS // 100, CHANNELS), np.uint64).tofile(file)
        file.flush()
        command = [sys.executable, "-m", "benchmarks.pairs", file.name, str(options.threads)]
        seconds, ours, kernel, megabytes = json.loads(
            subprocess.check_output(command, cwd=Path(__file__).parent.parent)
        )
    print(
        f"{WINDOWS:,} windows x {CHANNELS} channels on {options.threads} threads: {seconds:.0f} s, {megabytes:.0f} MB\n"
        f"billions of codes a second and thread: {ours / options.threads / 1e9:.2f};"
        f" the template kernel {kernel / options.threads / 1e9:.2f}; ratio {ours / kernel:.2f}"
    )


def _measure(path: str, threads: int) -> list[float]:
    """Return the seconds for all pairs, the codes a second of both kernels, and the peak megabytes.

    The template kernel is timed between parts of the job. Only distinct pairs count towards the rate for all pairs.
    """
    codes, workers = np.memmap(path, np.uint64, "r", shape=(WINDOWS, CHANNELS)), Workers(threads)
    numbers = np.divmod(np.arange(TEMPLATES * CHANNELS), CHANNELS)
    table = CodeTable(codes[:TEMPLATES].ravel(), *numbers, np.zeros_like(numbers[0]), CHANNELS)
    queries, live = np.array(codes[-8192:]), np.ones((8192, CHANNELS), bool)
    tiles, found, seconds = list(pairs.tiles(WINDOWS, 4)), pairs.Nearest(WINDOWS), 0.0
    turns: list[float] = []
    for turn in range(_TURNS):
        began = time.perf_counter()
        found.search(
            codes, tiles[turn * len(tiles) // _TURNS : (turn + 1) * len(tiles) // _TURNS], workers, lambda _: None
        )
        seconds += time.perf_counter() - began
        turns += median_seconds(
            {"": lambda: table.scan(queries, live, workers, lambda _, d: d.min(axis=1))}, 2
        ).values()
    windows, others, distances = (column[:: WINDOWS // 10] for column in found.pairs())
    if (unpack(codes[windows] ^ codes[others]).sum(axis=(1, 2)) != distances).any():
        raise SystemExit("a distance is wrong")
    peak = next(line for line in Path("/proc/self/status").read_text().splitlines() if line.startswith("VmHWM"))
    kernel = queries.size * TEMPLATES / float(np.median(turns))
    return [seconds, WINDOWS * (WINDOWS - 1) / 2 * CHANNELS / seconds, kernel, int(peak.split()[1]) * 1024 / 1e6]


if __name__ == "__main__":
    print(json.dumps(_measure(sys.argv[1], int(sys.argv[2]))))
