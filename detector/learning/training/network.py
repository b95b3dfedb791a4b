"""This module holds the encoder's network, and the amplitude spectrum that the network works on.

A repeat can start anywhere in a window, and such a shift leaves the amplitude spectrum alone. The spectrum's fine
structure tells one source from another, while its smooth trend mostly tells the instrument and the noise. The network
learns which parts of the window to trust, and how to project the fine structure of those parts to 64 bits.

The layers are few, and all are matrix products, which ONNX Runtime is fast at. The spectrum is computed in one way for
training and in another for the exported model, whichever is cheapest.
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
# The trend is a mean over so many bins to either side. The spectrum of a short pulse has no finer structure.
_TREND_BINS = 33
BINS = WINDOW_SAMPLES // 4
_SIDE = 32  # A window is taken as a square: sample `32 a + b` lies in row `a` and column `b`.
_GROUPS = _SIDE // 2


class EncoderNetwork(nn.Module):
    """This network makes a code from the fine structure of a window's amplitude spectrum, and from its envelope."""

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
        """Map windows [n, 1024] of unit RMS to outputs [n, 64], whose signs are the bits of the codes."""
        envelope = torch.log(windows.square().reshape(-1, _FRAMES, WINDOW_SAMPLES // _FRAMES).mean(dim=2) + 0.02) * 0.5
        gate = torch.sigmoid(self.loudness * envelope + self.gate(envelope))
        amplitudes, order = folded_amplitudes(windows * (gate @ self.stretch)), bin_order()
        bands = torch.log(amplitudes @ self.pool[order] + 0.05) * 0.5
        outline: Tensor = self.outline(torch.cat([bands, envelope], dim=1))
        outputs = amplitudes @ (self.detrend @ self.fine)[order] + outline
        # Each window has the same weight in a template's vote.
        return outputs / ((outputs * outputs).mean(dim=1, keepdim=True) + 1e-8).sqrt()


def interpolation(size: int, factor: int) -> Tensor:
    """Return the matrix that interpolates `size` values linearly to `factor` times as many.

    ONNX Runtime's operator for interpolation is much slower than a matrix product.
    """
    places = ((torch.arange(size * factor) + 0.5) / factor - 0.5).clamp(0, size - 1)
    return functional.relu(1 - (torch.arange(size)[:, None] - places).abs())


def folded_amplitudes(windows: Tensor) -> Tensor:
    """Return the amplitude spectra [n, 256] of windows [n, 1024], with the upper half folded onto the lower.

    Bin `k` is the root of the summed power of the Fourier coefficients `k` and `k + 256`. A pass band that is no wider
    than half of the spectrum loses nothing by that, wherever it lies, and a wider band has more bins than the code has
    bits. The bins come in the order of `bin_order`.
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
    """Return the index that puts weights over frequency bins into the order of `folded_amplitudes`.

    An exported model's bins are not sorted. The weights are reordered once, where a spectrum would be sorted for every
    window.
    """
    return torch.from_numpy(_grouped_bins().ravel()) if torch.onnx.is_in_onnx_export() else slice(None)


def _grouped_bins() -> I64:
    """Return the frequency bins [group, bin], in groups that share the first pass of the Fourier transform.

    A group holds the bins that leave `k` or `32 - k` when divided by 32. The remainders 0 and 16 form one group too.
    """
    remainders = np.array([(k, _SIDE - k if k else _GROUPS) for k in range(_GROUPS)])
    bins: I64 = remainders[:, :, None] + np.arange(0, BINS, _SIDE)
    return bins.reshape(_GROUPS, -1)


def _two_passes() -> tuple[F32, F32]:
    """Return the two matrices of Cooley and Tukey's Fourier transform, for real samples laid out as a square.

    The first runs down the columns, and has the axes [(group, part), row]. The second runs along the rows, and has the
    axes [group, (part, column), (part, half, bin)]. A part is the real or the imaginary one, and a half is the lower or
    the upper half of the spectrum.
    """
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
    """This torch function computes the folded amplitude spectrum, with a cheaper gradient than torch's.

    For the gradient of a real FFT, torch takes a complex FFT of the full length.
    """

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
