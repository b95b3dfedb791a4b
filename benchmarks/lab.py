"""This benchmark detects real acoustic emissions at 10 MHz.

Half of the events are templates, and the others are buried in noise at falling levels.
"""

import tempfile
from argparse import Namespace
from pathlib import Path

import numpy as np
import scipy.signal

from detector import Config, Detection, Detector, Packet
from detector.analysis.search_quality.recall import pair_up, times
from detector.catalog.event import Event
from detector.core.config.file import override
from detector.core.datatypes.arrays import F64
from detector.hashing.encoder import Encoder
from detector.templates.build import build_library
from detector.templates.library import Library
from detector.waveforms.files import mseed
from detector.waveforms.files.archive import Archive

RATE, SAMPLE_NS, START_NS = 1e7, 100, 1_685_318_400 * 10**9
SENSORS = ["OL07", "OL08", "OL22", "OL23"]
ONSET, SLOT_SAMPLES, COPIES = 1200, 8000, 4
# A level is an event's RMS in the band and the template's window, over the noise's RMS.
LEVELS = [2, 1, 0.7, 0.5, 0.35]
CONFIG = Config.model_validate(
    {
        "sampling_rate": RATE,
        "band": [1e5, 1e6],
        "template": {"before": 1e-5, "length": 1.024e-4},
        "detection": {"threshold": 0.3, "min_separation": 3e-4, "min_channels": 4},
    }
)
SEARCHES: dict[str, dict[str, object]] = {"cascade": {}, "shortlist 2": {"search.shortlist": 2}}


def packets(traces: F64) -> list[Packet]:
    whole = [Packet(f"LB.{name}..Z", START_NS, RATE, trace) for name, trace in zip(SENSORS, traces, strict=True)]
    return [packet.part(at, at + 2**15) for at in range(0, traces.shape[1], 2**15) for packet in whole]


def laid_out(events: F64, firsts: list[int]) -> F64:
    """Return a record, one row a sensor, that is zero except for the events, which begin at the samples `firsts`."""
    traces = np.zeros((len(SENSORS), firsts[-1] + SLOT_SAMPLES))
    for event, first in zip(events, firsts, strict=True):
        traces[:, first : first + event.shape[1]] = event
    return traces


def detect(library: Library, traces: F64, keys: dict[str, object]) -> list[Detection]:
    detector = Detector(override(CONFIG, keys), library)
    return detector.push(*packets(traces)) + detector.flush()


def run(options: Namespace) -> None:
    recorded = np.load(options.data / "lab-ae/gouge_events.npz")
    events = recorded["data"][:, [recorded["station"].tolist().index(name) for name in SENSORS]].astype(np.float64)
    events = scipy.signal.detrend(events) * scipy.signal.windows.tukey(events.shape[2], 0.3)
    band = scipy.signal.butter(4, CONFIG.band, "bandpass", fs=RATE, output="sos")
    events /= scipy.signal.sosfilt(band, events)[..., ONSET - 100 : ONSET + 924].std(axis=(1, 2), keepdims=True)

    known = [SLOT_SAMPLES * (n + 1) for n in range(len(events[::2]))]
    catalog = [Event(f"ae{n}", START_NS + (first + ONSET) * SAMPLE_NS) for n, first in enumerate(known)]
    with tempfile.TemporaryDirectory() as folder:
        mseed.write(Path(folder) / "past", packets(laid_out(events[::2], known)))
        library = build_library(CONFIG, catalog, "the first half", Archive([Path(folder)]), Encoder.from_file())

    rng, buried = np.random.default_rng(0), np.tile(events[1::2], (COPIES, 1, 1))
    firsts = [SLOT_SAMPLES * (n + 1) + int(rng.integers(1024)) for n in range(len(buried))]
    signal = laid_out(buried, firsts)
    onsets = [START_NS + (first + ONSET) * SAMPLE_NS for first in firsts]
    print(f"{len(catalog)} templates, {len(buried)} buried events at each level")
    print("| Level | Exhaustive | Within a sample of the noise-free time |", *(f"{name} |" for name in SEARCHES))
    for level in LEVELS:
        noise = rng.standard_normal(signal.shape)
        traces = level * signal + noise / scipy.signal.sosfilt(band, noise).std()
        reference = detect(library, traces, {"search.mode": "exhaustive"})
        right = 0
        for event, place in pair_up(onsets, times(reference), 1000 * SAMPLE_NS).items():
            found = reference[place]
            template = library.waveform[library.traces(library.ids.index(found.template))]
            windows = np.lib.stride_tricks.sliding_window_view(scipy.signal.sosfilt(band, buried[event]), 1024, axis=1)
            near = windows[:, ONSET - 400 : ONSET + 200]
            best = (np.einsum("cpn,cn->cp", near, template) / np.linalg.norm(near, axis=2)).sum(axis=0).argmax()
            right += abs(found.time_ns - onsets[event] - (int(best) - 300) * SAMPLE_NS) <= SAMPLE_NS
        # An id holds the time to the nanosecond, and the template.
        ids = {found.id for found in reference}
        kept = [len(ids & {found.id for found in detect(library, traces, keys)}) for keys in SEARCHES.values()]
        print(f"| {level} | {len(reference)} | {right} |", *(f"{count} |" for count in kept))
