"""This module draws how a matched filter works: a template, the continuous data, and their correlation."""

from pathlib import Path

import numpy as np
from obspy.signal.cross_correlation import correlate_template

from tools.manual.example import THRESHOLD, example
from tools.manual.style import BLUE, GREY, INK, ORANGE, figure, save

_TEMPLATE_SECONDS, _SECONDS = 9, 49


def draw(folder: Path) -> Path:
    template, origin, data, detections = example()
    start, rate, seconds = data[0].stats.starttime, data[0].stats.sampling_rate, data[0].times()
    drawn = figure(3.3)
    (known, continuous), (label, correlation) = drawn.subplots(
        2, 2, width_ratios=[_TEMPLATE_SECONDS, _SECONDS], height_ratios=[2, 1], sharex="col"
    )
    shifted = []
    for row, (window, trace) in enumerate(zip(template, data, strict=True)):
        delay, wiggles = window.stats.starttime - origin, 0.6 * trace.data / abs(trace.data).max() - row
        known.plot(delay + window.times(), 0.6 * window.data / abs(window.data).max() - row, BLUE, linewidth=0.5)
        continuous.plot(seconds, wiggles, GREY, linewidth=0.4)
        for detection in detections:
            matched = slice(first := round((detection.time - start + delay) * rate), first + len(window))
            continuous.plot(seconds[matched], wiggles[matched], ORANGE, linewidth=0.5)
        shifted.append(correlate_template(trace.data, window.data, demean=False)[round(delay * rate) :])
    ncc = np.mean([own[: min(map(len, shifted))] for own in shifted], axis=0)

    correlation.plot(seconds[: len(ncc)], ncc, INK, linewidth=0.5)
    correlation.axhline(THRESHOLD, color=ORANGE, linestyle="--", linewidth=0.8)
    correlation.text(_SECONDS / 4, THRESHOLD + 0.05, "threshold", color=ORANGE)
    for detection in detections:
        peak = detection.time - start, detection.ncc
        correlation.plot(*peak, "o", color=ORANGE, markersize=5)
        correlation.annotate(f"detection, {detection.ncc:.2f}", peak, (6, 0), textcoords="offset points", color=ORANGE)
    correlation.set(xlim=(0, _SECONDS), ylim=(-0.65, 1.05), yticks=[0, 1], xlabel="Seconds")
    label.text(1, 0.5, "Correlation,\naveraged over\nthe stations", ha="right", va="center", transform=label.transAxes)
    known.set(xlim=(0, _TEMPLATE_SECONDS), title="A template")
    continuous.set_title("Continuous data of six simulated stations, with the matches in orange")
    for axes in (known, continuous, label):
        axes.set_axis_off()
        axes.set_ylim(0.3 - len(data), 0.7)
    return save(drawn, folder / "method.png")
