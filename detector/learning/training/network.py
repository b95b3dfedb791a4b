"""The encoder's network.

A repeat can start anywhere in a window, and what such a shift leaves alone is the amplitude spectrum. Its fine
structure tells one source from another; its smooth trend mostly tells the instrument and the noise. The network
learns which parts of the window to trust, and how to project the fine structure of those to 64 bits.

Its layers are few, and all are matrix products, which is what ONNX Runtime is fast at.
"""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64
from detector.hashing.encoder import CODE_BITS

_FRAMES, _BANDS, _HIDDEN = 32, 16, 128
_TREND_BINS = 33  # To either side. The spectrum of a short pulse has no finer structure than this.
BINS = WINDOW_SAMPLES // 4
_SIDE = 32  # A window is taken as a square: sample `32 a + b` lies in row `a` and column `b`.
_GROUPS = _SIDE // 2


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


def folded_amplitudes(windows: Tensor) -> Tensor:
    """[n, 1024] to [n, 256]: the root of the summed power of Fourier coefficients `k` and `k + 256`.

    A pass band that is no wider than half of the spectrum loses nothing by that, wherever it lies, and a wider one
    has more bins than the code has bits. The bins come in the order of `bin_order`.
    """
    if not torch.onnx.is_in_onnx_export():
        amplitudes: Tensor = _FoldedAmplitudes.apply(windows)  # type: ignore[no-untyped-call]
        return amplitudes
    # ONNX Runtime's DFT is slow, and its matrix products are fast.
    down_columns, along_rows = map(torch.from_numpy, _two_passes())
    halfway = (down_columns @ windows.reshape(-1, _SIDE, _SIDE)).reshape(-1, _GROUPS, 2 * _SIDE)
    parts = halfway.transpose(0, 1) @ along_rows
    power = (parts * parts) @ torch.from_numpy(np.tile(np.eye(BINS // _GROUPS, dtype=np.float32), (4, 1)))
    return power.sqrt().transpose(0, 1).reshape(-1, BINS)


def bin_order() -> Tensor | slice:
    """An index for weights over the bins. Sorting them is done once, and sorting a spectrum for every window."""
    return torch.from_numpy(_grouped_bins().ravel()) if torch.onnx.is_in_onnx_export() else slice(None)


def _grouped_bins() -> I64:
    """[group, bin] The bins that leave `k` and `32 - k` when divided by 32 share their first pass, as do 0 and 16."""
    remainders = np.array([(k, _SIDE - k if k else _GROUPS) for k in range(_GROUPS)])
    bins: I64 = remainders[:, :, None] + np.arange(0, BINS, _SIDE)
    return bins.reshape(_GROUPS, -1)


def _two_passes() -> tuple[F32, F32]:
    """Cooley and Tukey's factors for real samples: [(group, part), a], and [group, (part, b), (part, half, bin)]."""
    steps, bins = np.arange(_SIDE), np.concatenate([_grouped_bins(), _grouped_bins() + BINS], axis=1)[:, None]
    angles = 2 * np.pi * steps[:_GROUPS, None] * steps / _SIDE
    first = np.stack([np.cos(angles), np.sin(angles)], axis=1)
    first[0, 1] = np.cos(np.pi * steps)
    # Down a column, each bin's wave is a combination of its group's two rows of the first pass.
    shares = first @ np.exp(-2j * np.pi * bins * steps[:, None] / _SIDE) / np.square(first).sum(axis=2, keepdims=True)
    second = shares[:, :, None] * np.exp(-2j * np.pi * bins * steps[:, None] / WINDOW_SAMPLES)[:, None]
    parts = np.concatenate([second.real, second.imag], axis=3).reshape(_GROUPS, 2 * _SIDE, -1)
    return first.reshape(_SIDE, _SIDE).astype(np.float32), parts.astype(np.float32)


class _FoldedAmplitudes(torch.autograd.Function):
    """torch's own gradient of a real FFT takes a complex one of the full length."""

    @staticmethod
    def forward(context: Any, windows: Tensor) -> Tensor:
        spectrum = torch.fft.rfft(windows)[:, : 2 * BINS]
        power = spectrum.real.square().addcmul_(spectrum.imag, spectrum.imag)
        amplitudes: Tensor = (power[:, :BINS] + power[:, BINS:]).add_(1e-12).sqrt_()
        context.save_for_backward(spectrum, amplitudes)
        return amplitudes

    @staticmethod
    def backward(context: Any, *gradients: Tensor) -> Tensor:
        spectrum, amplitudes = context.saved_tensors
        weights = (gradients[0] * (WINDOW_SAMPLES / 2) / amplitudes).repeat(1, 2)
        weights[:, 0] *= 2  # The inverse transform counts every other coefficient twice.
        gradient: Tensor = torch.fft.irfft(spectrum * weights, WINDOW_SAMPLES)
        return gradient
