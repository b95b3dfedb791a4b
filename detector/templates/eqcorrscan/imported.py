"""This module turns a Tribe into a library, and converts the zero-phase waveforms to wavehash's causal filter."""

import logging
import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import lru_cache
from typing import Any

import numpy as np
import scipy.fft
import scipy.ndimage
import scipy.signal

from detector.catalog.event import PHASES
from detector.core.config.channels import is_chosen, renamed
from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.datatypes.arrays import F32, F64
from detector.core.io.errors import InputError, some
from detector.hashing.encoder import Encoder
from detector.templates.assemble import NoTemplate, Template, assemble
from detector.templates.build import BACKGROUND_WINDOWS
from detector.templates.cutter import Cutter
from detector.templates.eqcorrscan.tribe import Processing, TribeTemplate, matched_members, windows_of
from detector.templates.library import Library
from detector.templates.windows import NO_PHASE, component_of
from detector.waveforms.files.archive import Archive

log = logging.getLogger(__name__)

# Where the gain of the Tribe's filter is below about this value, too little of the signal is left to restore.
_LEAST_GAIN = 0.01
_TRANSFORM_SAMPLES = 8192
_NOISE_PART_SAMPLES = 2**24


def import_tribe(
    members: Sequence[TribeTemplate], name: str, config: Config, encoder: Encoder, archive: Archive | None = None
) -> Library:
    """Return a library of the Tribe's templates, leaving out with a warning those that do not fit the configuration.

    `archive` supplies the site's noise. Without an archive, the noise is simulated.
    """
    members = [_as_configured(member, config) for member in matched_members(members, name)]
    channels = sorted({trace.channel for member in members for trace in member.traces})
    templates, cause, dropped = [], "", []
    for member in members:
        try:
            template, lost = _template(member, channels, config)
            templates.append(template)
            dropped += [member.event.id] * lost
        except NoTemplate as reason:
            log.warning("%s: left out %s: %s", name, member.event.id, cause := str(reason))
    if not templates:
        raise InputError(f"{name}: none of its {len(members)} templates fits the config: {cause}")
    if dropped:
        why = (
            "template.phases has no place for"
            if config.template.phases
            else "without template.phases, a channel keeps its first window only, which leaves out"
        )
        log.warning("%s: %s %d windows of %s", name, why, len(dropped), some(sorted(set(dropped))))
    if few := [template.event.id for template in templates if len(template.scale) < config.detection.min_channels]:
        log.warning("%s: with fewer than detection.min_channels channels, these cannot match: %s", name, some(few))
    if (
        longest := max(len(trace.samples) for member in members for trace in member.traces)
    ) > config.template_samples + 1:
        log.warning("%s: its traces of up to %d samples are cut to %d", name, longest, config.template_samples)
    cutter = Cutter(archive, config) if archive else None
    if archive and cutter and (absent := sorted(set(channels) - set(cutter.channels))):
        if len(absent) == len(channels):
            raise InputError(f"{archive.name}: has {some(cutter.channels)}, and none of the Tribe's {some(channels)}")
        log.warning("%s: lacks %s, whose background is made up", archive.name, some(absent))
    library = assemble(
        f"the library of {name}", config, templates, channels, _background(templates, channels, cutter), encoder
    )
    return library if archive else _with_party_mads(library, members)


def _as_configured(member: TribeTemplate, config: Config) -> TribeTemplate:
    """Return the template with its channels renamed and selected as the configuration says."""
    traces = [replace(trace, channel=renamed(trace.channel, config.channels)) for trace in member.traces]
    return replace(member, traces=[trace for trace in traces if is_chosen(trace.channel, config.channels)])


def _template(member: TribeTemplate, channels: list[str], config: Config) -> tuple[Template, int]:
    """Convert one of the Tribe's templates, and also return how many of its traces were left out.

    Raise NoTemplate if the template does not fit the configuration.
    """
    rate, length, phases = member.processing.rate, config.template_samples, config.template.phases
    if not math.isclose(rate, config.sampling_rate, rel_tol=1e-6):
        raise NoTemplate(f"it is at {rate:g} Hz, and sampling_rate is {config.sampling_rate:g}")
    if member.traces and (longest := max(len(trace.samples) for trace in member.traces)) < length:
        raise NoTemplate(f"its traces have {longest} samples, and template.length is {length}")
    member = replace(member, traces=[trace for trace in member.traces if len(trace.samples) >= length])
    windows, traces = windows_of(member, channels, phased=bool(phases))
    letters = {PHASES.index(phase): components for phase, components in (phases or {}).items()}
    wanted = np.array(
        [
            phase == NO_PHASE or component_of(trace.channel) in letters.get(phase, "-")
            for trace, phase in zip(traces, windows.phase.tolist(), strict=True)
        ],
        np.bool_,
    )
    theirs = np.array([trace.samples[:length] for trace in traces], np.float64).reshape(-1, length)[wanted]
    cut = (theirs @ _to_causal(member.processing, config.band, length).T).astype(np.float32)
    return Template.of(member.event, windows.only(wanted), cut, 1), len(member.traces) - len(cut)


