"""A window's amplitude spectrum, in the form that is cheapest to train and in the one that is cheapest to run."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from detector.core.config.schema import WINDOW_SAMPLES
from detector.core.datatypes.arrays import F32, I64

BINS = WINDOW_SAMPLES // 4
_SIDE = 32  # A window is taken as a square: sample `32 a + b` lies in row `a` and column `b`.
_GROUPS = _SIDE // 2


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
