"""This module chooses the frequency band in which events stand above the noise."""

from typing import NamedTuple

import numpy as np
import scipy.ndimage
import scipy.signal

from detector.core.config.schema import WINDOW_SAMPLES, Config
from detector.core.config.starter import rounded
from detector.core.datatypes.arrays import F32, F64, I64, Bool
from detector.templates.library import Conditioning

_SEGMENT_SAMPLES = 256
_FREQUENCY = np.fft.rfftfreq(_SEGMENT_SAMPLES)  # Frequencies in this module are shares of the sampling rate.
_LOWEST, _HIGHEST, _USUAL_BAND = 0.01, 0.4, (0.02, 0.15)
_ALLOWED = (_FREQUENCY >= _LOWEST) & (_FREQUENCY <= _HIGHEST)
_LOUD = 0.98  # This quantile of all windows' power stands for the events.
_LEAST_TRANSIENT_DB = 6.0
# Each pair is a quantile of the events' power and the contrast in dB that the quantile needs. The second pair is tried
# because the median event may be at the level of the noise.
_CLEAR_EVENTS = (0.5, 6.0), (0.75, 2.0)
_BEST_SHARE = 0.7  # The best frequencies reach this share of the highest contrast in dB.
_STOPPED_DB = 20.0  # This far below the signal's peak, the sensor or an earlier filter has removed the signal.
_WEAK_DB = 10.0  # This far under the band's peak, a frequency adds little to a correlation.


class Spectra(NamedTuple):
    """Spectra holds the events' power and signal-to-noise ratio by frequency, in dB, averaged over channels."""

    signal: F64
    contrast: F64  # This is the signal's power minus the noise's.


class Band(NamedTuple):
    """A band is a suggested pair of corner frequencies, with the reason that the configuration file gives for them."""

    hertz: tuple[float, float]
    why: str


def provisional_config(rate: float) -> Config:
    """Return a provisional configuration at this sampling rate, with a band that passes nearly everything."""
    return Conditioning(rate, (_LOWEST * rate / 2, 0.48 * rate), 0, WINDOW_SAMPLES / rate, WINDOW_SAMPLES).config()


def band_of_transients(background: F32, rate: float) -> Band:
    """Return the band in which the loudest data windows stand highest above the usual ones, or else a guessed band.

    `background` is arranged by window, channel and sample.
    """
    rows = [
        (loud := np.quantile(power, _LOUD, axis=0), loud - np.median(power, axis=0))
        for windows in background.swapaxes(0, 1)
        if len(power := _decibels(windows[is_whole(windows)]))
    ]
    spectra = _mean(rows)
    if spectra.contrast.max() >= _LEAST_TRANSIENT_DB:
        return _band(_best(spectra), rate, "where this data's transients stand out most")
    # Take the usual band, as far as the data has power there. A steep spectrum alone must not narrow the band.
    held = _FREQUENCY[_stretch(spectra.signal >= spectra.signal.max() - 2 * _STOPPED_DB, spectra.signal)]
    low, high = max(_USUAL_BAND[0], held[0]), min(_USUAL_BAND[1], held[-1])
    band = (low, high) if high >= 2 * low else (held[0], max(held[-1], 1.2 * held[0]))
    return _band(band, rate, "a guess: no events stand out in this data")


def band_of_events(signal: F32, noise: F32, channel: I64, rate: float) -> Band | None:
    """Return the band in which the events stand highest above the noise, or None if they do not stand out.

    `signal` has a row of samples for each window on an event, and `noise` has the matching rows from before the events.
    `channel` gives each row's channel.
    """
    whole = is_whole(signal) & is_whole(noise)
    chosen = [whole & (channel == number) for number in np.unique(channel[whole])]
    powers = [(_decibels(signal[rows]), np.median(_decibels(noise[rows]), axis=0)) for rows in chosen]
    for quantile, least_db in _CLEAR_EVENTS:
        spectra = _mean([(loud := np.quantile(power, quantile, axis=0), loud - before) for power, before in powers])
        if spectra.contrast.max() >= least_db:
            return _band(_best(spectra), rate, "where the catalogue's events stand highest above the noise before them")
    return None


def is_whole(cuts: F32) -> Bool:
    """Return whether each window, whose samples lie along the last axis, has no gap and is not all zeros."""
    return np.asarray(np.isfinite(cuts).all(axis=-1) & cuts.any(axis=-1))


def _decibels(cuts: F32) -> F64:
    """Return the power spectrum of each row of samples, in dB."""
    if not len(cuts):
        return np.empty((0, len(_FREQUENCY)))
    segment = min(_SEGMENT_SAMPLES, cuts.shape[1])
    power = scipy.signal.welch(cuts.astype(np.float64), nperseg=segment, nfft=_SEGMENT_SAMPLES)[1]
    return np.asarray(10 * np.log10(power + 1e-300))


def _mean(rows: list[tuple[F64, F64]]) -> Spectra:
    """Average the channels' spectra of signal and of signal-to-noise ratio, in dB, and smooth the means.

    The frequencies that a band may not include are masked.
    """
    means = np.mean(rows, axis=0) if rows else np.zeros((2, len(_FREQUENCY)))
    signal, contrast = scipy.ndimage.uniform_filter1d(means, 3)
    return Spectra(np.where(_ALLOWED, signal, -np.inf), np.where(_ALLOWED, contrast, 0))


def _best(spectra: Spectra) -> tuple[float, float]:
    """Return the corners of the band with the highest signal-to-noise ratio, as shares of the sampling rate.

    A filter takes signal and noise down alike, so a high ratio counts only where the signal has power too. The band is
    widened to two octaves, as far as that power lasts.
    """
    signal, contrast = spectra
    held = signal >= signal[contrast >= 0.3 * contrast.max()].max() - _STOPPED_DB
    contrast = np.where(held, contrast, 0)
    best = _stretch(contrast >= _BEST_SHARE * contrast.max(), contrast)
    strong = _stretch(signal >= signal[best].max() - _WEAK_DB, np.where(best, signal, -np.inf))
    (low, high), (lowest, highest) = _FREQUENCY[best & strong][[0, -1]], _FREQUENCY[strong][[0, -1]]
    high = min(max(high, 2 * np.sqrt(low * high)), highest)
    low = max(min(low, high / 4), lowest)
    return low, min(max(high, min(4 * low, highest), 1.5 * low), 0.45)


def _stretch(chosen: Bool, merit: F64) -> Bool:
    """Return a mask of the unbroken run of `chosen` frequencies around the frequency at which `merit` is largest."""
    stretches = scipy.ndimage.label(chosen)[0]
    return np.asarray(stretches == stretches[merit.argmax()])


def _band(shares: tuple[float, float], rate: float, why: str) -> Band:
    return Band((rounded(shares[0] * rate), rounded(min(shares[1], 0.45) * rate)), why)
