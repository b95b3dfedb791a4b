"""Shards on Dask's workers."""

import io
import logging
import secrets
import threading
from collections.abc import Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any

from distributed import Client, KilledWorker, LocalCluster, WorkerPlugin, as_completed, get_worker

from detector import __version__
from detector.batch.replay import Replay, Shard
from detector.config import Config
from detector.engine.search import Search
from detector.errors import InputError, RunError
from detector.library.storage import read_library

log = logging.getLogger(__name__)

_CONNECT_SECONDS = 15
_PREPARING = threading.Lock()


class _Supply(WorkerPlugin):
    """The scheduler hands a plugin to each worker once, also to one that joins later or replaces a lost one."""

    def __init__(self, config: Config, library: bytes, library_name: str) -> None:
        self.name, self._version = f"wavehash-{secrets.token_hex(8)}", __version__
        self._config, self._library, self._library_name = config.model_dump_json(), library, library_name
        self._search: Search | None = None

    def search(self) -> Search:
        if self._version != __version__:
            raise RunError(f"a worker has wavehash {__version__}, and this machine {self._version}")
        with _PREPARING:
            if self._search is None:
                library = read_library(io.BytesIO(self._library), self._library_name)
                self._search, self._library = Search(Config.model_validate_json(self._config), library), b""
        return self._search


def _search_shard(supply: str, number: int, shard: Shard) -> tuple[int, dict[str, Any]]:
    plugin = get_worker().plugins[supply]
    assert isinstance(plugin, _Supply)
    replay = Replay(plugin.search(), shard)
    return number, {"detections": [found.to_json() for found in replay.run()], "summary": replay.summary()}


@contextmanager
def _connect(workers: int | None, scheduler: str | None) -> Iterator[Client]:
    logging.getLogger("distributed").setLevel(logging.ERROR)
    with ExitStack() as stack:
        if scheduler is not None:
            try:
                client = stack.enter_context(Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False))
            except ValueError as error:
                raise InputError(f"--scheduler {scheduler}: {error}") from None
            except OSError as error:
                raise RunError(f"--scheduler {scheduler}: {error}") from None
            if not client.nthreads():
                log.warning("%s: waiting for a worker", scheduler)
        else:
            # Dask's own limit would kill a worker for the library's size, over and over.
            options: dict[str, Any] = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
            options |= {"scheduler_kwargs": {"dashboard": False}, "silence_logs": logging.ERROR}
            cluster = stack.enter_context(LocalCluster(n_workers=workers, threads_per_worker=1, **options))
            client = stack.enter_context(Client(cluster, set_as_default=False))
        yield client


def search_shards(
    shards: dict[int, Shard], config: Config, library: bytes, name: str, workers: int | None, scheduler: str | None
) -> Generator[tuple[int, dict[str, Any]], None, None]:
    """Each shard's number and result, as it is finished. Dask gives a lost worker's shard to another."""
    supply = _Supply(config, library, name)
    with _connect(workers, scheduler) as client:
        try:
            client.register_plugin(supply)
            tasks = [
                client.submit(_search_shard, supply.name, number, shard, pure=False, priority=-number)
                for number, shard in shards.items()
            ]
            for task in as_completed(tasks, loop=client.loop):
                yield task.result()
        except (InputError, RunError):
            raise
        except KilledWorker:
            raise RunError("one shard was lost with several workers in a row; do they have memory enough?") from None
        except Exception as error:  # Whatever went wrong on a worker or on the way is raised here.
            raise RunError(f"the cluster failed: {type(error).__name__}: {error}") from None
        finally:
            with suppress(Exception):  # The scheduler may be gone.
                client.unregister_worker_plugin(supply.name)
