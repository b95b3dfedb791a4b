"""Training: a weak, shifted repeat must be nearer to its template than other events and noise are."""

import math
from collections.abc import Callable, Sequence
from time import monotonic

import numpy as np
import scipy.ndimage
import torch
from torch import Tensor
from torch.nn import functional

from detector.arrays import F32, F64, I64
from detector.config import WINDOW_SAMPLES
from detector.training.corpus import Corpus
from detector.training.network import Network
from detector.workers import usable_cores

_EVENTS = 48  # In a step, with as many windows of noise.
_CHANNELS = 3
_SIGNAL_TO_NOISE = (0.2, 3.0)  # In RMS over the window, drawn evenly in the logarithm.
_FRAME_SAMPLES = 32
_SHARPNESS = 16.0
_LEARNING_RATE = 4e-3


def train(
    corpora: Sequence[Corpus], seconds: float, seed: int, threads: int | None, on_step: Callable[[float, float], object]
) -> tuple[Network, int]:
    """Train for a span of wall time. `on_step` gets the share of it that has passed, and the loss.

    Returns the network and the number of steps.
    """
    seed %= 2**32
    torch.set_num_threads(threads or usable_cores())
    torch.manual_seed(seed)
    rng = np.random.default_rng(seed)
    network = Network()
    optimiser = torch.optim.AdamW(network.parameters(), _LEARNING_RATE, weight_decay=0.01)
    start, steps, progress = monotonic(), 0, 0.0
    while progress < 1:
        for group in optimiser.param_groups:
            group["lr"] = _LEARNING_RATE * min(1.0, (steps + 1) / 20) * (1 + math.cos(math.pi * progress)) / 2
        loss = _loss(network, _draw(corpora[int(rng.integers(len(corpora)))], rng), progress)
        optimiser.zero_grad()
        loss.backward()
        torch.nn.utils.clip_grad_norm_(network.parameters(), 1.0)
        optimiser.step()
        steps, progress = steps + 1, (monotonic() - start) / seconds
        on_step(min(progress, 1.0), loss.item())
    return network.eval(), steps


def _draw(corpus: Corpus, rng: np.random.Generator) -> Tensor:
    """Windows [templates, their repeats or noise; event; channel; sample] of unit RMS, or zero where missing."""
    count, channel_count, _ = corpus.events.shape
    events = rng.choice(count, min(count, _EVENTS), replace=False)
    channels = rng.choice(channel_count, min(channel_count, _CHANNELS), replace=False)

    def cut(stretches: F32, rows: I64) -> F32:
        views = np.lib.stride_tricks.sliding_window_view(stretches, WINDOW_SAMPLES, axis=2)
        return views[rows[:, None], channels, rng.integers(views.shape[2], size=(len(rows), 1))]

    def noise(count: int) -> F32:
        return cut(corpus.noise, rng.integers(len(corpus.noise), size=count))

    lowest, highest = np.log(_SIGNAL_TO_NOISE)
    ratio = np.exp(rng.uniform(lowest, highest, (len(events), 1, 1))).astype(np.float32)
    others = noise(len(events))
    signal = _unit(_without_noise(cut(corpus.events, events), others))
    repeats = _unit(ratio * signal + _unit(noise(len(events)))) * signal.any(axis=2, keepdims=True)
    return torch.from_numpy(np.stack([_unit(cut(corpus.events, events)), repeats, _unit(others)]))


def _without_noise(events: F32, noise: F32) -> F32:
    """Fade out the frames that are no louder than their channel's noise.

    A real repeat does not share its template's noise, and a network would learn to recognise that instead.
    """

    def power(windows: F32) -> F64:
        frames = np.nan_to_num(windows).reshape(*windows.shape[:2], -1, _FRAME_SAMPLES)
        mean: F64 = np.square(frames, dtype=np.float64).mean(axis=3)
        return mean

    usual = np.median(power(noise), axis=(0, 2))[:, None]
    gain = np.clip(1 - 2 * usual / (power(events) + 1e-300), 0, 1).astype(np.float32)
    smooth: F32 = scipy.ndimage.uniform_filter1d(gain.repeat(_FRAME_SAMPLES, axis=2), _FRAME_SAMPLES)
    return events * smooth


def _unit(windows: F32) -> F32:
    windows = np.where(np.isnan(windows), np.float32(0), windows)
    windows /= np.maximum(np.abs(windows).max(axis=-1, keepdims=True), 1e-30)  # The squares must not overflow.
    scaled: F32 = windows / np.sqrt(np.square(windows).mean(axis=-1, keepdims=True) + 1e-20)
    return scaled


def _loss(network: Network, windows: Tensor, progress: float) -> Tensor:
    """A contrastive loss on the agreement of the bits, averaged over the live channels as the search does."""
    live = windows.any(dim=-1).float()
    outputs = network(windows.reshape(-1, WINDOW_SAMPLES)).reshape(*live.shape, -1)
    # Soft bits that harden as training goes on, at a fixed scale so that the network cannot keep them soft.
    outputs = functional.normalize(outputs, dim=-1) * math.sqrt(outputs.shape[-1])
    bits = functional.normalize(torch.tanh(outputs * (1 + 3 * progress)), dim=-1) * live[..., None]
    templates, others = bits[0].flatten(1), bits[1:].flatten(0, 1).flatten(1)
    shared = live[0] @ live[1:].flatten(0, 1).T
    agreement = _SHARPNESS * templates @ others.T / shared.clamp(min=1)
    own = torch.arange(len(templates))
    # A template must pick its repeat from all windows, and a repeat its template from all templates.
    finding = functional.cross_entropy(agreement, own, reduction="none")
    naming = functional.cross_entropy(agreement[:, : len(own)].T, own, reduction="none")
    counted = (shared.diagonal() > 0).float()
    return ((finding + naming) * counted).sum() / (2 * counted.sum().clamp(min=1))
