"""This benchmark measures the hash where it should save time: with up to 60,570 templates at a threshold of 0.7.

The simulated rig is searched with and without the hash, in a replay and hop by hop.
"""

import time
from argparse import Namespace
from dataclasses import replace
from itertools import groupby, takewhile

from benchmarks.process import replays
from benchmarks.workloads import TEMPLATES, Workload, built, simulated
from detector.core.config.file import load_config
from detector.core.datatypes.timebase import Grid
from detector.search.detector import Detector
from detector.templates.storage import load_library
from detector.waveforms.files.archive import Archive, packets

_SEARCH_STAGES = ("normalise", "encode", "hamming", "coarse", "exact")
_LIVE_HOPS = 400


def _at_threshold(workload: Workload, *, uses_hash: bool) -> Workload:
    path, text = workload.library.with_name(f"0.7-{uses_hash}.yaml"), workload.config.read_text()
    path.write_text(f"{text.replace('threshold: 0.25', 'threshold: 0.7')}search: {{hash: {uses_hash}}}\nthreads: 1\n")
    return replace(workload, config=path)


def _live_milliseconds(workloads: list[Workload]) -> list[float]:
    """Return each workload's mean CPU milliseconds a hop, for a `Detector` that is fed one hop at a time.

    The workloads take turns at each hop.
    """
    library, archive, config = (
        load_library(workloads[0].library),
        Archive([workloads[0].data]),
        load_config(workloads[0].config),
    )
    detectors, end_ns = [Detector(load_config(own.config), library) for own in workloads], archive.start_ns
    end_ns += Grid(config.sampling_rate).time_ns(_LIVE_HOPS * config.hop_samples)
    stream = takewhile(
        lambda packet: packet.start_ns < end_ns, packets(archive.pieces, config.hop_samples / config.sampling_rate)
    )
    seconds: list[list[float]] = [[] for _ in detectors]
    for hop in (list(same) for _, same in groupby(stream, lambda packet: packet.start_ns)):
        for detector, own in zip(detectors, seconds, strict=True):
            began = time.process_time()
            detector.push(*hop)
            own.append(time.process_time() - began)
    return [1000 * sum(own) / _LIVE_HOPS for own in seconds]


def run(options: Namespace) -> None:
    for count in (TEMPLATES, 10 * TEMPLATES):
        workload = built(simulated(options.work, templates=count))
        contenders = [_at_threshold(workload, uses_hash=uses_hash) for uses_hash in (True, False)]
        default, coherent = replays([own.arguments(1) for own in contenders], options.rounds)
        searches = [sum(result.summary["seconds"][stage] for stage in _SEARCH_STAGES) for result in (default, coherent)]
        same = [found.id for found in default.detections] == [found.id for found in coherent.detections]
        print(f"{count} templates: {default.summary['plan']['why']}\n    {default.describe()}")
        print(f"without it, {'the same' if same else 'OTHER'} {len(coherent.detections)} detections:")
        print(f"    {coherent.describe()}")
        with_hash, without = _live_milliseconds(contenders)
        print(
            f"the default is {searches[1] / searches[0]:.2f} x as fast in the search,"
            f" {coherent.cpu_seconds / default.cpu_seconds:.2f} x in the whole process,"
            f" and {without / with_hash:.2f} x hop by hop ({with_hash:.1f} ms against {without:.1f})"
        )
