"""This benchmark repeats the paper's sections 4 and 5, with its figures 6, 9, 10 and 14.

The data is a simulated laboratory rig whose events resemble the paper's.
"""

import shutil
from argparse import Namespace
from pathlib import Path

import numpy as np

from benchmarks import paper_figures
from benchmarks.paper_pairs import Pairs
from benchmarks.paper_relocation import Relocator
from benchmarks.process import wavehash
from benchmarks.workloads import SEED, TEMPLATES, Workload, built
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.search_quality.recall import pair_up, times
from detector.catalog.event import Event
from detector.catalog.events import read_catalog
from detector.core.config.file import load_config, override
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import Grid, to_ns
from detector.core.io.files import write_whole
from detector.hashing.encoder import DATA_KEY, Encoder
from detector.learning.discovery.index import Index, open_index
from detector.search.replay.replay import Replay, Shard
from detector.search.search import Search
from detector.templates.calibration import calibrated
from detector.templates.cutter import Cutter
from detector.templates.library import Library
from detector.templates.storage import load_library, save_library
from detector.waveforms.files.archive import Archive

HOPS, STEPS = 100_000, 15_000
_MOST_MAD_SECONDS, _PAPERS_WINDOWS = 1.5e-6, 35_128_124


def run(options: Namespace) -> None:
    workload = _prepared(options.work / f"paper-{TEMPLATES}-{HOPS}", options.threads)
    folder, config, library = workload.data.parent, load_config(workload.config), load_library(workload.library)
    print(f"Trained on {Encoder(library.encoder, library.name).metadata[DATA_KEY]}; not on the searched record.")
    index, truth = open_index(folder / "present.index"), read_catalog(folder / "truth.csv")
    pairs = Pairs(config, library, index, Cutter(Archive([workload.data]), config))
    print("| | Here | Paper |\n|---|---|---|")
    _count_events(workload, config, truth, options.threads)
    _compare_windows(pairs, config, library, folder)
    _autocorrelate(pairs, config, index, truth, folder)
    print(f"The figures are in {folder}.")


def _prepared(folder: Path, threads: int) -> Workload:
    config, encoder = folder / "config.yaml", folder / "paper.onnx"
    if not config.exists():
        shutil.rmtree(folder, ignore_errors=True)
        sizes = "--templates", TEMPLATES, "--hops", HOPS, "--seed", SEED
        wavehash("simulate", "--setting", "paper", *sizes, "--out", folder)
    if not encoder.exists():
        inputs = "--catalog", folder / "catalog.csv", "--data", folder / "past.mseed", "--threads", threads
        wavehash("train", config, *inputs, "--recipe", "paper", "--steps", STEPS, "--out", encoder)
    workload = built(folder, "paper", "--model", encoder, "--threads", threads)
    if not (index := folder / "present.index").exists():
        library = calibrated(load_library(workload.library), load_config(config), Archive([workload.data]))
        with write_whole(workload.library) as file:
            save_library(library, file)
        wavehash("index", config, "--data", workload.data, "--model", encoder, "--threads", threads, "--out", index)
    return workload


def _replayed(workload: Workload, mode: str, threads: int) -> list[Detection]:
    if not (path := workload.library.with_name(f"{mode}.jsonl")).exists():
        wavehash("replay", *workload.arguments(threads, "--mode", mode), "--out", path)
    return list(read_jsonl(path))


def _found_exhaustively(workload: Workload, config: Config, events: list[Event]) -> list[Detection]:
    """Return the further detections of the exhaustive mode around these events. The whole record would take hours."""
    config, reach_ns = override(config, {"search.mode": "exhaustive"}), to_ns(config.detection.min_separation)
    library, archive = load_library(workload.library), Archive([workload.data])
    search, known = Search(config, library), times(_replayed(workload, "cascade", 1))
    shards = (Shard.of(config, library, archive, one.time_ns - reach_ns, one.time_ns + reach_ns) for one in events)
    found = {one.time_ns: one for shard in shards for one in Replay(search, shard).run()}
    return [one for time_ns, one in found.items() if time_ns not in known]


