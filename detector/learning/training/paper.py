"""This module is Naoi and Hirano's training recipe (their sections 2.1 and 2.2), adapted to a CPU.

It trains on triplets: an *anchor* window, a *positive* that is a shifted and noisy copy of the same original waveform,
and a *negative* from another original. docs/paper.md lists where the recipe departs from the paper.
"""

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64, Bool
from detector.hashing.encoder import CODE_BITS
from detector.learning.training.corpus import Corpus, cut_windows, unit, unit_peak
from detector.learning.training.paper_network import MOST_SMOOTHING_BLOCKS, PaperNetwork
from detector.learning.training.soap import Soap

_MARGIN, _POSITIVE_MARGIN = 3.0, 3.0  # These are the paper's theta 1 and theta 2.
_TRIPLET_WEIGHT, _QUANTISATION_WEIGHT, _ENTROPY_WEIGHT = 100.0, 1.0, 1.0
_SHIFT_SAMPLES = 300
_MOST_WHITE_NOISE, _MOST_SITE_NOISE = 0.5, 0.7  # The first is a share of a window's peak, and the second of its RMS.
# The paper names neither its optimiser nor its batch.
_LEARNING_RATE, _WARM_UP_STEPS, _BATCH_EVENTS = 5e-3, 10, 48
_SAMPLES = 4  # So many batches are drawn to choose the first weights, and so many for validation.
_BAND_SHARE = 0.9  # This share of the waveforms' energy lies below the frequency that counts as their highest.


