"""The default recipe: a weak, shifted repeat must be nearer to its template than other events and noise are."""

import math
from collections.abc import Sequence

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn import functional

from detector.arrays import F32, F64, I64
from detector.config import WINDOW_SAMPLES
from detector.training.corpus import Corpus, cut_windows, unit
from detector.training.network import Network

_EVENTS = 48  # In a step, with as many windows of noise.
_CHANNELS = 3
_SIGNAL_TO_NOISE = (0.3, 3.0)  # In RMS over the window, drawn evenly in the logarithm.
_REAL_SHARE = 0.5  # Of the repeats, where an event has real ones. The others are the event itself in new noise.
_FRAME_SAMPLES = 32
_SHARPNESS = 12.0
_LEARNING_RATE = 1e-2
_VALIDATION_STEPS = 4


class Contrastive:
    name = "contrastive"

    def __init__(self, corpora: Sequence[Corpus], device: torch.device) -> None:
        """A step draws one of the corpora; one that is listed twice is drawn twice as often."""
        self.network = Network().to(device)
        self.optimiser = torch.optim.AdamW(self.network.parameters(), _LEARNING_RATE, weight_decay=0.01)
        self._device = device
        parts = {corpus: [part.groups() for part in corpus.split()] for corpus in dict.fromkeys(corpora)}
        self._training, self._validation = ([parts[corpus][side] for corpus in corpora] for side in (0, 1))

    def learning_rate(self, step: int, progress: float) -> float:
        return _LEARNING_RATE * min(1.0, (step + 1) / 20) * (1 + math.cos(math.pi * progress)) / 2

    def loss(self, rng: np.random.Generator, step: int, progress: float) -> Tensor:
        return self._loss(self._training, rng, progress)

    def validate(self, progress: float) -> float:
        rng = np.random.default_rng(0)
        return float(np.mean([self._loss(self._validation, rng, progress).item() for _ in range(_VALIDATION_STEPS)]))

    def _loss(self, corpora: list[list[Corpus]], rng: np.random.Generator, progress: float) -> Tensor:
        """On the agreement of the bits, averaged over the live channels as the search does."""
        groups = corpora[rng.integers(len(corpora))]
        drawn = _draw(groups[rng.integers(len(groups))], rng)
        windows, wanted = (torch.from_numpy(array).to(self._device) for array in drawn)
        live = windows.any(dim=-1).float()
        outputs = self.network(windows.reshape(-1, WINDOW_SAMPLES)).reshape(*live.shape, -1)
        # Soft bits that harden as training goes on, at a fixed scale so that the network cannot keep them soft.
        outputs = functional.normalize(outputs, dim=-1) * math.sqrt(outputs.shape[-1])
        bits = functional.normalize(torch.tanh(outputs * (1 + 3 * progress)), dim=-1) * live[..., None]
        templates, others = bits[0].flatten(1), bits[1:].flatten(0, 1).flatten(1)
        shared = live[0] @ live[1:].flatten(0, 1).T
        agreement = _SHARPNESS * templates @ others.T / shared.clamp(min=1)
        # A template must pick its repeat from all windows, and a repeat its template from all templates.
        count = len(templates)
        finding = functional.cross_entropy(agreement, functional.pad(wanted, (0, count)), reduction="none")
        naming = functional.cross_entropy(agreement[:, :count].T, wanted, reduction="none")
        counted = (shared.diagonal() > 0).float()
        return ((finding + naming) * counted).sum() / (2 * counted.sum().clamp(min=1))


def _draw(corpus: Corpus, rng: np.random.Generator) -> tuple[F32, F32]:
    """Windows [templates, their repeats or noise; event; channel; sample], and each event's share in each repeat."""
    count, channel_count, _ = corpus.events.shape
    events = rng.choice(count, min(count, _EVENTS), replace=False)
    channels = rng.choice(channel_count, min(channel_count, _CHANNELS), replace=False)
    tail = corpus.hop + corpus.length > WINDOW_SAMPLES and rng.random() < 0.5

    def firsts(rows: I64) -> I64:
        return corpus.lead + tail * corpus.hop - rng.integers(corpus.hop, size=(len(rows), 1))

    def noise() -> F32:
        rows = rng.integers(len(corpus.noise), size=(len(events), 1))
        return cut_windows(corpus.noise, rows, channels, rng.integers(corpus.noise.shape[2] - 1023, size=rows.shape))

    starts = firsts(events)
    places = starts - corpus.lead + np.arange(WINDOW_SAMPLES)
    inside = (places >= 0) & (places < corpus.length)
    templates = cut_windows(corpus.events, events[:, None], channels, starts) * inside[:, None]

    others = noise()
    lowest, highest = np.log(_SIGNAL_TO_NOISE)
    ratio = np.exp(rng.uniform(lowest, highest, (len(events), 1, 1))).astype(np.float32)
    signal = _without_noise(cut_windows(corpus.events, events[:, None], channels, firsts(events)), others)
    repeats = ratio * unit(signal) + unit(noise())
    for row in np.flatnonzero(rng.random(len(events)) < _REAL_SHARE):
        if len(real := np.flatnonzero(corpus.repeated == events[row])):
            chosen = rng.choice(real, 1)
            repeats[row] = cut_windows(corpus.repeats, chosen, channels, firsts(chosen)[0])
    repeats *= templates.any(axis=2, keepdims=True)

    # Events that correlate must not be pushed apart: they are one another's repeats in part.
    likeness = corpus.likeness[np.ix_(events, events)]
    wanted = np.maximum(np.eye(len(events), dtype=np.float32), (likeness >= corpus.threshold) * likeness**2)
    return unit(np.stack([templates, repeats, others])), wanted / wanted.sum(axis=1, keepdims=True)


def _without_noise(events: F32, noise: F32) -> F32:
    """Fade out the frames that are no louder than their channel's noise.

    A real repeat does not share its template's noise, and a network would learn to recognise that instead.
    """

    def power(windows: F32) -> F64:
        mean: F64 = np.square(windows.reshape(*windows.shape[:2], -1, _FRAME_SAMPLES), dtype=np.float64).mean(axis=3)
        return mean

    usual = np.median(power(noise), axis=(0, 2))[:, None]
    gain = np.clip(1 - 2 * usual / (power(events) + 1e-300), 0, 1).astype(np.float32)
    smooth: F32 = scipy.ndimage.uniform_filter1d(gain.repeat(_FRAME_SAMPLES, axis=2), _FRAME_SAMPLES)
    return events * smooth
