"""This module draws the example's weakest detection, with the template over the data."""

from pathlib import Path

from tools.manual.example import example
from tools.manual.style import BLUE, GREY, figure, save

_SECONDS = 9


def draw(folder: Path) -> Path:
    template, origin, data, detections = example()
    detection = min(detections, key=lambda one: one.ncc)
    fits = {fit["channel"]: fit["ncc"] for fit in detection.to_dict()["traces"]}
    drawn = figure(3.8)
    axes = drawn.subplots()
    for row, (window, whole) in enumerate(zip(template, data, strict=True)):
        trace = whole.slice(detection.time, detection.time + _SECONDS)
        scale, seconds = 0.5 / abs(trace.data).max(), window.times(reftime=origin)
        axes.plot(trace.times(), scale * trace.data - row, GREY, linewidth=0.7)
        axes.plot(seconds, scale * detection.amplitude_ratio * window.data - row, BLUE, linewidth=0.9)
        axes.text(_SECONDS + 0.1, -row, f"{fits[trace.id]:.2f}", va="center")
    axes.text(_SECONDS + 0.1, 0.7, "ncc")
    axes.set_yticks(range(0, -len(data), -1), [trace.id for trace in data])
    axes.set(xlim=(0, _SECONDS), xlabel="Seconds after the detection's origin time")
    axes.set_title(f"The filtered data (grey) and the scaled template (blue), with a mean ncc of {detection.ncc:.2f}")
    return save(drawn, folder / "detection.png")
