"""This benchmark scores searches of the real recordings with the configurations that `wavehash init` writes."""

import csv
import tempfile
from argparse import Namespace
from pathlib import Path

from benchmarks.process import wavehash
from benchmarks.reference import MARGIN
from benchmarks.workloads import catalog_file
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.search_quality.recall import pair_up, times
from detector.catalog.events import read_catalog
from detector.core.config.file import load_config
from detector.core.datatypes.detection import SELF_MATCH
from detector.core.datatypes.place import KEYS
from detector.core.datatypes.timebase import format_time, parse_time, to_ns

_INPUTS = {
    "ridgecrest": ["picks", "origins and stations", "origins"],
    "mesetas": ["picks and stations", "origins and stations"],
    "st-helens": ["trigger times"],
    "sanetsch": ["trigger times"],
    "rutford": ["trigger times"],
}


def run(options: Namespace) -> None:
    for name, ways in _INPUTS.items():
        for given in ways:
            with tempfile.TemporaryDirectory() as folder:
                case = options.data / name
                recall, precision = _scores(case, _replayed(case, given, Path(folder)))
            print(f"{name}, from {given}: recall {recall:.2f}, precision {precision:.2f}", flush=True)


def _replayed(case: Path, given: str, folder: Path) -> Path:
    config, library, out = folder / "site.yaml", folder / "site.whlib", folder / "found.jsonl"
    catalog, data = catalog_file(case), ("--data", case / "waveforms")
    inputs = ["--catalog", _origins(catalog, folder) if "origins" in given else catalog, *data]
    inputs += ["--stations", next(case.glob("stations.*"))] if "stations" in given else []
    wavehash("init", *inputs, "--out", config)
    wavehash("templates", "build", config, *inputs, "--out", library)
    wavehash("replay", config, "--templates", library, *data, "--out", out)
    return out


def _origins(catalog: Path, folder: Path) -> Path:
    """Write a copy of the catalogue without picks into `folder`, and return the copy's path."""
    with (path := folder / "origins.csv").open("w", newline="") as file:
        writer = csv.DictWriter(file, ["id", "time", *KEYS["geographic"]])
        writer.writeheader()
        for event in read_catalog(catalog):
            place = event.place.to_dict() if event.place else {}
            writer.writerow({"id": event.id, "time": format_time(event.time_ns), **place})
    return path


def _scores(case: Path, detections: Path) -> tuple[float, float]:
    """Return the recall of the reference's new events that are well above the threshold, and the precision."""
    rules, found = load_config(case / "config.yaml").detection, times(list(read_jsonl(detections)))
    with (case / "reference.csv").open() as file:
        rows = list(csv.DictReader(file))
    pairs = pair_up([parse_time(row["time"]) for row in rows], found, to_ns(rules.min_separation))
    new = [place for place, row in enumerate(rows) if (rules.threshold or 0) + MARGIN <= float(row["ncc"]) < SELF_MATCH]
    return sum(place in pairs for place in new) / len(new), len(pairs) / len(found)
