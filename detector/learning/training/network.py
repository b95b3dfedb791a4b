"""The encoder's network.

A repeat can start anywhere in a window, and what such a shift leaves alone is the amplitude spectrum. Its fine
structure tells one source from another; its smooth trend mostly tells the instrument and the noise. The network
learns which parts of the window to trust, and how to project the fine structure of those to 64 bits.

Its layers are few, and all are matrix products, which is what ONNX Runtime is fast at.
"""

import torch
from torch import Tensor, nn
from torch.nn import functional

from detector.core.config.schema import WINDOW_SAMPLES
from detector.hashing.encoder import CODE_BITS
from detector.learning.training.spectrum import BINS, bin_order, folded_amplitudes

_FRAMES, _BANDS, _HIDDEN = 32, 16, 128
_TREND_BINS = 33  # To either side. The spectrum of a short pulse has no finer structure than this.


class EncoderNetwork(nn.Module):
    stretch: Tensor
    pool: Tensor
    detrend: Tensor

    def __init__(self) -> None:
        super().__init__()
        self.loudness = nn.Parameter(torch.ones(()))
        self.gate = nn.Sequential(nn.Linear(_FRAMES, _FRAMES), nn.ReLU(), last := nn.Linear(_FRAMES, _FRAMES))
        # Any 64 neighbouring bins start out spread over all bits and at right angles, wherever the pass band lies.
        rotation = torch.linalg.qr(torch.randn(CODE_BITS, CODE_BITS)).Q
        self.fine = nn.Parameter(rotation.repeat(BINS // CODE_BITS, 1) * torch.randn(BINS, 1).sign())
        self.outline = nn.Sequential(
            nn.Linear(_BANDS + _FRAMES, _HIDDEN), nn.ReLU(), out := nn.Linear(_HIDDEN, CODE_BITS)
        )
        with torch.no_grad():
            last.weight.mul_(0.1)
            out.weight.mul_(0.3)
            out.bias.zero_()
        bands = interpolation(_BANDS, BINS // _BANDS).T
        trend = functional.relu(1 - (torch.arange(BINS)[:, None] - torch.arange(BINS)).abs() / _TREND_BINS)
        # Amplitudes are to be near 1, and the gate is about half open.
        self.register_buffer("stretch", interpolation(_FRAMES, WINDOW_SAMPLES // _FRAMES) / 16, persistent=False)
        self.register_buffer("pool", bands / bands.sum(dim=0), persistent=False)
        self.register_buffer("detrend", torch.eye(BINS) - trend / trend.sum(dim=0), persistent=False)

    def forward(self, windows: Tensor) -> Tensor:
        """[n, 1024] of unit RMS to [n, 64]."""
        envelope = torch.log(windows.square().reshape(-1, _FRAMES, WINDOW_SAMPLES // _FRAMES).mean(dim=2) + 0.02) * 0.5
        gate = torch.sigmoid(self.loudness * envelope + self.gate(envelope))
        amplitudes, order = folded_amplitudes(windows * (gate @ self.stretch)), bin_order()
        bands = torch.log(amplitudes @ self.pool[order] + 0.05) * 0.5
        outline: Tensor = self.outline(torch.cat([bands, envelope], dim=1))
        outputs = amplitudes @ (self.detrend @ self.fine)[order] + outline
        # Each window has the same weight in a template's vote.
        return outputs / ((outputs * outputs).mean(dim=1, keepdim=True) + 1e-8).sqrt()


def interpolation(size: int, factor: int) -> Tensor:
    """The matrix that stretches `size` values linearly: ONNX Runtime's own interpolation is much slower."""
    places = ((torch.arange(size * factor) + 0.5) / factor - 0.5).clamp(0, size - 1)
    return functional.relu(1 - (torch.arange(size)[:, None] - places).abs())
