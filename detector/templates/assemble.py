"""This module makes a library from templates that are already cut, and from samples of the site's noise."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np

from detector.catalog.event import Event
from detector.core.compute.workers import Workers
from detector.core.config.schema import Config
from detector.core.datatypes.arrays import F32, F64
from detector.hashing.encoder import Encoder
from detector.hashing.table import MOST_CHANNELS
from detector.templates.coding import ALIGNED, CODES_A_TRACE, calibrate, code_kinds, template_codes
from detector.templates.library import Conditioning, Library
from detector.templates.noise import noise_correlations, noise_mads
from detector.templates.samples import TemplateSamples
from detector.templates.storage import MOST_MOVEOUT_SAMPLES
from detector.templates.synthetic_repeats import NoisePool, RepeatSimulator, synthetic_ncc
from detector.templates.windows import Windows

_CALL_TEMPLATES = 32


class NoTemplate(Exception):
    """This error is raised when an event gives no template. The message says why."""


@dataclass(frozen=True)
class Template:
    """A template holds one event's windows and their samples, before these become part of a library."""

    event: Event
    windows: Windows
    waveform: F32  # The samples are arranged by window and sample. Each window has zero mean and unit norm.
    scale: F32  # This is the norm that each window had, in the data's units.
    snr: F32  # This is each window's RMS over that of the noise before the event, or NaN if unknown.

    @classmethod
    def of(
        cls, event: Event, windows: Windows, cut: F32, least: int, noise_rms: F64 | None = None, min_snr: float = 0.0
    ) -> "Template":
        """Make a template from `cut`, which has a row of samples for each window, with NaN where there is no data.

        Windows that have a gap, are flat or are below `min_snr` are left out. Raise NoTemplate if fewer than `least`
        remain, or if there are more windows or a longer moveout than a library can hold.
        """
        waveforms = cut.astype(np.float64)
        waveforms -= waveforms.mean(axis=1, keepdims=True)
        norms = np.linalg.norm(waveforms, axis=1)
        snr = norms / cut.shape[1] ** 0.5 / (np.nan if noise_rms is None else noise_rms)
        covered = norms > 1e-30  # A gap gives NaN, for which the comparison is False.
        kept = covered & ~(snr < min_snr)
        if (count := int(kept.sum())) < least:
            weak = f", {count} of them above template.min_snr" if count < covered.sum() else ""
            needed = f", and detection.min_channels is {least}" if least > 1 else ""
            raise NoTemplate(f"{covered.sum()} channels cover it{weak}{needed}")
        if count > MOST_CHANNELS:
            raise NoTemplate(f"{count} channels cover it, and the most is {MOST_CHANNELS}")
        if (moveout := np.ptp(windows.start[kept])) > MOST_MOVEOUT_SAMPLES:
            raise NoTemplate(f"its picks span {moveout} samples, and the most is {MOST_MOVEOUT_SAMPLES}")
        unit = (waveforms[kept] / norms[kept, None]).astype(np.float32)
        return cls(event, windows.only(kept), unit, norms[kept].astype(np.float32), snr[kept].astype(np.float32))


def assemble(
    name: str,
    config: Config,
    templates: Sequence[Template],
    channels: Sequence[str],
    noise: Iterable[F32],
    encoder: Encoder,
) -> Library:
    """Return a library of the templates, with their codes, and their MADs and Hamming limits in the site's noise.

    `noise` comes in parts, each arranged by window, channel and sample. The templates and the noise both number their
    channels as `channels` does.
    """
    workers, events = Workers(config.threads), [template.event for template in templates]
    windows = Windows._make(map(np.concatenate, zip(*(template.windows for template in templates), strict=True)))
    used, channel = np.unique(windows.channel, return_inverse=True)
    sizes = [len(template.scale) for template in templates]
    first_trace, owners = np.cumsum([0, *sizes]), np.repeat(np.arange(len(sizes)), sizes)
    start = np.minimum.reduceat(windows.start, first_trace[:-1])
    offset = windows.start - start[owners]
    waveform, pool = (
        TemplateSamples.joined([TemplateSamples.of(template.waveform) for template in templates]),
        NoisePool(len(used)),
    )
    encoded, correlations = [], []
    for part in noise:
        encoded.append(encoder.encode(used_noise := part[:, used], workers))
        correlations.append(noise_correlations(waveform, first_trace, channel, offset, used_noise))
        pool.add(used_noise)
    background, background_live = map(np.concatenate, zip(*encoded, strict=True))
    noise_mad, simulator = noise_mads(correlations), RepeatSimulator(pool, config.hop_samples, encoder, Workers(1))
    nccs = synthetic_ncc(np.fmax((config.detection.mad_multiple or 0) * noise_mad, config.detection.threshold or 0))
    code, repeat_distances = np.empty((len(channel), CODES_A_TRACE), np.uint64), np.empty((len(templates), 3))

    def encode(some: slice) -> None:
        """Fill in the codes and the synthetic repeats' distances for a slice of the templates."""
        traces = slice(first_trace[some.start], first_trace[some.stop])
        floats = np.concatenate([template.waveform for template in templates[some]])
        code[traces] = template_codes(floats, offset[traces], config.hop_samples, encoder, Workers(1))
        for number in range(some.start, some.stop):
            span, kinds = (
                slice(*first_trace[number : number + 2]),
                code_kinds(config.hop_samples, waveform.shape[1], sizes[number]),
            )
            template_arrays = waveform[span], channel[span], offset[span], code[span, :kinds]
            repeat_distances[number] = simulator.distances(*template_arrays, nccs[number], int(start[number]))

    workers.map(encode, len(templates), _CALL_TEMPLATES)
    places = [(e.place.first, e.place.second, e.place.down) if e.place else (None,) * 3 for e in events]
    return Library(
        name=name,
        conditioning=Conditioning.of(config),
        encoder=encoder.model,
        channels=[channels[number] for number in used],
        ids=[event.id for event in events],
        magnitude_types=[event.magnitude_type for event in events],
        frame=next((event.place.frame for event in events if event.place), None),
        event_ns=np.array([event.time_ns for event in events], np.int64),
        start=start,
        first_trace=first_trace,
        place=np.array(places, np.float64),
        magnitude=np.array([event.magnitude for event in events], np.float64),
        noise_mad=noise_mad,
        repeat_distances=repeat_distances,
        channel=channel,
        phase=windows.phase,
        offset=offset,
        waveform=waveform,
        scale=np.concatenate([template.scale for template in templates]),
        snr=np.concatenate([template.snr for template in templates]),
        code=code,
        arrival=windows.arrival,
        picked=windows.picked,
        background=background,
        background_live=background_live,
        calibration=calibrate(code[:, ALIGNED], owners, channel, background, background_live),
    )