@lru_cache(maxsize=16)
def _to_causal(theirs: Processing, band: tuple[float, float], size: int) -> F64:
    """Return the matrix that undoes EQcorrscan's zero-phase filter on a cut trace, and applies our causal band-pass.

    The matrix gives the least-squares estimate for white ground motion. A plain inverse filter would take the trace for
    zero beyond its ends, and ring there.
    """
    frequencies = scipy.fft.rfftfreq(_TRANSFORM_SAMPLES, 1 / theirs.rate)

    def response(order: int, low: float | None, high: float | None) -> Any:
        high = high if high and high < theirs.rate / 2 else None
        if not low and not high:
            return np.ones(len(frequencies))
        kind, corners = ("bandpass", [low, high]) if low and high else ("highpass", low) if low else ("lowpass", high)
        sections = scipy.signal.butter(order, corners, kind, fs=theirs.rate, output="sos")
        return scipy.signal.sosfreqz(sections, frequencies, fs=theirs.rate)[1]

    gain = abs(response(theirs.order, theirs.lowcut, theirs.highcut)) ** 2
    auto, cross = scipy.fft.irfft(gain**2 + _LEAST_GAIN**2), scipy.fft.irfft(gain * response(4, *band))
    lags = np.arange(size)[:, None] - np.arange(size)
    return np.asarray(np.linalg.solve(auto[lags], cross[-lags]).T)


def _background(templates: Sequence[Template], channels: list[str], cutter: Cutter | None) -> Iterator[F32]:
    """Yield windows of the site's noise in parts, each arranged by window, channel and sample.

    A Tribe holds no noise. A channel without data gets random noise with the mean spectrum of its templates' windows.
    """
    power, rng = np.zeros((len(channels), WINDOW_SAMPLES // 2 + 1)), np.random.default_rng(0)
    for template in templates:
        np.add.at(power, template.windows.channel, abs(scipy.fft.rfft(template.waveform, WINDOW_SAMPLES)) ** 2)
    gain = np.sqrt(scipy.ndimage.uniform_filter1d(power, 16).clip(0), dtype=np.float32)
    size = max(1, _NOISE_PART_SAMPLES // (WINDOW_SAMPLES * max(len(channels), len(cutter.channels) if cutter else 0)))
    for first in range(0, BACKGROUND_WINDOWS, size):
        shape = min(size, BACKGROUND_WINDOWS - first), len(channels), WINDOW_SAMPLES
        noise: F32 = scipy.fft.irfft(scipy.fft.rfft(rng.standard_normal(shape, np.float32)) * gain)
        if cutter:
            starts = cutter.spread_starts(BACKGROUND_WINDOWS, WINDOW_SAMPLES)[first : first + size]
            _, ours, theirs = np.intersect1d(channels, cutter.channels, return_indices=True)
            noise[:, ours] = cutter.cut_all(starts, 0, WINDOW_SAMPLES)[:, theirs]
        yield noise


def _with_party_mads(library: Library, members: Sequence[TribeTemplate]) -> Library:
    """Return the library with the templates' MADs taken from a Party's detections, where the Party has them.

    A Party that was searched by MAD holds the real noise level of each template that detected something. EQcorrscan's
    filter runs twice and leaves a narrower spectrum than ours, so noise correlates higher, and that effect is taken
    out. The other templates' MADs are scaled by the median ratio of the real MADs to the simulated ones.
    """
    by_name, mads = {member.event.id: member for member in members}, np.full(len(library.ids), np.nan)
    for number, name in enumerate(library.ids):
        if (search := by_name[name].search) and search.window_mad:
            ours, theirs = library.waveform[library.traces(number)], [trace.samples for trace in by_name[name].traces]
            mads[number] = (
                search.window_mad * _chance_correlation(list(ours)) / _chance_correlation(theirs) / math.sqrt(len(ours))
            )
    if not (known := np.isfinite(mads / library.noise_mad)).any():
        return library
    guessed = library.noise_mad * np.median(mads[known] / library.noise_mad[known])
    return replace(library, noise_mad=np.where(known, mads, guessed).astype(np.float64).round(4))


def _chance_correlation(traces: Sequence[Any]) -> float:
    """Return a number proportional to how well one of these traces correlates with noise of their mean spectrum."""
    spectra = np.array([abs(scipy.fft.rfft(trace - trace.mean(), _TRANSFORM_SAMPLES)) ** 2 for trace in traces])
    spectra = spectra[spectra.any(axis=1)]
    power = (spectra / spectra.sum(axis=1, keepdims=True)).mean(axis=0)
    return math.sqrt(float(power @ power) / min(map(len, traces)))
