"""This module draws the steps of the search as a diagram."""

from pathlib import Path

from matplotlib.patches import FancyBboxPatch

from tools.manual.style import BLUE, GREY, INK, figure, save

_STEPS = [
    ("Conditioning", "repairs, resamples\nand filters\nthe raw data", GREY, "-"),
    ("1. Hash", "rules out templates,\nbut only at\nhigh thresholds", BLUE, "--"),
    ("2. Coherent pass", "estimates the\ncorrelation at\nevery shift", BLUE, "-"),
    ("3. Exact correlation", "is computed only\nwhere the estimate\nis high", BLUE, "-"),
    ("Declustering", "keeps the best\nmatch of\neach event", GREY, "-"),
]
_WIDTH = 0.86


def draw(folder: Path) -> Path:
    drawn = figure(1.25)
    axes = drawn.subplots()
    for place, (name, work, colour, line) in enumerate(_STEPS):
        outline = "round,pad=0,rounding_size=0.04"
        axes.add_patch(FancyBboxPatch((place, 0), _WIDTH, 1, outline, fill=False, color=colour, linestyle=line))
        axes.text(place + _WIDTH / 2, 0.8, name, ha="center", va="center", size=9, weight="bold", color=INK)
        axes.text(place + _WIDTH / 2, 0.37, work, ha="center", va="center", size=9, color=INK)
        if place:
            axes.annotate("", (place, 0.5), (place - 1 + _WIDTH, 0.5), arrowprops={"arrowstyle": "->", "color": INK})
    axes.set(xlim=(-0.02, len(_STEPS) - 1 + _WIDTH + 0.02), ylim=(-0.03, 1.03))
    axes.set_axis_off()
    return save(drawn, folder / "cascade.svg")
