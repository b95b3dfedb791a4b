"""This module prepares the data on which speed is measured. Whatever is slow to make is made once, and kept."""

import shutil
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from benchmarks.process import wavehash
from benchmarks.reference import exhaustive_matches, reference_of
from detector.analysis.search_quality.recall import Reference
from detector.catalog.event import Event
from detector.core.config.file import load_config
from detector.core.config.schema import Config
from detector.core.io.files import write_whole
from detector.hashing.encoder import Encoder
from detector.search.candidates import TimedMatches
from detector.templates.assemble import Template, assemble
from detector.templates.build import background_of
from detector.templates.cutter import Cutter
from detector.templates.edit import joined, only_traces
from detector.templates.storage import load_library, save_library
from detector.templates.windows import Windows
from detector.waveforms.files.archive import Archive

TEMPLATES, HOPS, EVENT_RATE, SEED = 6057, 20_000, 0.03, 1
REGIONAL_HOPS, REGIONAL_EVENT_RATE, LARGE_TEMPLATES = 2000, 0.1, 100_000


@dataclass(frozen=True)
class Workload:
    """A workload names the configuration, the library and the data of one search."""

    config: Path
    library: Path
    data: Path

    def arguments(self, threads: int, *more: object) -> list[object]:
        """Return the arguments with which `wavehash replay` searches this workload."""
        return [self.config, "--templates", self.library, "--data", self.data, "--threads", threads, *more]

    def exhaustive(self, config: Config) -> TimedMatches:
        """Return the matches that the exhaustive mode finds in all of the data, at the thresholds of `config`."""
        gaps = self.data.is_dir()  # A simulation is one file, and has no gaps.
        return exhaustive_matches(config, load_library(self.library), self.data, self.library, gaps=gaps)

    def reference(self) -> Reference:
        config = load_config(self.config)
        return reference_of(self.exhaustive(config), config, load_library(self.library))


def simulated(work: Path, setting: str = "rig", templates: int = TEMPLATES, hops: int = HOPS) -> Path:
    """Return the folder of a simulation, and run the simulation if the folder is incomplete.

    The catalogue does not depend on the record's length, nor the record on the number of templates.
    """
    folder = work / f"{setting}-{templates}-{hops}"
    if not (folder / "config.yaml").exists():
        shutil.rmtree(folder, ignore_errors=True)
        sizes = (
            "--templates",
            templates,
            "--hops",
            hops,
            "--event-rate",
            REGIONAL_EVENT_RATE if setting == "regional" else EVENT_RATE,
        )
        wavehash("simulate", "--setting", setting, *sizes, "--seed", SEED, "--out", folder)
    return folder


def built(folder: Path, name: str = "shipped", *flags: object) -> Workload:
    """Return the workload of a simulation's folder, and build the library `name` if it is missing."""
    workload = Workload(folder / "config.yaml", folder / f"{name}.whlib", folder / "present.mseed")
    if not workload.library.exists():
        inputs = "--catalog", folder / "catalog.csv", "--data", folder / "past.mseed", workload.data
        picks = folder / "picks.csv"
        more = *(("--catalog", picks) if picks.exists() else ("--stations", folder / "stations.csv")), *flags
        wavehash("templates", "build", workload.config, *inputs, *more, "--out", workload.library)
    return workload


def regional(work: Path) -> Workload:
    return built(simulated(work, "regional", hops=REGIONAL_HOPS))


def large_regional(work: Path) -> Workload:
    """Return the regional workload, padded to 100,000 templates with time-reversed copies of its templates."""
    workload = regional(work)
    if not (path := workload.library.with_name(f"padded-{LARGE_TEMPLATES}.whlib")).exists():
        real = load_library(workload.library)
        padding, count = replace(real, waveform=real.waveform.reversed()), LARGE_TEMPLATES - len(real.ids)
        while len(padding.ids) < count:
            padding = joined(padding, padding)
        padding = replace(padding, ids=[f"reversed{number}" for number in range(len(padding.ids))])
        with write_whole(path) as file:
            save_library(joined(real, only_traces(padding, padding.template_of_trace < count)), file)
    return replace(workload, library=path)


def catalog_file(case: Path) -> Path:
    return next(case.glob("catalog.*"))


def recorded(case: Path, work: Path) -> Workload:
    """Return the workload of a real recording, and build the library with the shipped encoder if it is missing."""
    workload = Workload(case / "config.yaml", work / f"{case.name}.whlib", case / "waveforms")
    if not workload.library.exists():
        inputs = "--catalog", catalog_file(case), "--data", workload.data
        wavehash("templates", "build", workload.config, *inputs, "--out", workload.library)
    return workload


def padded(workload: Workload) -> Workload:
    """Return the workload with time-reversed templates appended, up to 6057 templates in all.

    Each further copy of a template is rolled further in time and across the channels, so all copies differ.
    """
    real, path = load_library(workload.library), workload.library.with_name(f"padded-{workload.library.name}")
    if not path.exists():
        config = load_config(workload.config)
        cutter = Cutter(Archive([workload.data], config), config)
        channels, templates = np.array([cutter.channels.index(name) for name in real.channels]), []
        for number in range(TEMPLATES - len(real.ids)):
            turn, owner = divmod(number, len(real.ids))
            own, event = real.traces(owner), Event(f"reversed{number}", int(real.event_ns[owner]))
            places = channels[real.channel[own]], real.phase[own], real.start[owner] + real.offset[own]
            samples = np.roll(real.waveform[own][:, ::-1], (turn, 37 * turn), axis=(0, 1))
            templates.append(Template.of(event, Windows(*places, real.arrival[own], real.picked[own]), samples, 1))
        encoder = Encoder(real.encoder, real.name)
        padding = assemble("the padding", config, templates, cutter.channels, background_of(cutter), encoder)
        with write_whole(path) as file:
            save_library(joined(real, padding), file)
    return replace(workload, library=path)
