"""The network of Naoi and Hirano's Table 1."""

from torch import Tensor, nn

from detector.config import WINDOW_SAMPLES
from detector.hashing.encoder import CODE_BITS

_BLOCKS, _FILTERS = 7, 32


class PaperNetwork(nn.Module):
    """Its convolutions are two-dimensional with a height of 1, which ONNX Runtime runs faster."""

    def __init__(self) -> None:
        super().__init__()
        layers: list[nn.Module] = []
        for number in range(2 * _BLOCKS):
            convolution = nn.Conv2d(_FILTERS if number else 1, _FILTERS, (1, 3), padding=(0, 1))
            nn.init.kaiming_normal_(convolution.weight, nonlinearity="relu")  # torch's default fades over 14 layers.
            layers += [convolution, nn.ReLU(), *([nn.MaxPool2d((1, 2))] if number % 2 else [])]
        self.layers = nn.Sequential(*layers, nn.Flatten(), nn.Linear(_FILTERS * WINDOW_SAMPLES >> _BLOCKS, CODE_BITS))

    def embed(self, waveforms: Tensor) -> Tensor:
        """The embedding vectors of training, whose waveforms are normalised before their noise is added."""
        logits: Tensor = self.layers(waveforms[:, None, None])
        return logits.sigmoid()

    def forward(self, windows: Tensor) -> Tensor:
        """An output is positive where the embedding would round to 1."""
        logits: Tensor = self.layers((windows / (windows.abs().amax(dim=1, keepdim=True) + 1e-12))[:, None, None])
        return logits
