"""A replay on a cluster, which goes on where an interrupted one stopped."""

import hashlib
import io
import logging
import os
from collections.abc import Callable, Iterator
from contextlib import closing, contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

from distributed import Semaphore

from detector import __version__
from detector.core.compute.workers import usable_cores
from detector.core.config.file import override
from detector.core.config.schema import Config
from detector.core.datatypes.detection import Detection
from detector.search.replay.cluster import spread
from detector.search.replay.journal import Journal, open_journal
from detector.search.replay.replay import Replay, Shard
from detector.search.replay.shards import divide
from detector.search.replay.worker_warnings import collected_warnings
from detector.search.search import Search
from detector.search.stats import added
from detector.templates.library import Library
from detector.templates.storage import read_library, save_library
from detector.waveforms.data_centres.connections import MOST_CONNECTIONS, share_limit
from detector.waveforms.files.archive import Archive

log = logging.getLogger(__name__)


def _prepare(config: str, library: bytes, name: str) -> Search:
    """Runs once on each worker. The scheduler keeps the count of all workers' connections to data centres."""
    share_limit(Semaphore(MOST_CONNECTIONS, name=f"wavehash-{MOST_CONNECTIONS}-connections"))
    return Search(Config.model_validate_json(config), read_library(io.BytesIO(library), name))


def _search_shard(search: Search, shard: Shard) -> dict[str, Any]:
    replay = Replay(search, shard)
    with collected_warnings() as warnings:
        detections = [found.to_json() for found in replay.run()]
    return {"detections": detections, "summary": replay.summary(), "warnings": warnings}


class ShardedReplay:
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
        """The file goes when the block has ended well, so the block must write the output too."""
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
            self._warn(result)  # The shards of an interrupted run have not been heard yet.
            plan = (counts := result["summary"]).pop("plan", None)
            self._summary = added(self._summary, counts) | {"plan": plan}
            for line in result["detections"]:
                yield replace(Detection.from_json(line), sequence=(sequence := sequence + 1))

    def summary(self) -> dict[str, Any]:
        return self._summary

    def _warn(self, result: dict[str, Any]) -> None:
        for message in result.get("warnings", ()):
            if message not in self._warned:
                self._warned.add(message)
                log.warning("%s", message)
