"""This module is the default training recipe.

It teaches the encoder that a weak, shifted repeat must score better with one of its templates than unrelated pairs do.
"""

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
_NEVER = -1e4  # A pair with this score counts for nothing.


class Contrastive:
    """This recipe trains the encoder on small simulated searches, in which repeats must stand out from noise."""

    name = "contrastive"

    def __init__(
        self,
        corpora: Sequence[Corpus],
        device: torch.device,
        network: nn.Module | None = None,
        weight_decay: float = _WEIGHT_DECAY,
    ) -> None:
        """Prepare to train on the corpora. Each step draws one corpus, so one that is listed twice counts double."""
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
        # The bits are soft, and harden as training goes on. Their scale is fixed, so the network cannot keep them soft.
        outputs = functional.normalize(outputs, dim=-1) * math.sqrt(outputs.shape[-1])
        bits = functional.normalize(torch.tanh(outputs * (1 + 3 * progress)), dim=-1) * live[..., None]
        return _missed(bits, live, matching, itself) + _BALANCE * _bias(bits, live)


def _missed(bits: Tensor, live: Tensor, matching: Tensor, itself: Tensor) -> Tensor:
    """Return the loss for repeats whose matching templates do not stand out.

    One template is enough to find an event. So a repeat's best match must beat the repeat's scores with unrelated
    templates, and the scores of the background.
    """
    repeats, templates = matching.shape
    shared = live[templates:].flatten(1) @ live[:templates].flatten(1).T
    agreement = bits[templates:].flatten(1) @ bits[:templates].flatten(1).T
    scores = _SHARPNESS * _standardised(agreement / shared.clamp(min=1).sqrt())
    matching = matching & (shared[:repeats] > 0)
    found = scores[:repeats].masked_fill(~matching, _NEVER).logsumexp(dim=1)
    wrong = scores[:repeats].masked_fill(matching | itself, _NEVER).logsumexp(dim=1)
    # The whole background weighs as much as one hop.
    background = scores[repeats:].logsumexp(dim=(0, 1)) - math.log(BACKGROUND_HOPS)
    counted = matching.any(dim=1)
    return (functional.softplus(torch.logaddexp(wrong, background) - found) * counted).sum() / counted.sum().clamp(
        min=1
    )


def _bias(bits: Tensor, live: Tensor) -> Tensor:
    """Return the loss for bits that are mostly set, or mostly clear, in a channel's background, and so say little."""
    sums, counts = (values[-BACKGROUND_HOPS:].sum(dim=(0, 2)) for values in (bits, live))
    return (sums / counts.clamp(min=1)[:, None]).square().sum(dim=1).mean()


def _standardised(agreement: Tensor) -> Tensor:
    """Express how well the codes of each [hop, template] agree, in standard deviations of the template with noise.

    A search scores in the same way. One batch holds little noise, so half of a template's variance is taken from the
    mean of all templates.
    """
    variance, mean = torch.var_mean(agreement[-BACKGROUND_HOPS:], dim=0)
    return (agreement - mean) / ((variance + variance.mean()) / 2 + 1e-4).sqrt()


def _drop_vanished(network: nn.Module) -> None:
    """Set tiny weights to zero. An unused weight would decay to a denormal number, on which processors are slow."""
    for weights in network.parameters():
        weights.data.copy_(functional.hardshrink(weights.data, 1e-15))
