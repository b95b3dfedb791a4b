"""The data of some consecutive hops, as the search stages take it."""

import math
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from detector.arrays import F32, I64, Bool
from detector.config import WINDOW_SAMPLES
from detector.engine.geometry import Geometry
from detector.engine.stats import timing
from detector.jit import kernel
from detector.workers import Workers


class Spans(NamedTuple):
    """Templates, each with a range of positions in the block at which to correlate it exactly."""

    template: I64
    start: I64
    stop: I64

    @classmethod
    def of_rows(cls, parts: list[I64]) -> "Spans":
        return cls(*np.ascontiguousarray(np.concatenate([np.empty((0, 3), np.int64), *parts]).T))


@dataclass(frozen=True)
class Block:
    """Position 0 is the first sample of the first hop."""

    first_hop: int
    hops: int
    history: F32  # [channel, sample] with NaN in the gaps; it starts ahead of position 0
    recorded: F32  # [channel, position] with NaN in the gaps
    samples: F32  # [channel, position] with zeros in the gaps
    weights: F32  # [channel, position] 1 / norm of the template-long window that starts there; 0 if it is not live
    active: Bool  # [hop] whether any channel is live where a template could meet it
    seconds: dict[str, float]  # Spent on it, by stage.

    @classmethod
    def of(cls, first_hop: int, hops: int, history: F32, lead: int, geometry: Geometry, workers: Workers) -> "Block":
        recorded = history[:, lead:]
        samples, weights = np.empty(recorded.shape, np.float32), np.zeros(recorded.shape, np.float32)
        phase = first_hop * geometry.hop % geometry.length

        def weigh(channels: slice) -> None:
            _weigh(history[channels], lead, geometry.length, phase, samples[channels], weights[channels])

        seconds: dict[str, float] = {}
        with timing(seconds, "normalise"):
            workers.map(weigh, len(samples), len(samples), least=200_000 // len(samples[0]) + 1)
            live_before = np.concatenate([[0], np.cumsum(weights.max(axis=0) > 0)])
        starts = np.arange(hops) * geometry.hop
        active = live_before[starts + geometry.span + geometry.most_offset] > live_before[starts]
        return cls(first_hop, hops, history, recorded, samples, weights, active, seconds)

    def timing(self, stage: str) -> AbstractContextManager[None]:
        return timing(self.seconds, stage)

    def windows(self, geometry: Geometry, count: int, first: int = 0) -> F32:
        """A view [channel, window, sample]."""
        windows = np.lib.stride_tricks.sliding_window_view(self.recorded, WINDOW_SAMPLES, axis=1)
        return windows[:, :: geometry.hop][:, first : first + count]


@kernel("void(f4[:, ::1], i8, i8, i8, f4[:, ::1], f4[:, ::1])")
def _weigh(history: F32, lead: int, length: int, phase: int, samples: F32, weights: F32) -> None:
    """A window's sums are the tail of one fixed stretch of the grid plus the head of the next.

    A running sum would subtract, and lose the noise after a large earthquake to rounding. This way a sum touches
    only its own window's samples, in an order that does not depend on the block, and NaN marks just the windows
    that hold a gap.
    """
    size = samples.shape[1]
    sums, squares = np.empty(size), np.empty(size)
    windows = size - length + 1
    for channel in range(len(samples)):
        recorded = history[channel, lead:]
        for first in range(-phase, windows, length):
            total = square = 0.0
            for n in range(min(first + length, size) - 1, max(first, 0) - 1, -1):
                value = np.float64(recorded[np.uint64(n)])
                total += value
                square += value * value
                sums[np.uint64(n)], squares[np.uint64(n)] = total, square
            total = square = 0.0
            for n in range(first + 1, min(first + length, windows)):
                value = np.float64(recorded[np.uint64(n + length - 1)])
                total += value
                square += value * value
                if n >= 0:
                    sums[np.uint64(n)] += total
                    squares[np.uint64(n)] += square
        for n in range(windows):
            energy = squares[n] - sums[n] * sums[n] * (1 / length)
            weights[channel, n] = 1 / math.sqrt(energy) if energy > 1e-60 else 0.0
        for n in range(size):
            samples[channel, n] = recorded[n] if recorded[n] == recorded[n] else np.float32(0)
