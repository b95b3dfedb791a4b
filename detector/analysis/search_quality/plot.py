"""This module draws the results of `wavehash evaluate` as one picture with six panels."""

from typing import BinaryIO

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from detector.analysis.search_quality.comparison import Evaluation
from detector.analysis.search_quality.hash_quality import SHIFTS, Pairs
from detector.core.datatypes.arrays import F64

_MARKERS = {"exhaustive": "ks", "cascade": "C0o", "keep": "C1^", "paper": "C2D"}


def draw(
    evaluation: Evaluation, pairs: Pairs, balance: dict[str, F64], stability: F64, usual: float, file: BinaryIO
) -> None:
    """Write a PNG that shows each search setting's recall against its cost, and the quality of the hash.

    `pairs` holds Hamming distances against correlations, `balance` how often each bit is set, and `stability` the
    distances as a window shifts. `usual` is the Hamming distance between unrelated codes.
    """
    figure = Figure(figsize=(15, 8.5), layout="constrained")
    (by_time, by_pairs, shifts), (single, averaged, bits) = figure.subplots(2, 3)
    _recall(by_time, evaluation, "cpu_seconds", "CPU seconds")
    _recall(by_pairs, evaluation, "share_correlated", "Share of pairs correlated")
    if evaluation.reference.new:
        shares = np.geomspace(min(1e-3, by_pairs.get_xlim()[0]), 1)
        by_pairs.plot(shares, np.array([evaluation.reference.by_chance(s) for s in shares]), ":k", label="random picks")
        by_pairs.legend(loc="lower right")
    _against_correlation(single, pairs.by_channel, "Pairs of templates, one channel")
    _against_correlation(averaged, pairs.averaged, "Pairs of templates, mean of the channels")
    _stability(shifts, stability, usual)
    for name, ones in balance.items():
        bits.plot(ones, ".", label=name)
    bits.axhline(0.5, color="k", linestyle=":")
    bits.set(title="Bit balance", xlabel="Bit", ylabel="Share of codes in which it is set", ylim=(-0.02, 1.02))
    bits.legend()
    figure.savefig(file, format="png", dpi=100)


def _recall(axes: Axes, evaluation: Evaluation, cost: str, label: str) -> None:
    kinds = set()
    for outcome in evaluation.outcomes:
        if outcome.recall is not None and getattr(outcome, cost) > 0:
            point, (kind, *rest) = (getattr(outcome, cost), outcome.recall), outcome.setting.replace(",", "").split()
            axes.plot(*point, _MARKERS[kind], label=None if kind in kinds else kind)
            axes.annotate("".join(rest[-1:]), point, (0, -13), textcoords="offset points", ha="center", size=8)
            kinds.add(kind)
    axes.set(title="Recall against cost", xlabel=label, ylabel="Share of the new events kept", ylim=(-0.05, 1.05))
    axes.set_xscale("log" if kinds else "linear")
    axes.grid(alpha=0.3)
    if kinds:
        axes.legend(loc="lower right")


def _against_correlation(axes: Axes, rows: F64, title: str) -> None:
    axes.plot(*rows[:: len(rows) // 20_000 + 1].T, ".", color="0.7", markersize=2)
    groups = {whole: rows[np.rint(rows[:, 0]) == whole, 1] for whole in np.unique(np.rint(rows[:, 0]))}
    means, deviations = ([measure(group) for group in groups.values()] for measure in (np.mean, np.std))
    axes.errorbar(list(groups), means, deviations, fmt="k.", linewidth=0.8, label="mean and deviation")
    axes.set(title=title, xlabel="Hamming distance", ylabel="Correlation at the best lag", ylim=(0, 1.02))
    axes.legend()


def _stability(axes: Axes, distances: F64, usual: float) -> None:
    if len(distances):
        lowest, middle, highest = np.percentile(distances, [10, 50, 90], axis=0)
        axes.fill_between(SHIFTS, lowest, highest, alpha=0.25, label="10 to 90%")
        axes.plot(SHIFTS, middle, label=f"median of {len(distances)} new events")
    axes.axhline(usual, color="k", linestyle=":", label="unrelated windows")
    axes.set(title="Stability under shifts", xlabel="Window's start after the match's, in samples")
    axes.set_ylabel("Hamming distance from the template, a channel")
    axes.legend()
