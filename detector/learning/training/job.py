"""This module carries out one run of `wavehash train`, from a corpus to an encoder."""

import hashlib
from collections.abc import Callable
from pathlib import Path

import torch

from detector.hashing.encoder import DATA_KEY, Encoder
from detector.learning.training.checkpoint import Checkpoint, TrainingHistory
from detector.learning.training.contrastive import Contrastive
from detector.learning.training.corpus import Corpus
from detector.learning.training.export import export, holds_weights, load_weights
from detector.learning.training.first_network import FirstNetwork
from detector.learning.training.loop import Budget, Recipe, fit
from detector.learning.training.paper import Paper


class Job:
    """A job trains one network on one corpus with a named recipe, and exports the result as an encoder."""

    def __init__(self, recipe: str, corpus: Corpus, start: Encoder | None, device: torch.device, seed: int) -> None:
        """Prepare the training. The first weights are those of the encoder `start`, or random if there is none."""
        self._recipe: Recipe = Paper(corpus, device) if recipe == "paper" else _contrastive(corpus, start, device)
        self._seed, self._start = seed, start
        digest = hashlib.sha256(f"{recipe} {seed} {corpus.length} {corpus.hop} {corpus.threshold}".encode())
        for content in (corpus.events, corpus.noise, corpus.repeated, corpus.matches.indices):
            digest.update(content.tobytes())
        if start:
            load_weights(self._recipe.network, start, recipe)
            digest.update(start.model)
        self._digest = digest.hexdigest()

    def run(self, budget: Budget, checkpoint: Path, on_step: Callable[[float, float], object]) -> TrainingHistory:
        """Train until the budget is spent, resuming from the checkpoint if there is one.

        `on_step` is given the share of the budget that is spent, and the loss.
        """
        return fit(self._recipe, budget, self._seed, on_step, Checkpoint(checkpoint, self._digest))

    def export(self, history: TrainingHistory, data: str) -> bytes:
        """Return the trained network as an ONNX model. `data` describes the training data, for the model's metadata."""
        if self._start:
            data += f"; before that: {self._start.metadata.get(DATA_KEY, 'not recorded')}"
        return export(self._recipe.network, f"{self._recipe.name}, {history.steps} steps, seed {self._seed}", data)


def _contrastive(corpus: Corpus, start: Encoder | None, device: torch.device) -> Contrastive:
    """Return the default recipe, with the older `FirstNetwork` if the encoder `start` was exported from that."""
    if start and holds_weights(start, first := FirstNetwork()):
        return Contrastive([corpus], device, first)
    return Contrastive([corpus], device)
