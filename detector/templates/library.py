"""A template library in memory."""

import math
from dataclasses import dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from detector.catalog.event import PHASES
from detector.core.config.channels import station_numbers
from detector.core.config.schema import Config, DetectionConfig
from detector.core.datatypes.arrays import F32, F64, I8, I64, U64, Bool
from detector.core.datatypes.place import Frame, Place
from detector.core.datatypes.timebase import Grid
from detector.core.io.errors import InputError
from detector.templates.coding import Calibration
from detector.templates.samples import TemplateSamples
from detector.templates.windows import NO_PHASE


@dataclass(frozen=True)
class Conditioning:
    """The settings that a library's waveforms and codes depend on."""

    sampling_rate: float
    band: tuple[float, float]
    before: float
    length: float
    hop_samples: int
    phases: dict[str, str] | None = None

    @classmethod
    def of(cls, config: Config) -> "Conditioning":
        template = config.template
        phases = (
            {str(phase): letters for phase, letters in sorted(template.phases.items())} if template.phases else None
        )
        return cls(config.sampling_rate, config.band, template.before, template.length, config.hop_samples, phases)

    def config(self) -> Config:
        """For cutting data as the library's was cut. Its `detection` is of no use."""
        keys = {"sampling_rate": self.sampling_rate, "band": self.band, "hop_samples": self.hop_samples}
        template = {"before": self.before, "length": self.length, "phases": self.phases}
        detection = {"threshold": 1, "min_separation": 1, "min_channels": 1}
        return Config.model_validate(keys | {"template": template, "detection": detection})

    @property
    def counted(self) -> str:
        """What `detection.min_channels` counts."""
        return "windows" if self.phases else "channels"

    def by_key(self) -> dict[str, str]:
        """Each setting as the configuration would spell it."""
        keys = {name: f"template.{name}" for name in ("before", "length", "phases")}
        return {keys.get(field.name, field.name): _spell(getattr(self, field.name)) for field in fields(self)}


def _spell(value: float | tuple[float, float] | dict[str, str] | None) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{phase}: {letters}" for phase, letters in value.items()) + "}"
    if isinstance(value, tuple):
        return f"[{_spell(value[0])}, {_spell(value[1])}]"
    return "none" if value is None else f"{value:.12g}"


class Slots(NamedTuple):
    """A *slot* is a channel and a phase. A template has at most one trace in it, so slots pair up traces."""

    channel: I64  # [slot]
    of_trace: I64  # [trace]


