"""This module finds templates that will not work: they miss their arrivals, or hold only noise or a pulse."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from detector.core.datatypes.arrays import F32, F64, Bool
from detector.core.datatypes.timebase import NS
from detector.core.io.errors import some
from detector.templates.library import Conditioning, Library
from detector.templates.windows import NO_PHASE
from detector.waveforms.conditioning.bandpass import Bandpass

_CHUNK_TRACES = 2048
_PULSE_SAMPLES = (1, 3, 5, 8)
_PULSE_NCC = 0.9  # The shortest real events, icequakes at close range, correlate less than this with a pulse.
# If this share of a template's windows are pulses, a glitch on those channels alone reaches a usual threshold.
_PULSE_SHARE = 0.25
_SIGNAL_SNR = 1.5
_SIGNAL_KURTOSIS = 5.0  # Steady noise has 3. A short arrival raises the kurtosis more than the window's RMS.
_SIGNAL_SHARE = 0.125  # A template counts as noise if less than this share of its windows hold a signal.
_LATE = 0.75  # The end of a window begins at this share of the window's length.

PHASES_ADVICE = "set template.phases, such as {P: Z, S: NE}"
PREDICTION_ADVICE = (
    f"{PHASES_ADVICE}, and build with --stations and a medium, so that they start at the predicted arrivals"
)


class _Shapes(NamedTuple):
    """These flags describe the waveform of each trace of a library."""

    pulse: Bool  # The trace looks like a band-passed pulse or step.
    noise: Bool  # The trace is steady, and no louder than the time before the event.
    late: Bool  # Most of the trace's energy comes at the very end.


def flaws(library: Library) -> Iterator[str]:
    """Yield at most one warning for each kind of flaw in the templates. A warning names them and says what to do."""
    shapes, owners, sizes = _shapes(library), library.template_of_trace, np.diff(library.first_trace)

    def share(traces: ArrayLike) -> F64:
        """Return the share of each template's traces that are marked True."""
        return np.asarray(np.bincount(owners, traces) / sizes)

    def named(chosen: Bool) -> str:
        return f"{chosen.sum()} of {len(sizes)} templates ({some([library.ids[n] for n in np.flatnonzero(chosen)])})"

    conditioning, phased = library.conditioning, library.phase != NO_PHASE
    start = library.delay_ns[owners] / NS + library.offset / conditioning.sampling_rate
    into = library.arrival - start[:, None]  # These are the seconds from each trace's start to P and to S.
    outside = (into < -1 / conditioning.sampling_rate) | (into >= conditioning.length)
    pulse = share(shapes.pulse) >= _PULSE_SHARE

    at_event_time = (
        share(phased | library.picked.any(axis=1) | (abs(start + conditioning.before) > 1 / conditioning.sampling_rate))
        == 0
    )
    early = at_event_time & (share(outside.any(axis=1)) >= 0.5)
    # One late or weak event says little about where a catalogue's times lie, but most of them do.
    seeming = at_event_time & (share(shapes.late | shapes.noise | outside.any(axis=1)) >= 0.5)
    if 2 * seeming.sum() > at_event_time.sum():
        early = seeming
    if early.any():
        unlocated = "choose a longer template.length, or give the catalogue picks, or hypocentres for template.phases"
        advice = PREDICTION_ADVICE if np.isfinite(library.place[early]).any() else unlocated
        yield (
            f"{named(early)} miss their arrivals: without picks they are cut at the event's own time, and the waves"
            f" come late in their windows or after them; {advice}"
        )

    phase_outside = np.take_along_axis(outside, library.phase.clip(0).astype(np.int64)[:, None], axis=1)[:, 0]
    missed = ~early & (
        share(np.where(phased, phase_outside, outside.any(axis=1) & (outside | np.isnan(into)).all(axis=1))) >= 0.5
    )
    if missed.any():
        yield f"{named(missed)} miss their arrivals; choose template.before and template.length to include them"
    s_known, s_after = share(~phased & np.isfinite(into[:, 1])), share(~phased & (into[:, 1] >= conditioning.length))
    if (short := ~early & ~missed & (2 * s_after > s_known)).any():
        needed = np.nanmedian(into[short[owners], 1])
        yield (
            f"{named(short)} end before S, which comes about {needed:.3g} s into windows of {conditioning.length:g} s;"
            f" {PHASES_ADVICE}, or a longer template.length"
        )
    if (noise := ~early & ~missed & ~pulse & (share(~shapes.noise) < _SIGNAL_SHARE)).any():
        cause = (
            "the medium and the locations"
            if (noise[owners] & phased & ~library.picked.any(axis=1)).any()
            else "their times"
        )
        yield (
            f"{named(noise)} seem to hold only noise: they are no louder than the time before the event; look at them"
            f" with 'templates plot', and check {cause} and the band, or set template.min_snr"
        )
    if pulse.any():
        yield (
            f"{named(pulse)} hold little but a pulse, and will match every glitch like it; look at them with"
            " 'templates plot', and drop them with 'templates remove'"
        )


def _shapes(library: Library) -> _Shapes:
    """Classify each trace's waveform as a pulse, as noise, or as having its energy late in the window."""
    length = library.waveform.shape[1]
    size = 1 << (2 * length - 1).bit_length()
    pulses = np.fft.rfft(_pulses(library.conditioning, length), size).conj()
    pulse, steady, late = np.zeros((3, len(library.waveform)), np.bool_)
    for first in range(0, len(library.waveform), _CHUNK_TRACES):
        part = slice(first, first + _CHUNK_TRACES)
        energy = np.square(library.waveform[part])
        kurtosis = length * np.square(energy).sum(axis=1)
        steady[part], late[part] = kurtosis < _SIGNAL_KURTOSIS, energy[:, round(_LATE * length) :].sum(axis=1) > 0.5
        # Only a window with its energy in a few samples can be a pulse, which spares most of the transforms.
        brief = first + np.flatnonzero(~steady[part])
        spectra = np.fft.rfft(library.waveform[brief], size)
        for one in pulses:
            pulse[brief] |= abs(np.fft.irfft(spectra * one, size)).max(axis=1) >= _PULSE_NCC
    return _Shapes(pulse, steady & (library.snr < _SIGNAL_SNR), late)


def _pulses(conditioning: Conditioning, length: int) -> F32:
    """Return band-passed pulses of a few widths and a band-passed step, each as a row of unit norm."""
    boxes = (np.asarray(np.arange(length) < width, np.float64) for width in (*_PULSE_SAMPLES, length))
    filtered = np.array([Bandpass(conditioning.band, conditioning.sampling_rate)(box) for box in boxes])
    return np.asarray(filtered / np.linalg.norm(filtered, axis=1, keepdims=True))
