"""This module holds what an encoder learns from: events, their repeats, and the noise of the same channels."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64, Bool

_GROUP_EVENTS = 512  # The cost of `likeness` grows with the square of this.


def lead_samples(hop: int) -> int:
    """Return how many samples an event's cut has before and after the window that starts with its template."""
    return max(hop, WINDOW_SAMPLES // 2)


@dataclass(frozen=True, eq=False)
class Corpus:
    """A corpus holds one site's training waveforms. They are conditioned, with zeros in gaps and missing channels."""

    events: F32  # The axes are [event, channel, sample], with lead + 1024 + lead samples.
    noise: F32  # The axes are [stretch, channel, sample], with 1024 samples or more.
    length: int  # A template has so many samples.
    hop: int
    threshold: float  # From this correlation on, two events count as alike.
    # The repeats are cut like the events.
    repeats: F32 = field(default_factory=lambda: np.empty((0, 0, 0), np.float32))
    # This is the number of the event that each repeat matches best.
    repeated: I64 = field(default_factory=lambda: np.empty(0, np.int64))
    # This holds the correlation of each [repeat, event] that match, and 1 where the repeat is that very event.
    matches: scipy.sparse.csr_array = field(default_factory=lambda: scipy.sparse.csr_array((0, 0), dtype=np.float32))

    @property
    def lead(self) -> int:
        return lead_samples(self.hop)

    @cached_property
    def recorded(self) -> Bool:
        """Return for each [event, channel] whether the channel has recorded the event."""
        return np.asarray(self.events.any(axis=2))

    @cached_property
    def likeness(self) -> F32:
        """Return for each [event, event] the network correlation of the two templates, at their best shift."""
        templates = unit(self.events[..., self.lead : self.lead + self.length]) / np.float32(self.length**0.5)
        spectra = np.ascontiguousarray(scipy.fft.rfft(templates, 2 * WINDOW_SAMPLES).transpose(2, 0, 1))
        live = np.asarray(templates.any(axis=2), np.float32)
        best = np.zeros((len(live), len(live)), np.float32)
        for first in range(0, len(live), 16):
            some = slice(first, first + 16)
            summed = spectra[:, some].conj() @ spectra[:, first:].swapaxes(1, 2)
            best[some, first:] = scipy.fft.irfft(summed, axis=0).max(axis=0)
        counts = live.sum(axis=1)
        mean: F32 = np.maximum(best, best.T) / np.maximum(np.maximum.outer(counts, counts), 1)
        return mean

    def part(self, events: I64) -> "Corpus":
        """Return a corpus of only these events, whose numbers must rise, and of their repeats."""
        kept = np.isin(self.repeated, events)
        repeated = np.searchsorted(events, self.repeated[kept])
        matches = self.matches[np.flatnonzero(kept)][:, events] if len(kept) else self.matches
        return replace(self, events=self.events[events], repeats=self.repeats[kept], repeated=repeated, matches=matches)

    def split(self) -> tuple["Corpus", "Corpus"]:
        """Return a training corpus, and a validation corpus with an evenly spread tenth of the events and the noise."""
        held = [np.linspace(0, len(a) - 1, max(2, len(a) // 10)).astype(np.int64) for a in (self.events, self.noise)]
        rest = self.part(np.delete(np.arange(len(self.events)), held[0]))
        training = replace(rest, noise=np.delete(self.noise, held[1], 0))
        return training, replace(self.part(held[0]), noise=self.noise[held[1]])

    def groups(self) -> list["Corpus"]:
        """Divide the events among corpora that are small enough for `likeness` to be cheap."""
        count = -(-len(self.events) // _GROUP_EVENTS)
        return [self] if count == 1 else [self.part(np.arange(n, len(self.events), count)) for n in range(count)]


def cut_windows(stretches: F32, rows: I64, channels: I64, firsts: I64) -> F32:
    """Cut 1024-sample windows from `stretches[row, channel, sample]`, starting at the samples `firsts`.

    The three arrays of indices are broadcast against each other.
    """
    windows: F32 = np.lib.stride_tricks.sliding_window_view(stretches, WINDOW_SAMPLES, axis=2)[rows, channels, firsts]
    return windows


def unit_peak(windows: F32) -> F32:
    """Scale each window [..., sample] to a largest absolute value of 1. A window of zeros stays zero."""
    scaled: F32 = windows / np.maximum(np.abs(windows).max(axis=-1, keepdims=True), 1e-30)
    return scaled


def unit(windows: F32) -> F32:
    """Scale each window [..., sample] to unit RMS. A window of zeros stays zero."""
    energy = np.einsum("...s,...s", windows, windows)[..., None]
    # The squares of these windows are beyond the range of float32.
    if (extreme := ~((energy > 1e-20) & (energy < 1e30))[..., 0]).any():
        windows = windows.copy()
        windows[extreme] = unit_peak(windows[extreme])
        energy[extreme] = np.square(windows[extreme]).sum(axis=-1, keepdims=True)
    scaled: F32 = windows / np.sqrt(energy / windows.shape[-1] + 1e-30)
    return scaled
