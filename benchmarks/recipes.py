"""This benchmark measures the recall of the hash alone on the real recordings, for encoders trained in several ways."""

import subprocess
import sys
from argparse import Namespace
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import torch
from torch import Tensor, nn

from benchmarks.process import wavehash
from benchmarks.reference import MARGIN
from benchmarks.workloads import catalog_file
from detector.analysis.search_quality.recall import Reference
from detector.catalog.events import read_catalog
from detector.core.compute.workers import usable_cores
from detector.core.config.file import load_config, override
from detector.core.datatypes.timebase import to_ns
from detector.hashing.encoder import CODE_BITS, SHIPPED, Encoder
from detector.learning.training.export import export
from detector.learning.training.first_network import amplitudes
from detector.search.replay.replay import Replay
from detector.search.replay.replay_matches import ReplayMatches
from detector.templates.build import build_library
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive, packets

CASES = ["st-helens", "sanetsch", "rutford", "mesetas"]
NEVER_SHIPPED = "mesetas"  # The shipped encoder was not trained on this recording.
SHARES = (0.01, 0.05)
MINUTES = 2  # The recipes that are compared each train this long, on one core.
ON_FIRST_HALF = "ours, 5 min on the first half"

Recalls = dict[str, list[float | None]]


class SpectralHash(nn.Module):
    """This untrained encoder is a random projection of the band's amplitude spectrum, whitened by a running mean."""

    def __init__(self, low: int, high: int) -> None:
        super().__init__()
        bins = torch.arange(512)
        self.running_mean = nn.Parameter(((bins[:, None] - bins).abs() <= 8) / 17.0)
        random = torch.randn(512, CODE_BITS, generator=torch.Generator().manual_seed(0))
        self.projection = nn.Parameter(random * ((bins >= low) & (bins <= high))[:, None])

    def forward(self, windows: Tensor) -> Tensor:
        spectrum = amplitudes(windows)
        return (spectrum / (spectrum @ self.running_mean) - 1) @ self.projection


def trainings(folder: Path, first_half: Path) -> dict[str, list[object]]:
    """Return the flags of `wavehash train` for each way of training, by the name of the way."""
    data, catalog = ["--data", folder / "waveforms"], ["--catalog", catalog_file(folder)]
    return {
        f"paper, {MINUTES} min": [*data, *catalog, "--minutes", MINUTES, "--recipe", "paper"],
        f"ours, {MINUTES} min": [*data, *catalog, "--minutes", MINUTES, "--from-scratch"],
        f"ours, {MINUTES} min, no catalogue": [*data, "--minutes", MINUTES, "--from-scratch"],
        "ours, 5 min from the shipped": [*data, *catalog, "--minutes", 5],
        ON_FIRST_HALF: ["--data", first_half, *catalog, "--minutes", 5],
    }


def train(folder: Path, flags: list[object], out: Path) -> None:
    if not out.exists():
        wavehash("train", folder / "config.yaml", "--out", out, "--threads", 1, *flags)


def write_first_half(folder: Path, out: Path) -> int:
    """Write the first half of a recording to `out`, and return the time at which that half ends."""
    archive = Archive([folder / "waveforms"])
    middle_ns = (archive.start_ns + archive.end_ns) // 2
    mseed.write(out, (packet for packet in packets(archive.pieces, 10) if packet.end_ns <= middle_ns))
    return middle_ns


def trained_without_the_cases(options: Namespace) -> Path:
    """Return the path of an encoder that is trained like the shipped encoder, but on none of the `CASES`."""
    out: Path = options.work / "others.onnx"
    if not out.exists():
        tool, seen = Path(__file__).parent.parent / "tools/train-shipped", [c for c in CASES if c != NEVER_SHIPPED]
        subprocess.run([sys.executable, tool, options.data, "--without", *seen, "--out", out], check=True)
    return out


def measure(folder: Path, encoders: dict[str, Path], start_ns: int | None = None) -> Recalls:
    """Return each encoder's recall at each of the `SHARES`, with all templates, in the data from `start_ns` on."""
    config, archive = load_config(folder / "config.yaml"), Archive([folder / "waveforms"])
    events = read_catalog(catalog_file(folder))
    low, high = (round(1024 * corner / config.sampling_rate) for corner in config.band)
    models = {"untrained spectral hash": export(SpectralHash(low, high), "none", "none")}
    models |= {name: path.read_bytes() for name, path in encoders.items()}
    libraries = {name: build_library(config, events, name, archive, Encoder(m, name)) for name, m in models.items()}
    exhaustive = override(config, {"search.mode": "exhaustive"})
    census = ReplayMatches.take(Replay.of(exhaustive, libraries["shipped"], archive, start_ns))
    reference = Reference(census, to_ns(config.detection.min_separation), (config.detection.threshold or 0) + MARGIN)
    recalls = {"random picks": [reference.by_chance(share) for share in SHARES]}
    for name, library in libraries.items():
        replays = (Replay.of(override(config, {"search.keep": share}), library, archive, start_ns) for share in SHARES)
        recalls[name] = [reference.compare(list(replay.run()))[0] for replay in replays]
    return recalls


def show(title: str, results: list[Recalls]) -> None:
    print(f"| {title} at keep {' / '.join(map(str, SHARES))} | {' | '.join(CASES)} |")
    for name in results[0]:
        print(f"| {name} |", *(" / ".join(f"{recall:.2f}" for recall in result[name]) + " |" for result in results))


def run(options: Namespace) -> None:
    options.work.mkdir(parents=True, exist_ok=True)
    encoders: dict[str, dict[str, Path]] = {case: {"shipped": SHIPPED} for case in CASES}
    jobs, middles_ns = [], {}
    for case in CASES:
        folder, first_half = options.data / case, options.work / f"{case}, first half.mseed"
        middles_ns[case] = write_first_half(folder, first_half)
        for name, flags in trainings(folder, first_half).items():
            encoders[case][name] = options.work / f"{case}, {name}.onnx"
            jobs.append((folder, flags, encoders[case][name]))
    with ThreadPoolExecutor(usable_cores()) as pool:
        list(pool.map(lambda job: train(*job), jobs))
    others = {"ours, other recordings only": trained_without_the_cases(options)}
    show("Recall", [measure(options.data / case, encoders[case] | others) for case in CASES])
    unseen = {case: {name: encoders[case][name] for name in ("shipped", ON_FIRST_HALF)} for case in CASES}
    show("In the second half", [measure(options.data / case, unseen[case], middles_ns[case]) for case in CASES])
