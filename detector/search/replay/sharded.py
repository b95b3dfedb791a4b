"""This module cuts a replay into stretches of time, the *shards*, and searches them on a Dask cluster.

A replay that was interrupted goes on with the shards that were not finished.
"""

import hashlib
import io
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from distributed import Semaphore

from detector import __version__
from detector.core.compute.workers import usable_cores
from detector.core.config.file import override
from detector.core.config.schema import Config
from detector.core.datatypes.detection import Detection
from detector.core.datatypes.timebase import Grid
from detector.search.replay.cluster import spread
from detector.search.replay.journal import Journal, open_journal
from detector.search.replay.replay import Replay, Shard
from detector.search.search import Search
from detector.search.stats import added
from detector.templates.library import Library
from detector.templates.storage import read_library, save_library
from detector.waveforms.data_centres.client import MOST_CONNECTIONS, share_limit
from detector.waveforms.files.archive import Archive
from detector.waveforms.files.piece import Piece, held_spans

log = logging.getLogger(__name__)


# The number of shards does not depend on the workers, so that a replay can be resumed with more or fewer workers.
_USUAL_SHARDS = 64
_LEAST_MARGINS = 8  # A shard is at least this many margins long, since it reads a margin more on either side.
_MOST_SAMPLES = 2**25


# A data centre's warnings about missing data are carried from a worker to the user, who may not see the worker's log.
# The client's warnings that a request will be repeated are left out, because they are of use only at once.
_LOGGERS = [f"detector.waveforms.data_centres.{module}" for module in ("replies", "restrictions", "waveforms")]


def _prepare(config: str, library: bytes, name: str) -> Search:
    """Return a worker's `Search`, made from the configuration's JSON and the bytes of the library's file.

    This runs once on each worker. It also lets the scheduler limit all workers' connections to data centres together.
    """
    share_limit(Semaphore(MOST_CONNECTIONS, name=f"wavehash-{MOST_CONNECTIONS}-connections"))
    return Search(Config.model_validate_json(config), read_library(io.BytesIO(library), name))


def _search_shard(search: Search, shard: Shard) -> dict[str, Any]:
    replay = Replay(search, shard)
    with _collected_warnings() as warnings:
        detections = [found.to_json() for found in replay.run()]
    return {"detections": detections, "summary": replay.summary(), "warnings": warnings}


class ShardedReplay:
    """A sharded replay searches stretches of an archive on Dask's workers, and gives a plain replay's detections."""

    def __init__(
        self, config: Config, library: Library, whole: Shard, workers: int | None, scheduler: str | None
    ) -> None:
        threads = config.threads or (max(1, usable_cores() // workers) if workers else 1)
        self._config, self._cluster = override(config, {"threads": threads, "service": {}}), (workers, scheduler)
        self._shards = divide(whole, config.sampling_rate)
        self.size_bytes = sum(shard.size_bytes for shard in self._shards)
        save_library(library, file := io.BytesIO())
        self._library = file.getvalue(), library.name
        self._summary: dict[str, Any] = {}
        self._journal: Journal | None = None
        self._warned: set[str] = set()

    @contextmanager
    def recorded_in(self, path: Path, archive: Archive) -> Iterator[None]:
        """Record the replay's progress in the file `path` during a `with` block, and resume from what the file holds.

        The file is deleted when the block ends without an error, so the block must write the output too.
        """
        digest = hashlib.sha256(self._library[0])
        files = [(str(file), file.stat().st_size, file.stat().st_mtime_ns) for file in archive.files]
        digest.update(os.fsencode(archive.name))  # A data centre has no files.
        spans = [(shard.start_ns, shard.end_ns) for shard in self._shards]
        digest.update(f"{__version__} {self._config.model_dump_json(exclude={'threads'})} {files!a} {spans}".encode())
        with open_journal(path, digest.hexdigest()) as self._journal:
            if self._journal.places:
                log.info("%s: resuming after %d of %d shards", path, len(self._journal.places), len(self._shards))
            yield

    def run(self, on_read: Callable[[int], object]) -> Iterator[Detection]:
        """Search the stretches of time that are not finished, and then yield all detections in order, numbered from 1.

        Call this inside `recorded_in`. `on_read` is called with the number of bytes of data in the stretches as they
        finish.
        """
        journal = self._journal
        assert journal
        on_read(sum(self._shards[number].size_bytes for number in journal.places))
        if left := {number: shard for number, shard in enumerate(self._shards) if number not in journal.places}:
            prepare = partial(_prepare, self._config.model_dump_json(), *self._library)
            with closing(spread(prepare, _search_shard, left, *self._cluster)) as results:
                for number, result in results:
                    journal.add(number, result)
                    self._warn(result)
                    on_read(left[number].size_bytes)
        sequence = 0
        for result in map(journal.result, range(len(self._shards))):
            self._warn(result)  # The warnings of an interrupted run's shards have not been logged yet.
            plan = (counts := result["summary"]).pop("plan", None)
            self._summary = added(self._summary, counts) | {"plan": plan}
            for line in result["detections"]:
                yield replace(Detection.from_json(line), sequence=(sequence := sequence + 1))

    def summary(self) -> dict[str, Any]:
        """Return the summaries of work of all stretches of time, added up. The sum is complete once `run` has ended."""
        return self._summary

    def _warn(self, result: dict[str, Any]) -> None:
        for message in result.get("warnings", ()):
            if message not in self._warned:
                self._warned.add(message)
                log.warning("%s", message)


def divide(whole: Shard, sampling_rate: float) -> list[Shard]:
    """Cut `whole` into adjoining stretches of time to be searched separately, with borders only where there is data."""
    runs = held_spans(whole.pieces).within(whole.start_ns, whole.end_ns)
    most_ns = Grid(sampling_rate).time_ns(_MOST_SAMPLES)
    length_ns = max(_LEAST_MARGINS * whole.margin_ns, min(runs.total_ns // _USUAL_SHARDS, most_ns))
    borders, due_ns = list[int](), length_ns
    for start, end in runs:
        borders += range(start + due_ns, end, length_ns)
        due_ns = (due_ns - (end - start)) % length_ns

    shards, waiting, near = [], whole.pieces[::-1], list[Piece]()
    for start, end in pairwise([whole.start_ns, *borders, whole.end_ns]):
        while waiting and waiting[-1].start_ns < end + whole.margin_ns:
            near.append(waiting.pop())
        near = [piece for piece in near if piece.end_ns > start - whole.margin_ns]
        shards.append(Shard(start, end, whole.margin_ns, near.copy()))
    return shards


class _Collector(logging.Handler):
    """This logging handler keeps the messages of warnings and errors in a list."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self.messages: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        self.messages.append(record.getMessage())


@contextmanager
def _collected_warnings() -> Iterator[list[str]]:
    """Yield a list that collects the warnings about data centres from all threads during a `with` block."""
    collector = _Collector()
    for name in _LOGGERS:
        logging.getLogger(name).addHandler(collector)
    try:
        yield collector.messages
    finally:
        for name in _LOGGERS:
            logging.getLogger(name).removeHandler(collector)
