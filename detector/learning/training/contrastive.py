"""The default recipe: a weak, shifted repeat must score better with one of its templates than other pairs do."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from detector.core.config.schema import WINDOW_SAMPLES
from detector.learning.training.batch import BACKGROUND_HOPS, draw_batch
from detector.learning.training.corpus import Corpus
from detector.learning.training.network import EncoderNetwork

_SHARPNESS = 1.5
_BALANCE = 2.0
_LEARNING_RATE = 1e-2
_WEIGHT_DECAY = 0.3  # One site has few repeats, and the network could learn them by heart.
_VALIDATION_STEPS = 4
_NEVER = -1e4  # A score that counts for nothing.


class Contrastive:
    name = "contrastive"

    def __init__(
        self,
        corpora: Sequence[Corpus],
        device: torch.device,
        network: nn.Module | None = None,
        weight_decay: float = _WEIGHT_DECAY,
    ) -> None:
        """A step draws one of the corpora; one that is listed twice is drawn twice as often."""
        self.network = (network or EncoderNetwork()).to(device)
        self.optimiser = torch.optim.AdamW(
            self.network.parameters(), _LEARNING_RATE, (0.9, 0.99), weight_decay=weight_decay
        )
        self.optimiser.register_step_post_hook(lambda *_: _drop_vanished(self.network))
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
        groups = corpora[rng.integers(len(corpora))]
        batch = draw_batch(groups[rng.integers(len(groups))], rng)
        windows, matching, itself = (torch.from_numpy(array).to(self._device) for array in batch)
        live = torch.from_numpy(batch.windows.any(axis=-1)).to(windows)
        outputs = self.network(windows.reshape(-1, WINDOW_SAMPLES)).reshape(*live.shape, -1)
        # Soft bits that harden as training goes on, at a fixed scale so that the network cannot keep them soft.
        outputs = functional.normalize(outputs, dim=-1) * math.sqrt(outputs.shape[-1])
        bits = functional.normalize(torch.tanh(outputs * (1 + 3 * progress)), dim=-1) * live[..., None]
        return _missed(bits, live, matching, itself) + _BALANCE * _bias(bits, live)


def _missed(bits: Tensor, live: Tensor, matching: Tensor, itself: Tensor) -> Tensor:
    """One template is enough to find an event, so its best match must beat its other pairs and the background's."""
    repeats, templates = matching.shape
    shared = live[templates:].flatten(1) @ live[:templates].flatten(1).T
    agreement = bits[templates:].flatten(1) @ bits[:templates].flatten(1).T
    scores = _SHARPNESS * _standardised(agreement / shared.clamp(min=1).sqrt())
    matching = matching & (shared[:repeats] > 0)
    found = scores[:repeats].masked_fill(~matching, _NEVER).logsumexp(dim=1)
    wrong = scores[:repeats].masked_fill(matching | itself, _NEVER).logsumexp(dim=1)
    background = scores[repeats:].logsumexp(dim=(0, 1)) - math.log(BACKGROUND_HOPS)  # As much as one hop has.
    counted = matching.any(dim=1)
    return (functional.softplus(torch.logaddexp(wrong, background) - found) * counted).sum() / counted.sum().clamp(
        min=1
    )


def _bias(bits: Tensor, live: Tensor) -> Tensor:
    """A bit that is mostly set in a channel's background, or mostly clear, says little."""
    sums, counts = (values[-BACKGROUND_HOPS:].sum(dim=(0, 2)) for values in (bits, live))
    return (sums / counts.clamp(min=1)[:, None]).square().sum(dim=1).mean()


def _standardised(agreement: Tensor) -> Tensor:
    """[hop, template] in deviations from each template's usual one, as the search has it.

    The background of one step is small, so half of a template's variance is taken from the others.
    """
    variance, mean = torch.var_mean(agreement[-BACKGROUND_HOPS:], dim=0)
    return (agreement - mean) / ((variance + variance.mean()) / 2 + 1e-4).sqrt()


def _drop_vanished(network: nn.Module) -> None:
    """A weight that nothing uses would decay to a denormal number, and processors are very slow with those."""
    for weights in network.parameters():
        weights.data.copy_(functional.hardshrink(weights.data, 1e-15))
