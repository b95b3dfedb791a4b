"""This module defines the template library as it is held in memory."""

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
    """A conditioning holds the configuration's settings on which a library's waveforms and codes depend."""

    sampling_rate: float
    band: tuple[float, float]
    before: float
    length: float
    hop_samples: int
    phases: dict[str, str] | None = None

    @classmethod
    def of(cls, config: Config) -> "Conditioning":
        """Return the conditioning that a configuration asks for."""
        template = config.template
        phases = (
            {str(phase): letters for phase, letters in sorted(template.phases.items())} if template.phases else None
        )
        return cls(config.sampling_rate, config.band, template.before, template.length, config.hop_samples, phases)

    def config(self) -> Config:
        """Return a configuration that cuts data as the library's was cut. The `detection` section is a placeholder."""
        keys = {"sampling_rate": self.sampling_rate, "band": self.band, "hop_samples": self.hop_samples}
        template = {"before": self.before, "length": self.length, "phases": self.phases}
        detection = {"threshold": 1, "min_separation": 1, "min_channels": 1}
        return Config.model_validate(keys | {"template": template, "detection": detection})

    @property
    def counted(self) -> str:
        """Return the word for what `detection.min_channels` counts, "windows" or "channels", for messages."""
        return "windows" if self.phases else "channels"

    def by_key(self) -> dict[str, str]:
        """Return each setting's key and value as a configuration file would spell them."""
        keys = {name: f"template.{name}" for name in ("before", "length", "phases")}
        return {keys.get(field.name, field.name): _spell(getattr(self, field.name)) for field in fields(self)}


def _spell(value: float | tuple[float, float] | dict[str, str] | None) -> str:
    if isinstance(value, dict):
        return "{" + ", ".join(f"{phase}: {letters}" for phase, letters in value.items()) + "}"
    if isinstance(value, tuple):
        return f"[{_spell(value[0])}, {_spell(value[1])}]"
    return "none" if value is None else f"{value:.12g}"


class Slots(NamedTuple):
    """Slots numbers the pairs of a channel and a phase that occur in a library. Each such pair is a *slot*.

    A template has at most one trace in a slot, so slots tell which traces of two templates correspond.
    """

    channel: I64  # This is the channel of each slot.
    of_trace: I64  # This is the slot of each trace.


