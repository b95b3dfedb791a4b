"""This benchmark times the Hamming kernel and faiss's IndexBinaryFlat, on the same codes and threads."""

from argparse import Namespace

import faiss
import numpy as np

from benchmarks.turns import median_seconds
from detector.core.compute.workers import Workers, usable_cores
from detector.hashing.table import CodeTable


def compare(templates: int, channels: int, windows: int, threads: int, rounds: int) -> None:
    rng = np.random.default_rng(0)
    codes = rng.integers(0, 2**64, (templates, channels), np.uint64)
    queries = rng.integers(0, 2**64, (windows, channels), np.uint64)
    template, channel = np.divmod(np.arange(codes.size), channels)
    table = CodeTable(codes.ravel(), template, channel, np.zeros_like(template), channels)
    live, workers = np.ones(queries.shape, bool), Workers(threads)

    # faiss gets its fastest case: all channels form one long code, and only the nearest template is asked for.
    faiss.omp_set_num_threads(threads)
    index = faiss.IndexBinaryFlat(64 * channels)
    index.add(codes.view(np.uint8))

    def ours() -> np.ndarray:
        return np.concatenate(table.scan(queries, live, workers, lambda _, distances: distances.min(axis=1)))

    def theirs() -> np.ndarray:
        nearest: np.ndarray = index.search(queries.view(np.uint8), 1)[0][:, 0]
        return nearest

    if not np.array_equal(ours(), theirs()):
        raise SystemExit("the kernel and faiss disagree")
    seconds = median_seconds({"wavehash": ours, "faiss": theirs}, rounds)
    rates = ", ".join(f"{name} {codes.size * windows / taken / 1e9:.2f}" for name, taken in seconds.items())
    ratio = seconds["faiss"] / seconds["wavehash"]
    print(f"{windows} windows a call, {threads} threads: {rates} billion codes/s; ratio {ratio:.2f}")


def run(options: Namespace) -> None:
    print(f"6057 templates x 16 channels; faiss {faiss.__version__}: {faiss.get_compile_options().strip()}")
    for windows, threads in ((8192, 1), (8192, usable_cores()), (64, 1)):
        compare(6057, 16, windows, threads, 5)