@dataclass(frozen=True, eq=False)
class Library:
    """Templates, and the *traces* they consist of: one for each window that a template has."""

    name: str  # For messages.
    conditioning: Conditioning
    encoder: bytes
    channels: list[str]
    ids: list[str]
    magnitude_types: list[str | None]
    frame: Frame | None

    event_ns: I64  # [template]
    start: I64  # [template] grid index of the first sample of its earliest trace
    first_trace: I64  # [template + 1]
    place: F64  # [template, axis] in `frame`; NaN where it is unknown
    magnitude: F64  # [template] or NaN
    noise_mad: F64  # [template] the median of |ncc| with the background; NaN where it is unknown
    repeat_distances: (
        F64  # [template, 3] the ncc that it was planted at, the plants' mean distance and the safe limit; or NaN
    )

    channel: I64  # [trace] index into `channels`
    phase: I8  # [trace] the place in PHASES of the arrival that it was cut at, or NO_PHASE
    offset: I64  # [trace] moveout: samples after the template's start
    waveform: TemplateSamples
    scale: F32  # [trace] the norm that it had, in the data's units
    snr: F32  # [trace] its RMS over that of the noise before the event; NaN where it is unknown
    code: U64  # [trace, kind] head, tail and aligned
    arrival: F64  # [trace, phase] seconds from the event's time to P and to S; NaN where it is unknown
    picked: Bool  # [trace, phase] False for an arrival that the medium predicts

    background: U64  # [window, channel] codes of windows spread over the data
    background_live: Bool  # [window, channel]
    calibration: Calibration

    @property
    def template_of_trace(self) -> I64:
        return np.repeat(np.arange(len(self.ids)), np.diff(self.first_trace))

    @cached_property
    def delay_ns(self) -> I64:
        """How long after its event's time each template starts."""
        grid = Grid(self.conditioning.sampling_rate)
        return np.array([grid.time_ns(start) for start in self.start.tolist()], np.int64) - self.event_ns

    @cached_property
    def slots(self) -> Slots:
        keys, of_trace = np.unique(3 * self.channel + self.phase + 1, return_inverse=True)
        return Slots(keys // 3, of_trace)

    @cached_property
    def station(self) -> I64:
        """[channel] a number that the channels of one station share."""
        return np.array(station_numbers(self.channels), np.int64)

    def station_counts(self) -> I64:
        """[template] on how many stations it has a trace."""
        pairs = np.unique(self.template_of_trace * len(self.channels) + self.station[self.channel])
        return np.bincount(pairs // len(self.channels))

    def fewest_channels(self, detection: DetectionConfig) -> int:
        """That a match needs. `min_channels` counts windows, of which a channel may have two."""
        windows = np.cumsum(np.sort(np.bincount(self.slots.channel))[::-1])
        return max(int(np.searchsorted(windows, detection.min_channels)) + 1, detection.min_stations)

    def traces(self, template: int) -> slice:
        return slice(*self.first_trace[template : template + 2].tolist())

    def traces_of(self, templates: I64) -> tuple[I64, I64]:
        """All traces of these templates: the place of each one's template among them, and its own number."""
        firsts, sizes = self.first_trace[templates], self.first_trace[templates + 1] - self.first_trace[templates]
        places = np.repeat(np.arange(len(sizes)), sizes)
        return places, np.arange(len(places)) + (firsts - np.cumsum(sizes) + sizes)[places]

    def by_neighbourhood(self) -> I64:
        """The templates, in an order that brings those with the same channels together."""
        firsts = self.first_trace[:-1]
        return np.lexsort((np.add.reduceat(self.channel**2, firsts), np.minimum.reduceat(self.channel, firsts)))

    def window_of(self, trace: int) -> tuple[str, str | None]:
        """A trace's channel, and the phase that it was cut for."""
        return self.channels[self.channel[trace]], None if self.phase[trace] == NO_PHASE else PHASES[self.phase[trace]]

    def place_of(self, template: int) -> Place | None:
        first, second, down = self.place[template].tolist()
        if self.frame is None or math.isnan(first + second):
            return None
        return Place(self.frame, first, second, None if math.isnan(down) else down)

    def thresholds(self, detection: DetectionConfig) -> F64:
        """Each template's, with all of its channels live."""
        by_noise = detection.mad_multiple * self.noise_mad if detection.mad_multiple else np.zeros(len(self.ids))
        return np.maximum(by_noise, detection.threshold or 0.0)

    def check_conditioning(self, config: Config) -> None:
        made, wanted = self.conditioning.by_key(), Conditioning.of(config).by_key()
        differences = [f"{key} {made[key]} (the config has {wanted[key]})" for key in made if made[key] != wanted[key]]
        if differences:
            raise InputError(
                f"{self.name}: made with other conditioning: {', '.join(differences)}."
                " Use the library's values, or build it again."
            )

    def check_fits(self, config: Config) -> None:
        self.check_conditioning(config)
        if (most := int(np.diff(self.first_trace).max())) < config.detection.min_channels:
            raise InputError(
                f"{self.name}: no template has more than {most} {self.conditioning.counted},"
                f" so detection.min_channels of {config.detection.min_channels} can never be met"
            )
        if config.detection.min_stations > 1 and (most := self.station_counts().max()) < config.detection.min_stations:
            raise InputError(
                f"{self.name}: no template has more than {most} stations,"
                f" so detection.min_stations of {config.detection.min_stations} can never be met"
            )
        if config.detection.mad_multiple and (unknown := int(np.isnan(self.noise_mad).sum())):
            raise InputError(
                f"{self.name}: detection.mad_multiple needs each template's noise level, and {unknown} have none;"
                " build the library again, from data that holds continuous noise"
            )
