"""This benchmark measures the memory and the load of a daemon with 100,000 regional templates, fed in real time."""

import os
import shutil
import tempfile
import time
from argparse import Namespace
from dataclasses import replace
from itertools import takewhile
from pathlib import Path

import numpy as np

from benchmarks.workloads import LARGE_TEMPLATES, large_regional
from detector.core.config.file import load_config
from detector.core.datatypes.timebase import NS
from detector.daemon.demo_process import start
from detector.search.detector import Detector
from detector.templates.storage import load_library
from detector.waveforms.files.archive import Archive, packets
from detector.waveforms.playback.zeromq import paced

_WARM_UP_SECONDS, _TIMED_SECONDS, _ALL_SECONDS = 40, 60, 1500


def _cpu_seconds(pid: int) -> float:
    fields = Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()
    return (int(fields[11]) + int(fields[12])) / os.sysconf("SC_CLK_TCK")


def run(options: Namespace) -> None:
    workload = large_regional(options.work)
    path = workload.library
    archive = Archive([workload.data])
    stream = list(
        takewhile(lambda packet: packet.start_ns < archive.start_ns + _ALL_SECONDS * NS, packets(archive.pieces, 1.0))
    )
    bounds = archive.start_ns + NS * np.array([_WARM_UP_SECONDS, _WARM_UP_SECONDS + _TIMED_SECONDS])
    first, stop = np.searchsorted([packet.start_ns for packet in stream], bounds)
    with tempfile.TemporaryDirectory() as name:
        shutil.copy(workload.config, Path(name) / "config.yaml")
        (Path(name) / "templates.whlib").symlink_to(path.resolve())
        began = time.monotonic()
        with start(Path(name)) as trial:
            print(f"{LARGE_TEMPLATES} templates: ready after {time.monotonic() - began:.1f} s")
            for packet in stream[:first]:
                trial.feed.send(packet)
            time.sleep(10)
            used, began = _cpu_seconds(trial.daemon.pid), time.monotonic()
            for packet in paced(stream[first:stop], 1):
                trial.feed.send(packet)
            time.sleep(1)
            load = (_cpu_seconds(trial.daemon.pid) - used) / (time.monotonic() - began)
            for packet in paced(stream[stop:], 12):
                trial.feed.send(packet)
            live = list(trial.heard(10))
            status = dict(line.split(":") for line in Path(f"/proc/{trial.daemon.pid}/status").read_text().splitlines())
            live += trial.stop()
    peak, resident = (int(status[key].split()[0]) * 1024 / 1e9 for key in ("VmHWM", "VmRSS"))
    print(f"packets of 1 s in real time take {load:.1%} of a core; {resident:.2f} GB resident, at most {peak:.2f} GB")
    replayed = list(Detector(load_config(workload.config), load_library(path)).run(stream))
    same = [replace(found, sequence=None) for found in live] == replayed
    print(
        f"its {len(live)} detections in {_ALL_SECONDS} s {'equal' if same else 'DIFFER FROM'} replay's {len(replayed)}"
    )
