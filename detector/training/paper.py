"""Naoi and Hirano's training (their sections 2.1 and 2.2), with its 1020 epochs scaled to the time allowed."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from detector.arrays import F32, I64
from detector.training.corpus import Corpus, cut_windows, unit_peak
from detector.training.paper_network import PaperNetwork

_MARGIN, _POSITIVE_MARGIN = math.sqrt(3), 1.0  # theta 1 and theta 2
_TRIPLET_WEIGHT, _QUANTISATION_WEIGHT, _ENTROPY_WEIGHT = 100.0, 1.0, 1.0
_SHIFT_SAMPLES = 300
_MOST_NOISE = 0.5
_RANDOM_EPOCHS, _RECREATIONS, _NEGATIVES, _EPOCHS_A_NEGATIVE = 20, 10, 10, 10
_ROUND_EPOCHS = _NEGATIVES * _EPOCHS_A_NEGATIVE
_EPOCHS = _RANDOM_EPOCHS + _RECREATIONS * _ROUND_EPOCHS
# The paper names neither its optimiser nor its batch.
_LEARNING_RATE, _BATCH_TRIPLETS = 1e-3, 32
# Choosing negatives costs a quarter of an epoch. Where a round has no time for this many epochs, it takes a sample
# of the waveforms, and the next round another.
_LEAST_EPOCHS_A_ROUND = 3
_LEAST_TRIPLETS, _VALIDATION_TRIPLETS = 256, 64


class Triplets(NamedTuple):
    anchors: F32
    positives: F32
    negatives: I64  # [triplet, 10] places among the positives


class Paper:
    name = "paper"

    def __init__(self, corpus: Corpus, device: torch.device) -> None:
        self.network = PaperNetwork().to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.optimiser = torch.optim.Adam(self.network.parameters(), _LEARNING_RATE)
        self._device = device
        self._originals, held_out = map(_originals, corpus.split())
        self._validation = _create(held_out, _VALIDATION_TRIPLETS, np.random.default_rng(0))
        self._round = -1
        self._triplets = self._validation
        self._unused = np.empty(0, np.int64)

    def learning_rate(self, step: int, progress: float) -> float:
        return _LEARNING_RATE

    def loss(self, rng: np.random.Generator, step: int, progress: float) -> Tensor:
        rounds, epoch = divmod(int(progress * _EPOCHS) + _ROUND_EPOCHS - _RANDOM_EPOCHS, _ROUND_EPOCHS)
        if rounds != self._round:
            triplets_a_round = _BATCH_TRIPLETS * step / max(progress, 1e-9) * _ROUND_EPOCHS / _EPOCHS
            count = max(_LEAST_TRIPLETS, int(triplets_a_round / _LEAST_EPOCHS_A_ROUND))
            self._triplets = self._mine(_create(self._originals, count, rng), rng) if rounds else self._first(rng)
            self._round, self._unused = rounds, self._unused[:0]
        if len(self._unused) < _BATCH_TRIPLETS:
            self._unused = rng.permutation(len(self._triplets.anchors))
        batch, self._unused = np.split(self._unused, [_BATCH_TRIPLETS])
        return self._loss(self._triplets, batch, epoch // _EPOCHS_A_NEGATIVE if rounds else 0)

    def validate(self, progress: float) -> float:
        return self._loss(self._validation, np.arange(len(self._validation.anchors)), 0).item()

    def _first(self, rng: np.random.Generator) -> Triplets:
        return _create(self._originals, len(self._originals), rng)

    def _embed(self, waveforms: F32) -> Tensor:
        embedded: Tensor = self.network.embed(torch.from_numpy(waveforms).to(self._device))
        return embedded

    def _loss(self, triplets: Triplets, batch: I64, dataset: int) -> Tensor:
        negatives = triplets.positives[triplets.negatives[batch, dataset]]
        embeddings = self._embed(np.concatenate([triplets.anchors[batch], triplets.positives[batch], negatives]))
        return total_loss(*embeddings.chunk(3))

    def _mine(self, triplets: Triplets, rng: np.random.Generator) -> Triplets:
        with torch.no_grad():
            anchors, positives = (
                torch.cat([self._embed(waveforms[at : at + 64]) for at in range(0, len(waveforms), 64)]).cpu()
                for waveforms in triplets[:2]
            )
        return triplets._replace(negatives=choose_negatives(anchors, positives, rng))


def total_loss(anchors: Tensor, positives: Tensor, negatives: Tensor) -> Tensor:
    """Equations 1 to 4. The entropy term is squared and takes the unrounded outputs, or it would have no gradient."""
    near, far = (anchors - positives).norm(dim=1), (anchors - negatives).norm(dim=1)
    triplet = ((near - far + _MARGIN).relu() + (near - _POSITIVE_MARGIN).relu()).mean() / 2
    every = torch.cat([anchors, positives, negatives])
    quantisation = (every - every.round()).norm(dim=1).mean() / 2
    entropy = (every.mean(dim=0) - 0.5).square().mean() / 2
    loss: Tensor = _TRIPLET_WEIGHT * triplet + _QUANTISATION_WEIGHT * quantisation + _ENTROPY_WEIGHT * entropy
    return loss


def choose_negatives(anchors: Tensor, positives: Tensor, rng: np.random.Generator) -> I64:
    """For each anchor ten other positives, at random from the semi-hard ones, then the hard, then the easy."""
    chosen = []
    for rows in torch.arange(len(anchors)).split(256):
        far = torch.cdist(anchors[rows], positives).numpy()
        near = far[np.arange(len(rows)), rows, None]
        rank = np.where(far <= near, 1, np.where(far < near + _MARGIN, 0, 2)) + rng.random(far.shape)
        rank[np.arange(len(rows)), rows] = np.inf
        chosen.append(np.argsort(rank, axis=1)[:, np.arange(_NEGATIVES) % (len(positives) - 1)])
    return np.concatenate(chosen)


def _originals(corpus: Corpus) -> F32:
    """Every channel of every event, and as many waveforms of noise: [waveform, 1, sample] with room to shift."""
    span = slice(corpus.lead - _SHIFT_SAMPLES, -corpus.lead + _SHIFT_SAMPLES)
    # The paper takes its noise from before the activity began; here it is the quieter half of the stretches.
    levels = np.log(np.abs(corpus.noise).max(axis=2) + 1e-30).sum(axis=1)
    quiet = corpus.noise[np.sort(np.argsort(levels)[: len(levels) // 2 + 1])]
    events, noise = (part[..., span][part[..., span].any(axis=2)] for part in (corpus.events, quiet))
    spread = np.linspace(0, len(noise) - 1, min(len(noise), len(events))).astype(np.int64)
    return np.concatenate([events, noise[spread]])[:, None]


def _create(originals: F32, count: int, rng: np.random.Generator) -> Triplets:
    """With random negatives."""
    rows = rng.permutation(len(originals))[:count]

    def perturbed() -> F32:
        windows = cut_windows(originals, rows, 0 * rows, rng.integers(2 * _SHIFT_SAMPLES + 1, size=len(rows)))
        noise = rng.uniform(-1, 1, windows.shape) * rng.uniform(0, _MOST_NOISE, (len(rows), 1))
        return unit_peak(windows) + noise.astype(np.float32)

    others = (np.arange(len(rows))[:, None] + rng.integers(1, len(rows), (len(rows), _NEGATIVES))) % len(rows)
    return Triplets(perturbed(), perturbed(), others)
