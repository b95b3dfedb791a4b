"""This module trains an encoder on a site's waveforms. Importing it needs torch."""

from collections.abc import Sequence
from pathlib import Path
from typing import BinaryIO, NamedTuple

from detector.catalog.event import Event
from detector.catalog.stations import Stations
from detector.core.config.schema import Config
from detector.hashing.encoder import SHIPPED, Encoder
from detector.learning.training import curves, job, loop, site
from detector.waveforms.files.archive import Archive
from wavehash.workflows.progress import share_bar


class TrainingCounts(NamedTuple):
    """These are the numbers of steps that a training took, and of the events, repeats and channels that it used."""

    steps: int
    events: int
    repeats: int
    channels: int


class Trainer:
    """A trainer chooses the device and the first weights, so that a fault in either shows before any data is read.

    Training starts from the encoder `model`. Without one it starts from the shipped encoder, or from random weights
    with `from_scratch` or the recipe "paper".
    """

    def __init__(self, config: Config, recipe: str, model: Path | None, *, from_scratch: bool, seed: int) -> None:
        self._config, self._recipe, self._seed = config, recipe, seed % 2**32
        self._device = loop.set_up(config.device, config.threads, self._seed)
        is_random = not model and (from_scratch or recipe == "paper")
        self._start = None if is_random else Encoder.from_file(model or SHIPPED)

    def train(
        self,
        archive: Archive,
        catalog: tuple[Sequence[Event], str] | None,
        stations: Stations | None,
        *,
        seconds: float,
        steps: int | None,
        checkpoint: Path,
        encoder_file: BinaryIO,
        picture_file: BinaryIO,
    ) -> TrainingCounts:
        """Train for so many `steps`, or else `seconds`, and write the encoder and a picture of the learning curves.

        `catalog` holds the events and the catalogue's name for messages. Without it, an energy trigger finds the
        events. An interrupted training resumes from `checkpoint`, which the caller deletes once the outputs are safe.
        """
        events, name = catalog or (None, "the energy trigger")
        corpus = site.cut_corpus(self._config, archive, events, name, taught=self._recipe != "paper", stations=stations)
        training = job.Job(self._recipe, corpus, self._start, self._device, self._seed)
        with share_bar(f"training on {self._device}") as bar:

            def show(progress: float, loss: float) -> None:
                bar.set_postfix_str(f"loss {loss:.3f}", refresh=False)
                bar.update(progress - bar.n)

            history = training.run(loop.Budget(seconds, steps), checkpoint, show)
        counts = TrainingCounts(history.steps, len(corpus.events), len(corpus.repeats), corpus.events.shape[1])
        data = (
            f"{counts.events} {'events' if catalog else 'triggers'} on {counts.channels} channels"
            f" and {counts.repeats} repeats, {archive.describe_span()}"
        )
        encoder_file.write(training.export(history, data))
        curves.draw_curves(history, self._recipe, picture_file)
        return counts
