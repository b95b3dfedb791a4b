"""This benchmark runs the search mode `paper` on the real recordings, at six sigma and at looser limits.

An encoder is trained on each recording with the paper's recipe.
"""

from argparse import Namespace

from benchmarks.process import wavehash
from benchmarks.workloads import catalog_file, recorded
from detector.catalog.events import read_catalog
from detector.core.config.file import load_config, override
from detector.hashing.encoder import Encoder
from detector.search.replay.replay import Replay
from detector.templates.build import build_library
from detector.waveforms.files.archive import Archive

CASES = ["st-helens", "sanetsch", "rutford", "ridgecrest"]
STEPS = 600
DEVIATIONS = (6, 4, 3, 2, 0)


def run(options: Namespace) -> None:
    print("The share of the exhaustive filter's new events, and in brackets the detections that it does not have.")
    print("| Recording | New events | Mu, sigma |", *(f"{deviations} sigma |" for deviations in DEVIATIONS))
    options.work.mkdir(parents=True, exist_ok=True)
    for case in CASES:
        workload, catalog = recorded(options.data / case, options.work), catalog_file(options.data / case)
        if not (model := options.work / f"{case}, paper, {STEPS} steps.onnx").exists():
            inputs = "--catalog", catalog, "--data", workload.data, "--threads", options.threads
            wavehash("train", workload.config, *inputs, "--recipe", "paper", "--steps", STEPS, "--out", model)
        keys = {"search.mode": "paper", "search.paper_deviations": min(DEVIATIONS), "threads": options.threads}
        config, reference = override(load_config(workload.config), keys), workload.reference()
        archive = Archive([workload.data], config)
        # The templates come from the searched record, so mu and sigma are that record's already.
        library = build_library(config, read_catalog(catalog), case, archive, Encoder.from_file(model))
        found, usual = list(Replay.of(config, library, archive).run()), library.calibration
        cells = []
        for deviations in DEVIATIONS:  # The nearest candidate wins, so a stricter limit only takes detections away.
            limit = usual.mean - deviations * usual.deviation
            recall, extra = reference.compare([one for one in found if one.hamming / one.channels < limit])
            cells.append(f"{recall:.2f} ({extra}) |")
        print(f"| {case} | {len(reference.new)} | {usual.mean:.1f}, {usual.deviation:.2f} |", *cells, flush=True)
