"""This module sets the colours and the style of the manual's pictures, and saves the pictures."""

import io
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure
from PIL import Image

BLUE, ORANGE, GREY, INK = "#0072b2", "#d55e00", "#8c8c8c", "#222222"


def figure(height_inches: float) -> Figure:
    matplotlib.rcParams.update(
        {
            "font.size": 10,
            "axes.titlesize": 11,
            "axes.titlelocation": "left",
            "axes.spines.top": False,
            "axes.spines.right": False,
            "svg.hashsalt": "wavehash",  # With a fixed salt, an unchanged picture gives an unchanged file.
        }
    )
    return Figure((9, height_inches), layout="constrained")


def save(drawn: Figure, path: Path) -> Path:
    """Save a figure as SVG or PNG, according to the path's ending. Waveforms are much smaller as PNG."""
    if path.suffix == ".png":
        drawn.savefig(file := io.BytesIO(), dpi=180)
        return save_png(file.getvalue(), path)
    drawn.savefig(path, metadata={"Date": None, "Creator": None})
    return path


def save_png(content: bytes, path: Path) -> Path:
    """Save an image as a PNG with a palette of 128 colours, which makes the file much smaller."""
    image = Image.open(io.BytesIO(content)).convert("RGB")
    image.quantize(128, Image.Quantize.MAXCOVERAGE, dither=Image.Dither.NONE).save(path, optimize=True)
    return path
