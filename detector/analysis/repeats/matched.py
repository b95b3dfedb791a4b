"""This module looks up detections' templates in a library, and cuts the detections' waveforms from an archive."""

import logging
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np

from detector.catalog.event import Event
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, I64
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import Grid
from detector.core.io.errors import InputError, some
from detector.hashing.encoder import Encoder
from detector.templates.assemble import NoTemplate, Template, assemble
from detector.templates.cutter import Cutter
from detector.templates.library import Library
from detector.templates.windows import Windows
from detector.waveforms.files.archive import Archive

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Matched:
    """This class holds the detections whose templates are in the library, each with the index of its template."""

    library: Library
    detections: list[Detection]
    templates: I64
    shifts: I64  # Each detection lies this many samples after its template's event.

    @classmethod
    def of(cls, detections: Iterable[Detection], library: Library) -> "Matched":
        """Look up each detection's template, and leave out with a warning the detections whose template is missing.

        Raise InputError if the library has none of the templates, or has other events under their ids.
        """
        numbers, grid = {name: n for n, name in enumerate(library.ids)}, Grid(library.conditioning.sampling_rate)
        every = list(detections)
        known = [found for found in every if found.template in numbers]
        if unknown := sorted({found.template for found in every} - numbers.keys()):
            if not known:
                raise InputError(f"{library.name}: has none of the detections' templates ({some(unknown)})")
            log.warning("%s: lacks the detections' templates %s", library.name, some(unknown))
        templates = np.array([numbers[found.template] for found in known], np.int64)
        both = list(zip(known, library.event_ns[templates].tolist(), strict=True))
        if others := sorted({found.template for found, at_ns in both if found.template_time_ns not in (None, at_ns)}):
            raise InputError(f"{library.name}: not the detections' library: it has other events as {some(others)}")
        shifts = [grid.index(found.time_ns - at_ns) for found, at_ns in both]
        return cls(library, known, templates, np.array(shifts, np.int64))

    def as_library(self, config: Config, archive: Archive) -> Library:
        """Return a library of the detections, each cut with the windows of the template that found it."""
        library, made = self.library, {}
        for row, cut in self.cuts(config, archive, 0, config.template_samples):
            found, template = self.detections[row], int(self.templates[row])
            traces = library.traces(template)
            starts = library.start[template] + self.shifts[row] + library.offset[traces]
            arrivals = library.arrival[traces], library.picked[traces]
            windows = Windows(library.channel[traces], library.phase[traces], starts, *arrivals)
            try:
                made[row] = Template.of(Event(found.id, found.time_ns), windows, cut, config.detection.min_channels)
            except NoTemplate as reason:
                log.warning("%s: left out %s: %s", archive.name, found.id, reason)
        if not made:
            raise InputError(f"{archive.name}: covers none of the {len(self.detections)} detections")
        silence = np.zeros((1, len(library.channels), WINDOW_SAMPLES), np.float32)
        encoder = Encoder(library.encoder, f"{library.name}: its encoder", config.device)
        return assemble(
            "the detections", config, [made[row] for row in sorted(made)], library.channels, [silence], encoder
        )

    def cuts(self, config: Config, archive: Archive, lead: int, length: int) -> Iterator[tuple[int, F32]]:
        """Yield each detection's index and its conditioned waveforms, with one row for each window of its template.

        A row starts `lead` samples before the window and has `length` samples, which are NaN where there is no data.
        """
        library, cutter = self.library, Cutter(archive, config)
        if not set(library.channels) & set(cutter.channels):
            cause = f"has {some(cutter.channels)}, and none of the library's channels: {some(library.channels)}"
            raise InputError(f"{archive.name}: {cause}")
        grid = Grid(config.sampling_rate)
        starts_ns = [grid.time_ns(at) for at in (library.start[self.templates] + self.shifts).tolist()]
        archive.check_holds(starts_ns, grid.time_ns(config.template_samples + int(library.offset.max())), "detections")
        return cutter.cut_like(library, self.templates, self.shifts, lead, length)
