"""This module draws the learning curves of a training."""

from typing import BinaryIO

from matplotlib.figure import Figure

from detector.learning.training.checkpoint import TrainingHistory


def draw_curves(history: TrainingHistory, recipe: str, file: BinaryIO) -> None:
    """Write a PNG picture of the training loss and the validation loss against the step.

    Each curve has separate axes, because a loss depends on the batch and its negatives, so only the trends compare.
    """
    figure = Figure(figsize=(7, 5.5), layout="constrained")
    steps, *losses = zip(*history.curve, strict=True)
    above, below = figure.subplots(2, sharex=True)
    for axes, loss, label in zip((above, below), losses, ("Training loss", "Validation"), strict=True):
        axes.plot(steps, loss, marker=".")
        axes.set_ylabel(label)
        axes.grid(alpha=0.3)
    above.set_title(f"Recipe {recipe}: {history.steps} steps in {history.seconds:.0f} s")
    below.set_xlabel("Step")
    figure.savefig(file, format="png", dpi=110)
