"""This benchmark measures the learner's time for a hop, its memory and its recall, with a year of codes stored.

    python -m benchmarks.memory [--days 365] [--pairs 15]

The year's codes are those of simulated noise, drawn for each channel independently from a pool of encoded windows. The
earlier event of each pair lies at a random place in the year, and the later one comes as new data, one pair a step. A
pair is found if the learner has made a template of it, so every rule of learning applies.
"""

import argparse
import resource
import statistics
import tempfile
import time
from bisect import bisect_left
from functools import lru_cache
from pathlib import Path

import numpy as np

from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F64, U64
from detector.core.datatypes.packet import Packet
from detector.core.datatypes.timebase import LIMIT_NS, Grid
from detector.hashing.encoder import Encoder
from detector.learning.discovery.confirm import unit
from detector.learning.discovery.index import stored_codes
from detector.learning.learner import Learner
from detector.learning.learner_files import LearnerFiles, open_learner_files
from detector.learning.recording import Reader
from detector.learning.steps import Steps, run_to_end
from detector.simulation.network import RATE, Quake, SimulatedNetwork, coloured_noise
from detector.templates.triggers import lead_of
from detector.waveforms.conditioning.bandpass import Bandpass

CHANNELS, HOP, STEP = 16, 512, 4096
CONFIG = Config.model_validate(
    {
        "sampling_rate": RATE,
        "band": (2, 15),
        "template": {"before": 0.5, "length": 8.0},
        "detection": {"threshold": 0.25, "min_separation": 3.0, "min_channels": 8},
        "threads": 1,
    }
)
_SIZES = (0.6, 0.75, 0.9, 1.1, 1.4, 1.8, 2.5)  # These are the events' amplitudes relative to the noise.
_EDGES = (0.25, 0.35, 0.45, 0.55, 0.65, 0.75, 1.0)
_FIRST_STEP, _POOL_STEPS, _QUIET_STEPS, _ONSET = 2**25, 400, 10, 1500
_GRID = Grid(RATE)


