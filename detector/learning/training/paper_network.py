"""This module holds the convolutional network of Naoi and Hirano's Table 1."""

import torch
from torch import Tensor, nn
from torch.nn import functional

from detector.core.config.schema import WINDOW_SAMPLES
from detector.hashing.encoder import CODE_BITS

_BLOCKS, _FILTERS = 7, 32
_BLOCK_LAYERS = 5
MOST_SMOOTHING_BLOCKS = 3
_LEAST_SAMPLES_A_PERIOD = 4
_MIRRORED_CONVOLUTIONS = 4


class PaperNetwork(nn.Module):
    """This is Naoi and Hirano's encoder, with seven blocks of convolutions and one dense layer.

    The convolutions are two-dimensional with a height of 1, which ONNX Runtime runs faster.

    A *smoothing block* is a block whose weights take running means: its first two filters carry the positive and the
    negative part of the waveform, and the others are zero. Such blocks are not trained, and cost next to nothing.
    """

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for number in range(2 * _BLOCKS):
            convolution = nn.Conv2d(_FILTERS if number else 1, _FILTERS, (1, 3), padding=(0, 1))
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")  # torch's default fades over 14 layers.
            layers += [convolution, *([nn.MaxPool2d((1, 2))] if number % 2 else []), nn.ReLU()]
        self.layers = nn.Sequential(*layers, nn.Flatten(), nn.Linear(_FILTERS * WINDOW_SAMPLES >> _BLOCKS, CODE_BITS))

    @torch.no_grad()
    def start(self, waveforms: Tensor, highest: float) -> None:
        """Choose the first weights for waveforms like these, whose band ends at `highest` cycles a sample.

        A convolution of three samples cannot resolve a heavily oversampled wave, so the first blocks only smooth and
        decimate such data. The next convolutions begin as linear filters, and the dense layer treats all parts of the
        window alike.
        """
        blocks = sum(highest * 2**n * _LEAST_SAMPLES_A_PERIOD <= 1 for n in range(1, MOST_SMOOTHING_BLOCKS + 1))
        for number, (weight, bias) in enumerate(self._convolutions()):
            bias.zero_()
            if number < 2 * blocks:
                weight.copy_(_running_mean(weight))
            elif number < 2 * blocks + _MIRRORED_CONVOLUTIONS:  # relu(x) - relu(-x) is x.
                weight[:, 1::2] = -weight[:, :-1:2]
                weight[1::2] = -weight[::2]
        dense = self.layers[-1].get_parameter("weight").view(CODE_BITS, _FILTERS, -1)
        dense.copy_(dense[..., :1].clone())
        values = waveforms[:, None, None]
        for number, layer in enumerate(self.layers):
            if number >= blocks * _BLOCK_LAYERS and isinstance(layer, nn.Conv2d | nn.Linear):
                deviation, mean = torch.std_mean(layer(values).transpose(0, 1).flatten(1), dim=1)
                layer.get_parameter("bias").sub_(mean).div_(deviation + 1e-6)
                layer.weight.transpose(0, -1).div_(deviation + 1e-6)
            values = layer(values)

    def smoothing_blocks(self) -> int:
        """Return how many of the first blocks only smooth the waveform.

        The number is read from the weights, so it is also right for the weights of a checkpoint or of another encoder.
        """
        first = self._convolutions()[: 2 * MOST_SMOOTHING_BLOCKS]
        smooth = [torch.equal(weight, _running_mean(weight)) and not bias.any() for weight, bias in first]
        return [*smooth, False].index(False) // 2

    def embed(self, waveforms: Tensor) -> Tensor:
        """Return the embeddings [n, 64], between 0 and 1, on which the training's loss is computed.

        The waveforms [n, 1024] are not normalised here, because training does that before it adds noise.
        """
        values, blocks = waveforms[:, None, None], self.smoothing_blocks()
        for _ in range(blocks):
            values, waveforms = _smoothed(waveforms)
        halved = waveforms.is_cpu and torch.cpu._is_avx512_bf16_supported()
        with torch.autocast("cpu", torch.bfloat16, enabled=halved):
            features = self._features(values, blocks)
        logits: Tensor = self.layers[-1](features.float())
        return logits.sigmoid()

    def forward(self, windows: Tensor) -> Tensor:
        """Map windows [n, 1024] to outputs [n, 64], which are positive where the embedding would round to 1."""
        values = (windows / (windows.abs().amax(dim=1, keepdim=True) + 1e-12))[:, None, None]
        blocks = self.smoothing_blocks()
        for layer in list(self.layers)[: blocks * _BLOCK_LAYERS]:
            if isinstance(layer, nn.Conv2d):
                values = functional.conv2d(
                    values, layer.weight[:2, :2], layer.get_parameter("bias")[:2], padding=(0, 1)
                )
            else:
                values = layer(values)
        logits: Tensor = self.layers[-1](self._features(values, blocks))
        return logits

    def _features(self, values: Tensor, blocks: int) -> Tensor:
        """Turn the output of the first `blocks` smoothing blocks into the dense layer's input."""
        weight, bias = self._convolutions()[2 * blocks]
        values = functional.conv2d(values, weight[:, :2] if blocks else weight, bias, padding=(0, 1))
        features: Tensor = self.layers[blocks * _BLOCK_LAYERS + 1 : -1](values)
        return features

    def _convolutions(self) -> list[tuple[Tensor, Tensor]]:
        return [(layer.weight, layer.get_parameter("bias")) for layer in self.layers if isinstance(layer, nn.Conv2d)]


def _running_mean(like: Tensor) -> Tensor:
    """Return the weights of a smoothing convolution, in the shape of `like`."""
    signs = like.new_zeros(_FILTERS)
    signs[:2] = like.new_tensor([1, -1])
    return (signs[:, None] * signs[: like.shape[1]] / 3)[..., None, None].expand(like.shape)


def _smoothed(waveforms: Tensor) -> tuple[Tensor, Tensor]:
    """Smooth and decimate the waveforms as a block of running means would, ten times faster than by convolution.

    Return the block's output, which is the positive and the negative part of the smoothed waveforms at half the rate.
    Also return the difference of the two parts, which is the next block's waveform.
    """
    for _ in range(2):
        padded = functional.pad(waveforms, (1, 1))
        waveforms = (padded[:, :-2] + waveforms).add_(padded[:, 2:]).div_(3)
    even, odd = waveforms[:, ::2], waveforms[:, 1::2]
    above, below = torch.maximum(even, odd).relu_(), torch.minimum(even, odd).neg_().relu_()
    return torch.stack([above, below], dim=2)[:, None].permute(0, 3, 1, 2), above - below
