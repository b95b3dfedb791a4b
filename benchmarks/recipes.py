"""The recall of the hash alone on the real recordings, for encoders trained in different ways."""

import subprocess
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.process import wavehash
from detector.analysis.recall import Reference
from detector.batch.census import Census
from detector.batch.replay import Replay
from detector.config_file import load_config, override
from detector.hashing.encoder import CODE_BITS, SHIPPED, Encoder
from detector.library.build import build_library
from detector.library.catalog import read_catalog
from detector.sources.archive import Archive
from detector.timebase import to_ns
from detector.training.export import export
from detector.training.network import amplitudes
from detector.workers import usable_cores

CASES = ["st-helens", "sanetsch", "rutford"]
SHARES = (0.01, 0.05)
MINUTES = 2  # For the recipes side by side, on one core each.
MARGIN = 0.01  # New events lie at least this far above the threshold.


class SpectralHash(nn.Module):
    """The pass band's amplitude spectrum, whitened by its running mean, under a random projection."""

    def __init__(self, low: int, high: int) -> None:
        super().__init__()
        bins = torch.arange(512)
        self.running_mean = nn.Parameter(((bins[:, None] - bins).abs() <= 8) / 17.0)
        random = torch.randn(512, CODE_BITS, generator=torch.Generator().manual_seed(0))
        self.projection = nn.Parameter(random * ((bins >= low) & (bins <= high))[:, None])

    def forward(self, windows: Tensor) -> Tensor:
        spectrum = amplitudes(windows)
        return (spectrum / (spectrum @ self.running_mean) - 1) @ self.projection


def trainings(folder: Path) -> dict[str, list[object]]:
    catalog = ["--catalog", folder / "catalog.csv"]
    return {
        f"paper, {MINUTES} min": [*catalog, "--minutes", MINUTES, "--recipe", "paper"],
        f"ours, {MINUTES} min": [*catalog, "--minutes", MINUTES, "--from-scratch"],
        f"ours, {MINUTES} min, no catalogue": ["--minutes", MINUTES, "--from-scratch"],
        "ours, 5 min from the shipped": [*catalog, "--minutes", 5],
    }


def train(folder: Path, flags: list[object], out: Path) -> None:
    if not out.exists():
        wavehash("train", folder / "config.yaml", "--data", folder / "waveforms", "--out", out, "--threads", 1, *flags)


def trained_without_the_cases(options: Namespace) -> Path:
    """As the shipped encoder, but without these recordings."""
    out: Path = options.work / "others.onnx"
    if not out.exists():
        tool = Path(__file__).parent.parent / "tools/train-shipped"
        subprocess.run([sys.executable, tool, options.data, "--without", *CASES, "--out", out], check=True)
    return out


def measure(folder: Path, encoders: dict[str, Path]) -> dict[str, list[float | None]]:
    config, archive = load_config(folder / "config.yaml"), Archive([folder / "waveforms"])
    events = read_catalog(folder / "catalog.csv")
    low, high = (round(1024 * corner / config.sampling_rate) for corner in config.band)
    models = {"untrained spectral hash": export(SpectralHash(low, high), "none", "none")}
    models |= {name: path.read_bytes() for name, path in encoders.items()}
    libraries = {name: build_library(config, events, name, archive, Encoder(m, name)) for name, m in models.items()}
    exhaustive = override(config, {"search.mode": "exhaustive"})
    census = Census.take(Replay.of(exhaustive, libraries["shipped"], archive))
    reference = Reference(census, to_ns(config.detection.min_separation), (config.detection.threshold or 0) + MARGIN)
    recalls = {"random picks": [reference.by_chance(share) for share in SHARES]}
    for name, library in libraries.items():
        replays = (Replay.of(override(config, {"search.keep": share}), library, archive) for share in SHARES)
        recalls[name] = [reference.compare(list(replay.run()))[0] for replay in replays]
    return recalls


def run(options: Namespace) -> None:
    encoders: dict[str, dict[str, Path]] = {case: {} for case in CASES}
    jobs = []
    for case in CASES:
        for name, flags in trainings(options.data / case).items():
            encoders[case][name] = options.work / f"{case}, {name}.onnx"
            jobs.append((options.data / case, flags, encoders[case][name]))
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(lambda job: train(*job), jobs))
    fixed = {"ours, other recordings only": trained_without_the_cases(options), "shipped": SHIPPED}
    results = [measure(options.data / case, encoders[case] | fixed) for case in CASES]
    print(f"| Recall at keep {' / '.join(map(str, SHARES))} | {' | '.join(CASES)} |")
    for name in results[0]:
        print(f"| {name} |", *(" / ".join(f"{recall:.2f}" for recall in result[name]) + " |" for result in results))
