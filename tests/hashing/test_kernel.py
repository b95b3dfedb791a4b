import os
import platform
import subprocess
import sys
import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st

from detector.core.compute.workers import Workers
from detector.hashing.encoder import unpack
from detector.hashing.planes import DenseTable
from detector.hashing.table import MOST_CHANNELS, CodeTable

ROOT = Path(__file__).parents[2]  # Importing tests.support would compile every kernel for each vector unit.


def reference(codes, present, lags, queries, live, windows):
    at = np.arange(windows)[:, None, None] + lags, np.arange(codes.shape[1])
    differing = np.unpackbits((queries[at] ^ codes)[..., None].view(np.uint8), axis=-1).sum(axis=-1)
    return (differing * (live[at] & present)).sum(axis=-1)


def kernel(codes, present, lags, queries, live, threads=1):
    table = CodeTable(codes[present], *np.nonzero(present), lags[present], codes.shape[1])
    return np.concatenate(table.scan(queries, live, Workers(threads), lambda _, distances: distances))


@settings(max_examples=60, deadline=None, database=None)
@given(
    seed=st.integers(0, 999),
    templates=st.sampled_from([1, 2, 15, 17, 255, 256, 257, 511, 513, 1031]),
    channels=st.integers(1, 19),
    windows=st.sampled_from([1, 2, 31, 33, 70]),
    most_lag=st.sampled_from([0, 1, 4]),
    missing=st.sampled_from([0, 0.3]),
    dead=st.sampled_from([0, 0.02, 0.5, 1]),
)
@example(seed=0, templates=1031, channels=16, windows=300, most_lag=2, missing=0.1, dead=0.01)  # Enough for threads.
def test_equals_numpy(seed, templates, channels, windows, most_lag, missing, dead):
    rng = np.random.default_rng(seed)
    codes = rng.integers(0, 2**64, (templates, channels), np.uint64)
    present = rng.random(codes.shape) >= missing
    present[np.arange(templates), rng.integers(channels, size=templates)] = True
    lags = rng.integers(0, most_lag + 1, codes.shape) * present
    queries = rng.integers(0, 2**64, (windows + lags.max(), channels), np.uint64)
    live = rng.random(queries.shape) >= dead
    arrays = codes, present, lags, queries, live
    np.testing.assert_array_equal(kernel(*arrays, threads=3), reference(*arrays, windows))


@pytest.mark.parametrize(("stored", "queries"), [(1, 1), (257, 2), (1031, 71)])
def test_the_planes_equal_numpy(stored, queries):
    codes = np.random.default_rng(stored).integers(0, 2**64, (stored + queries, 5), np.uint64)
    found = np.concatenate([distances for _, distances in DenseTable(codes[:stored]).scan(codes[stored:])])
    np.testing.assert_array_equal(found, unpack(codes[stored:, None] ^ codes[:stored]).sum(axis=(2, 3)))


def test_the_table_takes_memory_only_for_the_codes_that_exist():
    rng = np.random.default_rng(0)
    entries = np.arange(5000).repeat(20), rng.integers(300, size=100_000), rng.integers(8, size=100_000)
    codes = rng.integers(0, 2**64, 100_000, np.uint64)
    tracemalloc.start()
    table = CodeTable(codes, *entries, 300)
    held = tracemalloc.get_traced_memory()[0]
    tracemalloc.stop()
    assert held / table.size < 400


def test_the_largest_counts_do_not_overflow():
    codes = np.array([[0], [2**64 - 1]], np.uint64).repeat(MOST_CHANNELS, axis=1)
    everywhere = np.ones(codes.shape, bool)
    distances = kernel(codes, everywhere, np.zeros(codes.shape, np.int64), codes, everywhere)
    assert distances.tolist() == [[0, 64 * MOST_CHANNELS], [64 * MOST_CHANNELS, 0]]


def run_python(arguments, **environment):
    result = subprocess.run(
        [sys.executable, *arguments], env=os.environ | environment, cwd=ROOT, capture_output=True, text=True
    )
    assert result.returncode == 0, result.stdout + result.stderr
    return result.stdout


@pytest.mark.long
@pytest.mark.skipif(platform.machine() != "x86_64", reason="names x86 features")
@pytest.mark.parametrize("features", ["+sse2", "+avx2"])
@pytest.mark.parametrize("engine", [False, True])
def test_narrower_vector_units_give_the_same(tmp_path, features, engine):
    from llvmlite.binding import get_host_cpu_features

    if not get_host_cpu_features().get(features[1:]):
        pytest.skip(f"this CPU has no {features}")
    tests = [f"{__file__}::test_equals_numpy", f"{__file__}::test_the_planes_equal_numpy", "--noconftest"]
    tests = ["tests/search/test_definition.py", "tests/search/test_coherent.py"] if engine else tests
    arguments = ["-m", "pytest", *tests, "--hypothesis-seed=0"]
    output = run_python(arguments, NUMBA_CPU_NAME="x86-64", NUMBA_CPU_FEATURES=features, NUMBA_CACHE_DIR=str(tmp_path))
    assert " passed" in output


def test_a_second_start_loads_the_compiled_kernel(tmp_path):
    script = "from detector.hashing.popcount import hamming; print(sum(hamming.stats.cache_hits.values()))"
    assert [run_python(["-c", script], NUMBA_CACHE_DIR=str(tmp_path)) for _ in range(2)] == ["0\n", "1\n"]


def start_with_record(folder, name, **environment):
    """Write a module whose kernel takes a record of this name, run the kernel, and return its number of cache hits."""
    source = f"""
from typing import NamedTuple
from detector.core.compute.jit import kernel, record

@record("i8")
class {name}(NamedTuple):
    value: int

@kernel("i8({name})")
def double(given):
    return 2 * given.value

assert double({name}(21)) == 42
print(sum(double.stats.cache_hits.values()))
"""
    if not (path := folder / "doubling.py").exists() or path.read_text() != source:
        path.write_text(source)
    script = f"import sys; sys.path.append({str(folder)!r}); import doubling"
    return int(run_python(["-B", "-c", script], **environment))


def test_the_cache_of_a_release_with_other_record_names_is_replaced(tmp_path):
    assert [start_with_record(tmp_path, name) for name in ("Old", "Renamed", "Renamed")] == [0, 0, 1]


def test_a_kernel_runs_where_no_cache_folder_can_be_written(tmp_path):
    (blocked := tmp_path / "__pycache__").touch()  # Not even root can make a folder where a file is.
    folders = dict.fromkeys(("NUMBA_CACHE_DIR", "XDG_CACHE_HOME", "HOME"), str(blocked))
    assert [start_with_record(tmp_path, "Given", **folders) for _ in range(2)] == [0, 0]
