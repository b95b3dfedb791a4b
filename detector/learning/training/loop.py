"""This module holds the training loop that all recipes share."""

from collections.abc import Callable
from dataclasses import dataclass
from time import monotonic
from typing import Protocol

import numpy as np
import torch
from torch import Tensor, nn

from detector.core.compute.workers import usable_cores
from detector.core.config.schema import Device
from detector.core.io.errors import InputError, RunError
from detector.learning.training.checkpoint import Checkpoint, TrainingHistory

_CURVE_POINTS = 50
_CHECKPOINT_SECONDS = 15.0


class Recipe(Protocol):
    """A recipe is a way to train: a network, its optimiser, a schedule of learning rates and a loss.

    `progress` is the share of the training's budget that is spent, from 0 to 1.
    """

    @property
    def name(self) -> str: ...
    @property
    def network(self) -> nn.Module: ...
    @property
    def optimiser(self) -> torch.optim.Optimizer: ...
    def learning_rate(self, step: int, progress: float) -> float: ...
    def loss(self, rng: np.random.Generator, step: int, progress: float) -> Tensor: ...
    def validate(self, progress: float) -> float: ...


@dataclass(frozen=True)
class Budget:
    """A budget limits a training to a span of wall time or, for a run that can be repeated exactly, to some steps."""

    seconds: float
    steps: int | None = None

    def spent(self, history: TrainingHistory) -> float:
        """Return the share of the budget that the training has used."""
        return history.steps / self.steps if self.steps else history.seconds / self.seconds


def set_up(device: Device, threads: int | None, seed: int) -> torch.device:
    """Set torch's threads and seed, and return the device to train on.

    Call this before making a recipe, whose first weights depend on the seed.
    """
    torch.set_num_threads(threads or usable_cores())
    torch.manual_seed(seed)
    if device == "cuda" and not torch.cuda.is_available():
        raise InputError("device is cuda, but torch finds no GPU, or is a build for the CPU alone")
    return torch.device("cuda" if device != "cpu" and torch.cuda.is_available() else "cpu")


def fit(
    recipe: Recipe,
    budget: Budget,
    seed: int,
    on_step: Callable[[float, float], object],
    checkpoint: Checkpoint | None = None,
) -> TrainingHistory:
    """Train the recipe's network until the budget is spent, and leave the network on the CPU.

    `on_step` is given the share of the budget that is spent, and the loss. A checkpoint is resumed, and is saved
    regularly and at Ctrl-C.
    """
    history = (checkpoint and checkpoint.restore(recipe.network, recipe.optimiser)) or TrainingHistory()
    start, saved_at = monotonic() - history.seconds, history.seconds
    losses: list[float] = []
    try:
        while (progress := budget.spent(history)) < 1:
            losses.append(_step(recipe, np.random.default_rng([seed, history.steps]), history.steps, progress))
            history.steps, history.seconds = history.steps + 1, monotonic() - start
            spent = min(budget.spent(history), 1.0)
            on_step(spent, losses[-1])
            if int(spent * _CURVE_POINTS) > int(progress * _CURVE_POINTS):
                with torch.no_grad():
                    history.curve.append((history.steps, float(np.mean(losses)), recipe.validate(spent)))
                losses.clear()
            if checkpoint and history.seconds - saved_at >= _CHECKPOINT_SECONDS:
                checkpoint.save(recipe.network, recipe.optimiser, history)
                saved_at = history.seconds
    except KeyboardInterrupt:
        if checkpoint and history.steps:
            checkpoint.save(recipe.network, recipe.optimiser, history)
        raise
    recipe.network.cpu().eval()
    return history


def _step(recipe: Recipe, rng: np.random.Generator, step: int, progress: float) -> float:
    for group in recipe.optimiser.param_groups:
        group["lr"] = recipe.learning_rate(step, progress)
    loss = recipe.loss(rng, step, progress)
    recipe.optimiser.zero_grad()
    loss.backward()
    if not nn.utils.clip_grad_norm_(recipe.network.parameters(), 1.0).isfinite():
        raise RunError(f"training diverged at step {step + 1}; try another --seed")
    recipe.optimiser.step()
    return float(loss.item())
