"""This benchmark times the shipped encoder and the paper's network, both in ONNX Runtime on one core."""

from argparse import Namespace
from functools import partial

import numpy as np

from benchmarks.turns import median_seconds
from detector.core.compute.workers import Workers
from detector.core.config.schema import WINDOW_SAMPLES
from detector.hashing.encoder import Encoder
from detector.learning.training.export import export
from detector.learning.training.paper_network import PaperNetwork

_WINDOWS = 512
_BATCHES = (2, 8, 32, 128)


def _encode(encoder: Encoder, windows: np.ndarray, batch: int, workers: Workers) -> None:
    for first in range(0, len(windows), batch):
        encoder.encode(windows[first : first + batch], workers)


def run(options: Namespace) -> None:
    """Print each network's speed at its best batch size.

    The paper's network is untrained, which does not alter speed.
    """
    encoders = {"wavehash": Encoder.from_file(), "paper": Encoder(export(PaperNetwork(), "none", "none"), "paper")}
    windows, workers = np.random.default_rng(0).standard_normal((_WINDOWS, WINDOW_SAMPLES), np.float32), Workers(1)
    calls = {f"{n} {b}": partial(_encode, each, windows, b, workers) for n, each in encoders.items() for b in _BATCHES}
    seconds = median_seconds(calls, 2)
    ours, theirs = (_WINDOWS / min(seconds[f"{name} {batch}"] for batch in _BATCHES) for name in encoders)
    print(f"wavehash {ours:,.0f}, the paper's network {theirs:,.0f} windows/s; ratio {ours / theirs:.1f}")
