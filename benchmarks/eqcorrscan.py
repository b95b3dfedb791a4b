"""This benchmark runs EQcorrscan on `ridgecrest`, and counts how many of the new events wavehash finds too."""

import json
import subprocess
import tempfile
from argparse import Namespace
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.process import wavehash
from detector.analysis.export.detection_files import read_jsonl
from detector.analysis.search_quality.recall import pair_up, times
from detector.core.datatypes.arrays import F64
from detector.core.datatypes.detection import SELF_MATCH, Detection
from detector.core.datatypes.timebase import NS, format_time
from detector.templates.library import Library
from detector.templates.storage import load_library

_SAME_WAVES_NS = 3 * NS // 2  # Templates differ in their first station, and in how far ahead they start.


def run(options: Namespace) -> None:
    if not options.peer.exists():
        raise SystemExit(f"{options.peer}: no such Python; `make peer` sets one up")
    case = options.data / "ridgecrest"
    data, catalog = ("--data", case / "waveforms"), ("--catalog", case / "catalog.xml")
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        subprocess.run([options.peer, "-P", Path(__file__).with_name("eqcorrscan_user.py"), case, folder], check=True)
        theirs = json.loads((folder / "events.json").read_text())
        print(f"EQcorrscan: {len(theirs)} detections, {sum(e['ncc'] < SELF_MATCH for e in theirs)} of them new events")
        wavehash("init", *catalog, *data, "--out", folder / "build.yaml")
        ways = {
            "build": ("build", *catalog, *data),
            "Tribe": ("import", "--tribe", folder / "tribe.tgz"),
            "Tribe with --data": ("import", "--tribe", folder / "tribe.tgz", *data),
            "Party": ("import", "--tribe", folder / "party.tgz"),
            "Party with --data": ("import", "--tribe", folder / "party.tgz", *data),
        }
        for way, (action, *inputs) in ways.items():
            config, library, out = (folder / f"{way}.{ending}" for ending in ("yaml", "whlib", "jsonl"))
            wavehash("templates", action, config, *inputs, "--out", library)
            wavehash("replay", config, "--templates", library, *data, "--out", out, "--threads", options.threads)
            _report(way, theirs, list(read_jsonl(out)), library)
        real = _mads(folder / "Tribe with --data.whlib")
        for way in ("Tribe", "Party"):
            ratios = [mad / real[name] for name, mad in _mads(folder / f"{way}.whlib").items()]
            least, usual, most = np.quantile(ratios, [0, 0.5, 1])
            print(f"{way}: its MADs are {least:.2f} to {most:.2f} times those on the data; the median is {usual:.2f}")


def _mads(path: Path) -> dict[str, float]:
    library = load_library(path)
    return dict(zip(library.ids, library.noise_mad.tolist(), strict=True))


def _windows_ns(library: Library, template: str, start_ns: int) -> F64:
    """Return the start time of a detection's window for each channel and phase of the library, or NaN for no window."""
    traces, starts = library.traces(library.ids.index(template)), np.full(len(library.slots.channel), np.nan)
    starts[library.slots.of_trace[traces]] = start_ns + library.offset[traces] * NS / library.conditioning.sampling_rate
    return starts


def _report(way: str, theirs: Sequence[dict[str, Any]], ours: Sequence[Detection], path: Path) -> None:
    """Print how wavehash's detections compare with EQcorrscan's events.

    An event is found if wavehash's earliest window lies where EQcorrscan's does. An event is found *twice* if a second
    detection has a window of the same channel and phase on the same waves, whatever the second detection's origin time.
    """
    library, mads = load_library(path), _mads(path)
    delays = dict(zip(library.ids, library.delay_ns.tolist(), strict=True))
    ours = sorted(ours, key=lambda found: found.time_ns + delays[found.template])
    starts = [time_ns + delays[found.template] for time_ns, found in zip(times(ours), ours, strict=True)]
    pairs = pair_up([event["start_ns"] for event in theirs], starts, _SAME_WAVES_NS)
    new = [place for place, event in enumerate(theirs) if event["ncc"] < SELF_MATCH]
    missed = [theirs[place] for place in new if place not in pairs]
    extra = [place for place in range(len(ours)) if place not in pairs.values()]
    windows = [_windows_ns(library, found.template, start) for found, start in zip(ours, starts, strict=True)]
    twice = [n for n in extra if any((abs(windows[n] - windows[m]) <= _SAME_WAVES_NS).any() for m in pairs.values())]
    hits = len(new) - len(missed)
    print(
        f"{way}: {hits} of {len(new)} new events ({hits / len(new):.3f}), {len(twice)} twice;"
        f" {len(pairs) - hits} of {len(theirs) - len(new)} templates; {len(extra)} beyond EQcorrscan's"
    )
    for event in missed:
        nearest = min(abs(start - event["start_ns"]) for start in starts) / NS
        figures = f"ncc {event['ncc']:.3f}, {event['mads']:.1f} MADs; our nearest is {nearest:.1f} s away"
        print(f"    missed {format_time(event['start_ns'])[11:21]}: {figures}")
    for place in extra:
        found, kind = ours[place], "twice " if place in twice else "beyond"
        figures = f"ncc {found.ncc:.3f}, {found.ncc / mads[found.template]:.1f} MADs"
        figures += f"; their nearest is {min(abs(starts[place] - e['start_ns']) for e in theirs) / NS:.1f} s away"
        print(f"    {kind} {format_time(starts[place])[11:21]}: {figures}")
