"""This module draws the data for one step of the default training recipe.

A batch is a small search: it holds templates, hops that repeat those templates, and hops of background noise.
"""

from typing import NamedTuple

import numpy as np
import scipy.ndimage

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, F64, I64, Bool
from detector.learning.training.corpus import Corpus, cut_windows, unit
from detector.templates.coding import code_kinds

_TEMPLATES, _REPEATS, BACKGROUND_HOPS = 48, 48, 48
_MOST_REAL = 32  # At most so many repeats are real. The others are a template's event in new noise.
_CHANNELS = 3
_VOTES = 3  # A template's code is the vote of windows at so many places in the hop.
# A synthetic repeat's ratio of RMS amplitudes is drawn from this range, evenly in the logarithm.
_SIGNAL_TO_NOISE = (0.3, 3.0)
# Noise up to this level is added to a real repeat, or the network would learn the few real ones by heart.
_MOST_ADDED_NOISE = 1.0
_FRAME_SAMPLES = 32


class TrainingBatch(NamedTuple):
    """A batch holds the windows of one training step, and says which repeats match which templates.

    The windows are [template or hop, channel, head or tail, sample], and have unit RMS or are zero. The head is the
    window in which a template starts, and the tail is the window one hop later.
    """

    windows: F32  # The templates come first, then the repeats, and then BACKGROUND_HOPS hops of noise.
    matching: Bool  # This is true for each [repeat, template] that the codes should match.
    # This is true for each [repeat, template] where the repeat is the template's own event, and so teaches nothing.
    itself: Bool


def draw_batch(corpus: Corpus, rng: np.random.Generator) -> TrainingBatch:
    """Draw a random batch of templates, real and synthetic repeats, and noise, on a few channels of the corpus."""
    hop, kinds = corpus.hop, np.arange(code_kinds(corpus.hop, corpus.length, _CHANNELS))
    # In a wide network most events lack most channels, so one event decides which are taken.
    channels = rng.permutation(np.flatnonzero(corpus.recorded[rng.integers(len(corpus.events))]))[:_CHANNELS]
    usable = np.asarray(corpus.recorded[:, channels].any(axis=1))
    real = rng.permutation(np.flatnonzero(usable[corpus.repeated]))
    real = real[: min(_MOST_REAL, -(-len(real) // 4))]
    # Each real repeat brings one of its better templates along.
    nccs = corpus.matches[real].toarray() if len(real) else np.zeros((0, len(usable)), np.float32)
    urgency = usable + rng.random(len(usable))
    urgency[(nccs * (nccs < 1) * rng.uniform(0.7, 1, nccs.shape)).argmax(axis=1)] += 2
    events = np.argsort(-urgency)[:_TEMPLATES]
    copied = rng.choice(events[usable[events]], _REPEATS - len(real))

    def cut(stretches: F32, rows: I64, firsts: I64) -> F32:
        starts = np.minimum(firsts[:, None, None] + hop * kinds, stretches.shape[2] - WINDOW_SAMPLES)
        return cut_windows(stretches, rows[:, None, None], channels[:, None], starts)

    def within_a_hop(stretches: F32, rows: I64) -> F32:
        return cut(stretches, rows, corpus.lead - rng.integers(hop, size=len(rows)))

    def background(count: int) -> F32:
        choices = max(1, corpus.noise.shape[2] - WINDOW_SAMPLES - hop * kinds[-1])
        return cut(corpus.noise, rng.integers(len(corpus.noise), size=count), rng.integers(choices, size=count))

    # Silence surrounds a template.
    shifts = (2 * rng.integers(_VOTES, size=len(events)) + 1) * hop // (2 * _VOTES)
    places = (hop * kinds - shifts[:, None, None])[..., None] + np.arange(WINDOW_SAMPLES)
    templates = cut(corpus.events, events, corpus.lead - shifts) * ((places >= 0) & (places < corpus.length))

    others = background(BACKGROUND_HOPS)
    lowest, highest = np.log(_SIGNAL_TO_NOISE)
    ratios = np.exp(rng.uniform(lowest, highest, (len(copied), 1, 1, 1))).astype(np.float32)
    synthetic = ratios * _unit_hops(_without_noise(within_a_hop(corpus.events, copied), others))
    synthetic += _unit_hops(background(len(copied))) * corpus.recorded[copied][:, channels, None, None]
    repeats = within_a_hop(corpus.repeats, real) if len(real) else synthetic[:0]
    added = rng.uniform(0, _MOST_ADDED_NOISE, (len(real), 1, 1, 1)).astype(np.float32)
    repeats += added * background(len(real)) * repeats.any(axis=3, keepdims=True)

    alike = (corpus.likeness[np.ix_(copied, events)] >= corpus.threshold) | (copied[:, None] == events)
    itself = np.concatenate([nccs[:, events] >= 1, np.zeros_like(alike)])
    matching = np.concatenate([nccs[:, events] > 0, alike]) & ~itself
    return TrainingBatch(unit(np.concatenate([templates, repeats, synthetic, others])), matching, itself)


def _unit_hops(windows: F32) -> F32:
    """Scale each hop's channels to unit RMS, with one factor for both the head and the tail window."""
    return unit(windows.reshape(*windows.shape[:2], -1)).reshape(windows.shape)


def _without_noise(events: F32, noise: F32) -> F32:
    """Fade out the frames that are no louder than their channel's noise.

    A real repeat does not share its template's noise, and a network would learn to recognise that instead.
    """

    def power(windows: F32) -> F64:
        frames = windows.reshape(*windows.shape[:3], -1, _FRAME_SAMPLES).astype(np.float64)
        energy: F64 = np.einsum("...s,...s", frames, frames)
        return energy

    usual = np.median(power(noise[:16]), axis=(0, 2, 3))[:, None, None]
    energies = power(events)
    gain = (np.maximum(energies - 2 * usual, 0) / (energies + 1e-300)).astype(np.float32)
    smooth: F32 = scipy.ndimage.uniform_filter1d(gain.repeat(_FRAME_SAMPLES, axis=3), _FRAME_SAMPLES)
    return events * smooth