class Year:
    """This class is a simulated `Recording` of a year, which generates each step's samples on demand."""

    def __init__(self) -> None:
        self.channels = SimulatedNetwork(CHANNELS, 1, 0).channels
        self.events: dict[int, tuple[int, Quake]] = {}  # This maps a step to the seed of a source and an event.
        self.step = lru_cache(maxsize=64)(self._step)

    def _step(self, step: int) -> F64:
        samples = coloured_noise(np.random.default_rng(step), (CHANNELS, STEP), 1.0, 25 / RATE)
        if step in self.events:
            seed, quake = self.events[step]
            with_it, without = (
                np.array([each.samples for each in SimulatedNetwork(CHANNELS, 1, seed).record(0, STEP, quakes)])
                for quakes in ([quake], [])
            )
            samples += (with_it - without) / without.std()
        return samples

    def packets(self, start_ns: int, end_ns: int) -> Steps[list[Packet]]:
        yield
        steps = range(_GRID.index(start_ns) // STEP, _GRID.index(end_ns) // STEP + 1)
        samples = np.hstack([self.step(step) for step in steps])
        return [
            Packet(name, _GRID.time_ns(steps[0] * STEP), RATE, own)
            for name, own in zip(self.channels, samples, strict=True)
        ]

    def next_ns(self, time_ns: int) -> int | None:
        return time_ns


def _codes(year: Year, step: int, encoder: Encoder) -> U64:
    reader = Reader(year, CONFIG, None, -LIMIT_NS)
    samples = run_to_end(reader.cut(year.channels, step * STEP, (step + 1) * STEP + WINDOW_SAMPLES - HOP))
    windows = np.lib.stride_tricks.sliding_window_view(samples, WINDOW_SAMPLES, axis=1)[:, ::HOP]
    return stored_codes(windows.swapaxes(0, 1), encoder, Workers(1))


def _fill(memory: LearnerFiles, year: Year, steps: int, rng: np.random.Generator) -> None:
    encoder, index = Encoder(memory.index.encoder, "the encoder"), memory.index
    pool = np.concatenate([_codes(year, step, encoder).ravel() for step in range(2, _POOL_STEPS)])
    list(index.widen(year.channels))
    for first in range(0, steps, STEP):
        rows = min(STEP, steps - first) * STEP // HOP
        index.put((_FIRST_STEP + first) * STEP // HOP, pool[rng.integers(len(pool), size=(rows, CHANNELS))])
    for step in [step for step in year.events if step < _FIRST_STEP + steps]:
        index.put(step * STEP // HOP, _codes(year, step, encoder))


def _ncc(year: Year, steps: tuple[int, int]) -> float:
    """Return the mean correlation of two steps' events, in a template's window from just before the first arrival."""
    waveforms = []
    for step in steps:
        seed, quake = year.events[step]
        start = quake.sample + int(SimulatedNetwork(CHANNELS, 1, seed).p_samples.min()) - lead_of(CONFIG) // 2
        filtered = np.array([Bandpass(CONFIG.band, RATE)(own) for own in year.step(step)], np.float64)
        waveforms.append(unit(filtered[:, start : start + CONFIG.template_samples]))
    return float((waveforms[0] * waveforms[1]).sum(axis=1).mean())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--days", type=float, default=365)
    parser.add_argument("--pairs", type=int, default=15, help=f"of each of {len(_SIZES)} sizes")
    options, rng, year = parser.parse_args(), np.random.default_rng(0), Year()
    steps, sizes = round(options.days * 86400 * RATE / STEP), rng.permutation(np.repeat(_SIZES, options.pairs))
    # Earlier events avoid the last day, where the learner would wait to see whether a pair is a clock-driven signal.
    earlier = _FIRST_STEP + 4 * rng.choice((steps - 2200) // 4, len(sizes), replace=False)
    pairs = [(int(step), _FIRST_STEP + steps + number) for number, step in enumerate(earlier)]
    for seed, (pair, size) in enumerate(zip(pairs, sizes, strict=True)):
        for step, scale in zip(pair, rng.permutation([0.9, 1.1]), strict=True):
            year.events[step] = seed, Quake(_ONSET + int(rng.integers(HOP)), 0, size * scale)
    seconds, pauses, found = [], [], []
    with tempfile.TemporaryDirectory() as folder, open_learner_files(Path(folder), CONFIG, None) as memory:
        _fill(memory, year, steps, rng)
        learner, windows = Learner(CONFIG, year, memory, None), memory.index.count
        for step in range(pairs[0][1], pairs[-1][1] + 1 + _QUIET_STEPS):
            times, count = [time.perf_counter()], memory.database.count
            times += [time.perf_counter() for _ in learner.take(step)]
            seconds.append((time.perf_counter() - times[0]) * HOP / STEP)
            pauses += np.diff(times).tolist()
            found.append(memory.database.count > count)
        size_bytes = (Path(folder) / "codes.whidx").stat().st_size
    print(f"{windows:,} windows of {CHANNELS} channels behind it, in {size_bytes / 1e9:.2f} GB")
    for what, own in (("of noise", seconds[len(pairs) :]), ("with a new source in every step", seconds[: len(pairs)])):
        print(f"a hop {what}: median {statistics.median(own):.3f} s, longest {max(own):.3f} s")
    print(f"between two of its pauses: p99 {1e3 * np.percentile(pauses, 99):.0f} ms")
    print(f"peak resident memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB\n")
    print("| ncc of the pair | Planted | Share found |\n|---|---|---|")
    bins = np.array([bisect_left(_EDGES, _ncc(year, pair)) for pair in pairs])
    for number in np.unique(bins[bins > 0]).tolist():
        some = np.array(found[: len(pairs)])[bins == number]
        print(f"| {_EDGES[number - 1]} to {_EDGES[number]} | {len(some)} | {some.mean():.2f} |")


if __name__ == "__main__":
    main()
