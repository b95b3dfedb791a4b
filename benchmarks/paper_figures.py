"""This module draws the paper's figures 6, 9, 10 and 14 from simulated data, and marks the paper's numbers in them."""

from pathlib import Path

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from benchmarks.paper_pairs import NCC_BINS, Sample
from detector.core.datatypes.arrays import F64, I64

_DISTANCE, _OURS, _THEIRS = "Mean Hamming distance", "C0", "C3"


def moments(counts: I64, values: F64) -> tuple[float, float]:
    """Return the mean and the standard deviation of a histogram that has these counts at these values."""
    mean = np.average(values, weights=counts)
    return float(mean), float(np.average((values - mean) ** 2, weights=counts) ** 0.5)


def figure_6(single: Sample, averaged: Sample, folder: Path) -> None:
    """Draw the correlation of pairs of templates against their Hamming distance, for one channel and for the mean."""
    figure, panels = _figure("Figure 6. Pairs of templates, which the encoder was trained on", 2)
    titles = "(a) Channel 7", "(b) Averaged over the channels"
    for axes, sample, title, theirs in zip(panels, (single, averaged), titles, ("; paper -0.112", ""), strict=True):
        whole = sample.distance.astype(np.int64)
        rows = [(d + 0.5, sample.cc[whole == d].mean(), sample.cc[whole == d].std()) for d in np.unique(whole)]
        axes.plot(sample.distance, sample.cc, ".", color="0.7", markersize=1.5, label="Up to 1000 pairs a distance")
        distance, mean, deviation = np.array(rows).T
        distance -= 0.5 * (sample is single)
        axes.errorbar(distance, mean, deviation, fmt="k.", linewidth=0.8, label="Mean and standard deviation")
        axes.set(title=f"{title}: r = {sample.correlation():.3f}{theirs}", ylabel="Cc", ylim=(0, 1), xlim=(-1, 56))
        axes.set_xlabel("Hamming distance" if sample is single else _DISTANCE)
        axes.legend(loc="lower left")
    figure.savefig(folder / "figure-6.png")


def figure_9(counts: I64, channels: int, limit: float, joint: I64, folder: Path) -> None:
    """Draw histograms of the Hamming distances and the correlations between templates and data windows."""
    figure, (left, middle, right) = _figure("Figure 9. Templates against the windows of a record not trained on", 3)
    distances, nccs = np.arange(len(counts)) / channels, (np.arange(NCC_BINS) + 0.5) / NCC_BINS
    mean, deviation = moments(counts, distances)
    left.fill_between(distances, counts, 0.5, counts > 0, step="mid", color="0.6")
    left.set(title=f"(a) {mean:.2f} ± {deviation:.2f}; paper 29.18 ± 1.95", yscale="log", ylabel="Pairs")
    left.set(xlabel=_DISTANCE, xlim=(0, 48))
    image = middle.pcolormesh(np.arange(len(joint)) + 0.5, nccs, np.ma.masked_equal(joint.T, 0), norm=LogNorm())
    figure.colorbar(image, label="Pairs")
    middle.set(title="(b) On a sample of the windows", xlabel=_DISTANCE, ylabel="NCC", xlim=(0, 48))
    for axes in (left, middle):
        axes.axvline(limit, color=_OURS, label=f"Six sigma: {limit:.2f}")
        axes.axvline(17.48, color=_THEIRS, linestyle="--", label="Paper: 17.48")
    left.legend(loc="upper left")
    mean, deviation = moments(joint.sum(axis=0), nccs)
    right.bar(nccs, joint.sum(axis=0), 1 / NCC_BINS, color="0.6", log=True)
    right.axvline(0.2, color=_THEIRS, linestyle="--", label="The paper's threshold")
    right.set(title=f"(c) {mean:.3f} ± {deviation:.3f}; paper 0.083 ± 0.016", xlabel="NCC", ylabel="Pairs")
    right.legend()
    figure.savefig(folder / "figure-9.png")


def figure_10(distances: F64, mads_s: F64, windows: int, folder: Path) -> None:
    """Draw the scatter of the channels' lags for the windows that pass the limit of Hamming distance."""
    figure, (left, right) = _figure("Figure 10. The lag test of the candidates, in a record not trained on", 2)
    mads, label = mads_s * 1e6, "MAD of the channels' lags (µs)"
    left.plot(distances, mads, "k.", markersize=2)
    left.axhline(1.5, color=_THEIRS, linestyle="--")
    left.set(title=f"(a) {len(mads) / windows:.2%} of the windows; paper 1.21%", xlabel=_DISTANCE, ylabel=label)
    right.hist(mads, np.arange(0, 30, 0.5).tolist(), color="0.6")
    right.axvline(1.5, color=_THEIRS, linestyle="--")
    right.set(title=f"(b) {np.mean(mads < 1.5):.0%} under 1.5 µs; paper 11%", xlabel=label, ylabel="Windows")
    figure.savefig(folder / "figure-10.png")


def figure_14(distances: F64, channels: int, folder: Path) -> None:
    """Draw a histogram of each data window's Hamming distance from the nearest other window."""
    figure, (axes,) = _figure("Figure 14. Each window's nearest, in a record not trained on", 1)
    axes.hist(distances, (np.arange(0, 32, 0.25) - 0.5 / channels).tolist(), color="0.6", log=True)
    axes.axvline(distances.mean(), color=_OURS, label=f"Mean of {len(distances):,} windows: {distances.mean():.1f}")
    axes.axvline(20.7, color=_THEIRS, linestyle="--", label="Paper, of 35 million: 20.7")
    axes.set(xlabel=_DISTANCE, ylabel="Windows")
    axes.legend(loc="upper left")
    figure.savefig(folder / "figure-14.png")


def _figure(title: str, panels: int) -> tuple[Figure, list[Axes]]:
    figure = Figure(figsize=(1.5 + 4.2 * panels, 4), dpi=90, layout="constrained")
    figure.suptitle(title)
    return figure, [figure.add_subplot(1, panels, number + 1) for number in range(panels)]
