"""What an encoder learns from: events, their repeats, and the noise of the same channels."""

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
import scipy.fft
import scipy.sparse

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64, Bool

_GROUP_EVENTS = 512  # The cost of `likeness` grows with the square of this.


def lead_samples(hop: int) -> int:
    """An event's stretch has this many samples on either side of the window that starts with its template."""
    return max(hop, WINDOW_SAMPLES // 2)


@dataclass(frozen=True, eq=False)
class Corpus:
    """Conditioned samples, with zeros in the gaps and in the channels that an event lacks."""

    events: F32  # [event, channel, lead + 1024 + lead]
    noise: F32  # [stretch, channel, 1024 or more]
    length: int  # Of a template.
    hop: int
    threshold: float  # From this correlation on, two events count as alike.
    repeats: F32 = field(default_factory=lambda: np.empty((0, 0, 0), np.float32))  # Cut as the events are.
    repeated: I64 = field(default_factory=lambda: np.empty(0, np.int64))  # [repeat] the event that it matches best
    # [repeat, event] the correlation where they match. It is 1 where the repeat is that event itself.
    matches: scipy.sparse.csr_array = field(default_factory=lambda: scipy.sparse.csr_array((0, 0), dtype=np.float32))

    @property
    def lead(self) -> int:
        return lead_samples(self.hop)

    @cached_property
    def recorded(self) -> Bool:
        """[event, channel]"""
        return np.asarray(self.events.any(axis=2))

    @cached_property
    def likeness(self) -> F32:
        """[event, event] the network correlation of their templates, at its best shift."""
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
        """Some of the events, given in rising order, with their repeats."""
        kept = np.isin(self.repeated, events)
        repeated = np.searchsorted(events, self.repeated[kept])
        matches = self.matches[np.flatnonzero(kept)][:, events] if len(kept) else self.matches
        return replace(self, events=self.events[events], repeats=self.repeats[kept], repeated=repeated, matches=matches)

    def split(self) -> tuple["Corpus", "Corpus"]:
        """For training, and for validation: a tenth of the events and of the noise, spread over them."""
        held = [np.linspace(0, len(a) - 1, max(2, len(a) // 10)).astype(np.int64) for a in (self.events, self.noise)]
        rest = self.part(np.delete(np.arange(len(self.events)), held[0]))
        training = replace(rest, noise=np.delete(self.noise, held[1], 0))
        return training, replace(self.part(held[0]), noise=self.noise[held[1]])

    def groups(self) -> list["Corpus"]:
        count = -(-len(self.events) // _GROUP_EVENTS)
        return [self] if count == 1 else [self.part(np.arange(n, len(self.events), count)) for n in range(count)]


def cut_windows(stretches: F32, rows: I64, channels: I64, firsts: I64) -> F32:
    """The windows that start at `firsts`; the three index arrays are broadcast."""
    windows: F32 = np.lib.stride_tricks.sliding_window_view(stretches, WINDOW_SAMPLES, axis=2)[rows, channels, firsts]
    return windows


def unit_peak(windows: F32) -> F32:
    scaled: F32 = windows / np.maximum(np.abs(windows).max(axis=-1, keepdims=True), 1e-30)
    return scaled


def unit(windows: F32) -> F32:
    """Of unit RMS, or zero."""
    energy = np.einsum("...s,...s", windows, windows)[..., None]
    if (extreme := ~((energy > 1e-20) & (energy < 1e30))[..., 0]).any():  # Their squares are beyond float32.
        windows = windows.copy()
        windows[extreme] = unit_peak(windows[extreme])
        energy[extreme] = np.square(windows[extreme]).sum(axis=-1, keepdims=True)
    scaled: F32 = windows / np.sqrt(energy / windows.shape[-1] + 1e-30)
    return scaled