def _count_events(workload: Workload, config: Config, truth: list[Event], threads: int) -> None:
    """Print how many events each mode finds and relocates, as in the paper's section 4.

    The record holds no catalogued event, so the paper's counts are given without the catalogued events.
    """
    relocator, reach_ns = Relocator(workload.data.parent, config), to_ns(config.detection.min_separation)
    true_km = relocator.plane.km([event.place for event in truth if event.place])

    def count(name: str, found: list[Detection], theirs: tuple[str, str]) -> list[Detection]:
        km, true = relocator(found), pair_up(times(found), [event.time_ns for event in truth], reach_ns)
        located = np.flatnonzero(np.isfinite(km[:, 0])).tolist()
        errors = [np.linalg.norm(km[n] - true_km[true[n]]) * 1e6 for n in located if n in true]
        _row(f"{name}: new events", f"{len(found)}, {len(found) - len(true)} of them false", theirs[0])
        false, error = len(located) - len(errors), f"median error {np.median(errors):.2f} mm"
        _row(f"{name}: relocated", f"{len(located)}, {false} of them false; {error}", theirs[1])
        return [found[n] for n in located]

    _row("Events in the record", f"{len(truth)} in {HOPS:,} windows", f"unknown, in {_PAPERS_WINDOWS:,}")
    cascade = _replayed(workload, "cascade", threads)
    paired = set(pair_up(times(cascade), [event.time_ns for event in truth], reach_ns).values())
    missed = [event for number, event in enumerate(truth) if number not in paired]
    further = _found_exhaustively(workload, override(config, {"threads": threads}), missed)
    _row("Events that the cascade misses", f"{len(missed)}, of which the exhaustive mode finds {len(further)}", "")
    matched = sorted([*cascade, *further], key=lambda found: found.time_ns)
    wanted = count("Matched filter", matched, ("not given", "some 57,650"))
    found = count("Mode paper", _replayed(workload, "paper", threads), ("23,462", "some 19,640"))
    _row("Mode paper against the matched filter, relocated", f"{len(found) / len(wanted):.2f}", "0.34")
    shared = len(pair_up(times(found), times(wanted), reach_ns))
    _row("The same, of the very same events", f"{shared / len(wanted):.2f}", "not given")
    _row("Relocated events in 100,000 windows", f"{len(wanted) / HOPS * 1e5:.0f}", "181")


def _compare_windows(pairs: Pairs, config: Config, library: Library, folder: Path) -> None:
    """Print and draw how Hamming distances relate to correlations, as in the paper's sections 3.2 and 4."""
    single, averaged = pairs.of_templates(slice(6, 7)), pairs.of_templates(slice(None))
    paper_figures.figure_6(single, averaged, folder)
    _row("Templates on channel 7: distance against Cc", f"r = {single.correlation():.3f}", "r = -0.112")
    _row("Templates on channel 7: the largest distance", f"{single.distance.max():.0f}", "about 50")
    stored, scan, (joint, best) = library.calibration, pairs.scan(), pairs.against_ncc()
    limit = stored.mean - config.search.paper_deviations * stored.deviation
    paper_figures.figure_9(scan.counts, pairs.channels, limit, joint, folder)
    mean, deviation = paper_figures.moments(scan.counts, np.arange(len(scan.counts)) / pairs.channels)
    _row("Mu and sigma of all pairs", f"{mean:.2f}, {deviation:.2f}", "29.18, 1.95")
    _row("The same, as the library stores them", f"{stored.mean:.2f}, {stored.deviation:.2f}", "")
    _row(f"Windows with an NCC over 0.2, of {len(best)} sampled", f"{np.mean(best > 0.2):.2%}", "2.15%")
    candidates = np.flatnonzero(scan.distance < limit)
    mads = pairs.lag_mads(candidates, scan.template[candidates])
    paper_figures.figure_10(scan.distance[candidates], mads, len(scan.distance), folder)
    _row("Windows under mu - 6 sigma", f"{len(candidates) / len(scan.distance):.2%}", "1.21%")
    _row("Those of them that pass the lag test", f"{np.mean(mads < _MOST_MAD_SECONDS):.0%}", "11%")


def _autocorrelate(pairs: Pairs, config: Config, index: Index, truth: list[Event], folder: Path) -> None:
    """Print and draw how near each data window is to the most similar other window, as in the paper's section 5."""
    others, distances = pairs.nearest_windows()
    paper_figures.figure_14(distances, pairs.channels, folder)
    origins = np.array([Grid(config.sampling_rate).index(event.time_ns) for event in truth])
    starts = index.hops(np.arange(len(others))) * config.hop_samples
    first, stop = (np.searchsorted(origins, starts + shift) for shift in (-2 * WINDOW_SAMPLES, WINDOW_SAMPLES))
    both = (stop > first) & (stop > first)[others]
    _row("A window's mean distance from its nearest", f"{distances.mean():.1f}", "20.7")
    nearest = both[np.argsort(distances, kind="stable")[:100]]
    _row("The 100 nearest: both windows hold an event or its coda", f"{nearest.sum()}", "not given")


def _row(name: str, ours: str, theirs: str) -> None:
    print(f"| {name} | {ours} | {theirs} |", flush=True)
