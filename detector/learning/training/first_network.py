"""This module holds the network of wavehash's first encoders, so that a training can still start from one of them."""

import math

import torch
from torch import Tensor, nn

from detector.core.config.schema import WINDOW_SAMPLES
from detector.hashing.encoder import CODE_BITS
from detector.learning.training.network import interpolation

_FRAME_SAMPLES = 16
_FRAMES = WINDOW_SAMPLES // _FRAME_SAMPLES
_BINS = WINDOW_SAMPLES // 2
_BANDS = 32
_HIDDEN = 8


class FirstNetwork(nn.Module):
    """This network makes a code from a window's envelope, and from its gated and whitened amplitude spectrum."""

    def __init__(self) -> None:
        super().__init__()
        self.gate = nn.Sequential(
            nn.Conv1d(2, _HIDDEN, 5, padding=2),
            nn.ReLU(),
            nn.Conv1d(_HIDDEN, _HIDDEN, 5, padding=4, dilation=2),
            nn.ReLU(),
            nn.Conv1d(_HIDDEN, 1, 5, padding=8, dilation=4),
        )
        self.whiten = nn.Sequential(nn.Conv1d(2, _HIDDEN, 3, padding=1), nn.ReLU(), nn.Conv1d(_HIDDEN, 2, 3, padding=1))
        self.fine = nn.Linear(_BINS, CODE_BITS, bias=False)
        self.trend = nn.Linear(_BANDS + _FRAMES, CODE_BITS)
        self.shape = nn.Sequential(nn.Linear(_BANDS + _FRAMES, 64), nn.ReLU(), nn.Linear(64, CODE_BITS, bias=False))

    def forward(self, windows: Tensor) -> Tensor:
        """Map windows [n, 1024] of unit RMS to outputs [n, 64], whose signs are the bits of the codes."""
        envelope = _rms(windows.reshape(-1, _FRAMES, _FRAME_SAMPLES))
        gate = torch.sigmoid(self.gate(_both_scales(envelope)))
        gated = windows * _stretch(gate, _FRAME_SAMPLES)[:, 0]
        amplitude = amplitudes(gated)
        amplitude = amplitude / _rms(amplitude)[:, None]
        bands = amplitude.reshape(-1, _BANDS, _BINS // _BANDS).mean(dim=2)
        level, gain = _stretch(self.whiten(_both_scales(bands)), _BINS // _BANDS).unbind(dim=1)
        smooth = _stretch(bands[:, None], _BINS // _BANDS)[:, 0]
        fine = (amplitude - smooth * (1 + 0.1 * level)) * torch.sigmoid(gain)
        fine = fine / _rms(fine)[:, None]
        outline = torch.cat([bands, envelope], dim=1)
        outputs: Tensor = self.fine(fine) * 0.5 + self.trend(outline) + self.shape(outline)
        return outputs


def _rms(values: Tensor) -> Tensor:
    return torch.sqrt((values * values).mean(dim=-1) + 1e-8)


def _both_scales(values: Tensor) -> Tensor:
    return torch.stack([values, torch.log(values + 0.03)], dim=1)


def _stretch(values: Tensor, factor: int) -> Tensor:
    return values @ interpolation(int(values.shape[-1]), factor).to(values.device)


def amplitudes(windows: Tensor) -> Tensor:
    """Return the moduli of the first 512 Fourier coefficients of each window [n, 1024].

    ONNX Runtime's DFT is slow, so an exported network splits 1024 into 32 x 32, and uses two small matrix products.
    """
    if not torch.onnx.is_in_onnx_export():
        spectrum = torch.view_as_real(torch.fft.rfft(windows)[:, :_BINS])
        return torch.sqrt((spectrum * spectrum).sum(dim=-1) + 1e-8)
    side = math.isqrt(WINDOW_SAMPLES)
    steps = torch.arange(side, dtype=torch.float64)
    # Sample `32 a + b` meets bin `k + 32 m` at the angle 2 pi (a k / 32 + b (k + 32 m) / 1024).
    first = 2 * math.pi * steps[:, None] * steps / side
    # The axes are [(k, real or imaginary part), a].
    over_a = torch.stack([first.cos(), -first.sin()], dim=1).reshape(2 * side, side).float()
    second = 2 * math.pi * steps[:, None] * (steps[:, None, None] + side * steps[: side // 2]) / WINDOW_SAMPLES
    cos, sin = second.cos(), second.sin()
    over_b = torch.cat([torch.cat([cos, -sin], dim=2), torch.cat([sin, cos], dim=2)], dim=1).float()
    halfway = (over_a @ windows.reshape(-1, side, side)).reshape(-1, side, 2 * side).transpose(0, 1)
    real, imaginary = (halfway @ over_b).split(side // 2, dim=2)  # The axes are [k, window, m].
    return torch.sqrt(real * real + imaginary * imaginary + 1e-8).permute(1, 2, 0).reshape(-1, _BINS)