class Paper:
    """This recipe trains Naoi and Hirano's network with their triplet loss."""

    name = "paper"

    def __init__(self, corpus: Corpus, device: torch.device) -> None:
        """Choose the network's first weights, and draw the validation data.

        As in the paper, every event is trained on, so validation uses separate triplets of the same events.
        """
        self._originals, self._device = Originals(corpus), device
        rng, self.network = np.random.default_rng(0), PaperNetwork()
        draws = (self._originals.draw(rng, noise=0) for _ in range(_SAMPLES))
        events = [(torch.from_numpy(clean), _with_white_noise(clean, rng)) for clean in draws]
        windows = np.concatenate([self._originals.draw(rng) for _ in range(_SAMPLES)])
        self.network.start(_with_white_noise(windows, rng), _highest_frequency(windows))
        # A wider band is harder to learn, and holds more of the white noise. The full noise collapses its codes.
        self._noise = 2.0 ** (self.network.smoothing_blocks() - MOST_SMOOTHING_BLOCKS)
        self._validation = [clean.lerp(noisy, self._noise) for clean, noisy in events]
        self.network.to(device, memory_format=torch.channels_last)  # type: ignore[call-overload]
        self.optimiser = Soap(self.network.parameters(), _LEARNING_RATE)

    def learning_rate(self, step: int, progress: float) -> float:
        return _LEARNING_RATE * min(1, (step + 1) / _WARM_UP_STEPS, 2 * (1 - progress))

    def loss(self, rng: np.random.Generator, step: int, progress: float) -> Tensor:
        waveforms = _with_white_noise(self._originals.draw(rng, self._noise), rng, self._noise)
        anchors = self.network.embed(waveforms.to(self._device))
        return total_loss(anchors, anchors.roll(len(anchors) // 2, 0), anchors[choose_negatives(anchors)])

    def validate(self, progress: float) -> float:
        """Return the share of triplets that the codes misjudge.

        The loss would hide progress, as negatives get harder.
        """
        return float(np.mean([misjudged(self.network.embed(one.to(self._device))) for one in self._validation]))


class Originals:
    """This class holds the waveforms of events and of quiet noise from which the training windows are drawn."""

    def __init__(self, corpus: Corpus) -> None:
        self._corpus = corpus
        # The paper takes its noise from before the activity began; here it is the quieter half of the stretches.
        peaks = np.maximum(corpus.noise.max(axis=2), -corpus.noise.min(axis=2))
        live = peaks > 0
        logs = np.log(np.where(live, peaks, 1))
        logs -= live * logs.sum(axis=0) / live.sum(axis=0).clip(1)
        levels = logs.sum(axis=1) / live.sum(axis=1).clip(1)
        self._has_noise: Bool = live & (levels <= np.median(levels))[:, None]
        self._has_event: Bool = np.asarray(corpus.events.any(axis=2))
        self._shares = self._has_event.sum(axis=0) / self._has_event.sum()

    def draw(self, rng: np.random.Generator, noise: float = 1.0) -> F32:
        """Draw two randomly shifted windows of each of some events, as an array [window, sample] with peaks of 1.

        The array's second half pairs up with its first. All windows come from one channel, since a search compares only
        within a channel, unless that channel has too few events. Unless `noise` is 0, as many stretches of noise join
        the events, and each window gets some of the channel's noise, scaled by `noise`.
        """
        corpus = self._corpus
        channels = rng.choice(len(self._shares), np.count_nonzero(self._shares), replace=False, p=self._shares)

        def cut(stretches: F32, present: Bool) -> F32:
            rows, row_channels = _choose(present, channels, rng)
            firsts = corpus.lead + rng.integers(-_SHIFT_SAMPLES, _SHIFT_SAMPLES + 1, (2, len(rows)))
            return cut_windows(stretches, rows, row_channels, firsts)

        kinds = [(corpus.events, self._has_event), (corpus.noise, self._has_noise)][: 2 if noise else 1]
        windows = unit(np.concatenate([cut(*kind) for kind in kinds], axis=1).reshape(-1, WINDOW_SAMPLES))
        if noise and len(places := np.flatnonzero(self._has_noise[:, channels[0]])):
            rows, firsts = rng.choice(places, len(windows)), rng.integers(2 * corpus.lead + 1, size=len(windows))
            levels = rng.uniform(0, noise * _MOST_SITE_NOISE, (len(windows), 1)).astype(np.float32)
            windows += levels * unit(cut_windows(corpus.noise, rows, channels[:1], firsts))
        return unit_peak(windows)


def total_loss(anchors: Tensor, positives: Tensor, negatives: Tensor) -> Tensor:
    """Return the loss of the paper's equations 1 to 4, for embeddings [triplet, bit].

    The entropy term is squared and takes the unrounded outputs, or it would have no gradient.
    """
    near, far = (anchors - positives).norm(dim=1), (anchors - negatives).norm(dim=1)
    triplet = ((near - far + _MARGIN).relu() + (near - _POSITIVE_MARGIN).relu()).mean() / 2
    quantisation = (anchors - anchors.round()).norm(dim=1).mean() / 2
    entropy = (anchors.mean(dim=0) - 0.5).square().mean() / 2
    loss: Tensor = _TRIPLET_WEIGHT * triplet + _QUANTISATION_WEIGHT * quantisation + _ENTROPY_WEIGHT * entropy
    return loss


def choose_negatives(embeddings: Tensor) -> Tensor:
    """Return for each anchor the index of the embedding that is to serve as its negative.

    That is the nearest embedding of another original that lies further away than the anchor's positive, and so is
    semi-hard if any is. If there is none, a hard negative is taken. Always taking the very nearest can shrink all codes
    to one.
    """
    distances, is_hard, is_negative = _triplets(embeddings)
    return (distances + CODE_BITS * is_hard).masked_fill_(~is_negative, torch.inf).argmin(dim=1)


def misjudged(embeddings: Tensor) -> float:
    """Return the share of all triplets whose negative's code is no further from the anchor's than the positive's is."""
    _, is_hard, is_negative = _triplets(embeddings.round())
    return is_hard[is_negative].float().mean().item()


def _triplets(embeddings: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Compare all embeddings, whose two halves must come from the same originals in the same order.

    Return three arrays [anchor, other]: the distance, whether the distance is no more than that of the anchor's
    positive, and whether the other embedding comes from a different original.
    """
    places, half = torch.arange(len(embeddings), device=embeddings.device), len(embeddings) // 2
    distances = torch.cdist(embeddings.detach(), embeddings.detach())
    return distances, distances <= distances[places, places.roll(half), None], places[:, None] % half != places % half


def _choose(present: Bool, channels: I64, rng: np.random.Generator) -> tuple[I64, I64]:
    """Draw the rows and channels of a batch of different waveforms, from those that are `present[row, channel]`.

    The `channels` are used in their order, and as few of them as will do.
    """
    rows, row_channels = list[int](), list[int]()
    for channel in channels:
        rows += rng.permutation(np.flatnonzero(present[:, channel]))[: _BATCH_EVENTS - len(rows)].tolist()
        row_channels += [channel] * (len(rows) - len(row_channels))
        if len(rows) == _BATCH_EVENTS:
            break
    return np.array(rows, np.int64), np.array(row_channels, np.int64)


def _with_white_noise(windows: F32, rng: np.random.Generator, scale: float = 1.0) -> Tensor:
    heights = rng.uniform(0, scale * _MOST_WHITE_NOISE, (len(windows), 1)).astype(np.float32)
    return torch.from_numpy(windows + heights * (2 * rng.random(windows.shape, np.float32) - 1))


def _highest_frequency(windows: F32) -> float:
    """Return the frequency, in cycles a sample, below which nine tenths of the windows' energy lies."""
    energy = np.square(abs(scipy.fft.rfft(windows))).sum(axis=0).cumsum()
    return int(np.searchsorted(energy, _BAND_SHARE * energy[-1])) / WINDOW_SAMPLES