@dataclass(frozen=True, eq=False)
class Library:
    """A library holds templates as flat arrays. A template consists of *traces*, one for each of its windows.

    Some arrays have a row for each template, and others a row for each trace. The *background* is a set of data windows
    that are spread over the record from which the library was built.
    """

    name: str  # Messages call the library by this name.
    conditioning: Conditioning
    encoder: bytes  # This is the ONNX model that computed the codes.
    channels: list[str]
    ids: list[str]
    magnitude_types: list[str | None]
    frame: Frame | None

    event_ns: I64  # This is the time of each template's event.
    start: I64  # This is the grid index of the first sample of each template's earliest trace.
    first_trace: I64  # Template n has the traces from `first_trace[n]` up to `first_trace[n + 1]`.
    place: F64  # Each template's row holds three coordinates in `frame`, or NaN where they are unknown.
    magnitude: F64  # This is each template's magnitude, or NaN.
    noise_mad: F64  # This is each template's median of |ncc| with the background, or NaN if unknown.
    # Each template's row describes its synthetic repeats, which are the template added to noise: their ncc, their mean
    # Hamming distance from the template, and the distance beyond which the hash may prune. NaN means unknown.
    repeat_distances: F64

    channel: I64  # This is each trace's index into `channels`.
    phase: I8  # This is the index in PHASES of the arrival at which each trace was cut, or NO_PHASE.
    offset: I64  # This is each trace's moveout, in samples after the template's start.
    waveform: TemplateSamples
    scale: F32  # This is the norm that each trace had, in the data's units.
    snr: F32  # This is each trace's RMS over that of the noise before the event, or NaN if unknown.
    code: U64  # Each trace's row holds the head code, the tail code and the aligned code.
    arrival: F64  # Each trace's row holds the seconds from the event's time to P and to S, or NaN if unknown.
    picked: Bool  # Each trace's row says whether P and S are picks. A predicted arrival has False.

    background: U64  # These are the background's codes, by window and channel.
    background_live: Bool  # This says, by window and channel, where the background had data.
    calibration: Calibration

    @property
    def template_of_trace(self) -> I64:
        """Return the number of the template to which each trace belongs."""
        return np.repeat(np.arange(len(self.ids)), np.diff(self.first_trace))

    @cached_property
    def delay_ns(self) -> I64:
        """Return how long after its event's time each template starts."""
        grid = Grid(self.conditioning.sampling_rate)
        return np.array([grid.time_ns(start) for start in self.start.tolist()], np.int64) - self.event_ns

    @cached_property
    def slots(self) -> Slots:
        """Return the pairs of a channel and a phase that occur in the library, and the pair of each trace."""
        keys, of_trace = np.unique(3 * self.channel + self.phase + 1, return_inverse=True)
        return Slots(keys // 3, of_trace)

    @cached_property
    def station(self) -> I64:
        """Return a station number for each channel. The channels of one station share a number."""
        return np.array(station_numbers(self.channels), np.int64)

    def station_counts(self) -> I64:
        """Return, for each template, the number of stations on which the template has a trace."""
        pairs = np.unique(self.template_of_trace * len(self.channels) + self.station[self.channel])
        return np.bincount(pairs // len(self.channels))

    def fewest_channels(self, detection: DetectionConfig) -> int:
        """Return the fewest channels with data on which a match could meet the detection rules.

        `min_channels` counts windows, and a channel may have more than one window.
        """
        windows = np.cumsum(np.sort(np.bincount(self.slots.channel))[::-1])
        return max(int(np.searchsorted(windows, detection.min_channels)) + 1, detection.min_stations)

    def traces(self, template: int) -> slice:
        """Return the slice that selects one template's rows from the arrays of traces."""
        return slice(*self.first_trace[template : template + 2].tolist())

    def traces_of(self, templates: I64) -> tuple[I64, I64]:
        """Return two arrays that list all traces of these templates.

        The first holds the position of each trace's template in `templates`, and the second the trace's number.
        """
        firsts, sizes = self.first_trace[templates], self.first_trace[templates + 1] - self.first_trace[templates]
        places = np.repeat(np.arange(len(sizes)), sizes)
        return places, np.arange(len(places)) + (firsts - np.cumsum(sizes) + sizes)[places]

    def by_neighbourhood(self) -> I64:
        """Return the templates' numbers in an order that brings templates with the same channels together."""
        firsts = self.first_trace[:-1]
        return np.lexsort((np.add.reduceat(self.channel**2, firsts), np.minimum.reduceat(self.channel, firsts)))

    def window_of(self, trace: int) -> tuple[str, str | None]:
        """Return a trace's channel id, and the phase at which the trace was cut, or None if it has no phase."""
        return self.channels[self.channel[trace]], None if self.phase[trace] == NO_PHASE else PHASES[self.phase[trace]]

    def place_of(self, template: int) -> Place | None:
        """Return the location of a template's event, or None if the location is unknown."""
        first, second, down = self.place[template].tolist()
        if self.frame is None or math.isnan(first + second):
            return None
        return Place(self.frame, first, second, None if math.isnan(down) else down)

    def thresholds(self, detection: DetectionConfig) -> F64:
        """Return the ncc that each template must reach when all of its channels have data."""
        by_noise = detection.mad_multiple * self.noise_mad if detection.mad_multiple else np.zeros(len(self.ids))
        return np.maximum(by_noise, detection.threshold or 0.0)

    def check_conditioning(self, config: Config) -> None:
        """Raise InputError if the configuration filters or cuts data otherwise than the library's was."""
        made, wanted = self.conditioning.by_key(), Conditioning.of(config).by_key()
        differences = [f"{key} {made[key]} (the config has {wanted[key]})" for key in made if made[key] != wanted[key]]
        if differences:
            raise InputError(
                f"{self.name}: made with other conditioning: {', '.join(differences)}."
                " Use the library's values, or build it again."
            )

    def check_fits(self, config: Config) -> None:
        """Raise InputError if the conditioning differs, or if the detection rules ask for what the library lacks."""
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
