"""This module runs tasks on Dask's workers, in a local cluster or through a remote scheduler."""

import logging
import secrets
import threading
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import Any, TypeVar

from distributed import Client, KilledWorker, LocalCluster, WorkerPlugin, as_completed, get_worker

from detector import __version__
from detector.core.io.errors import InputError, RunError

log = logging.getLogger(__name__)

Shared = TypeVar("Shared")
Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_SECONDS = 15
_PREPARING = threading.Lock()


class _SharedData(WorkerPlugin):
    """This Dask plugin prepares, once on each worker, the data that all tasks share.

    The scheduler hands a plugin to every worker, also to a worker that joins later or replaces a lost one.
    """

    def __init__(self, prepare: Callable[[], object]) -> None:
        self.name, self._version = f"wavehash-{secrets.token_hex(8)}", __version__
        self._prepare: Callable[[], object] | None = prepare
        self._prepared: object = None

    def prepared(self) -> object:
        if self._version != __version__:
            raise RunError(f"a worker has wavehash {__version__}, and this machine {self._version}")
        with _PREPARING:
            if self._prepare:
                self._prepared, self._prepare = self._prepare(), None
        return self._prepared


def _work(shared_data: str, work: Callable[[Any, Task], Result], number: int, task: Task) -> tuple[int, Result]:
    plugin = get_worker().plugins[shared_data]
    assert isinstance(plugin, _SharedData)
    return number, work(plugin.prepared(), task)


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


def spread(
    prepare: Callable[[], Shared],
    work: Callable[[Shared, Task], Result],
    tasks: dict[int, Task],
    workers: int | None,
    scheduler: str | None,
) -> Generator[tuple[int, Result], None, None]:
    """Run `work` for each task on Dask's workers, and yield each task's number and result as the task finishes.

    Every worker calls `prepare` once, and passes the result to `work` with each of its tasks. The workers are those at
    the address `scheduler`, or else `workers` local processes. Dask gives a lost worker's task to another worker.
    """
    shared_data = _SharedData(prepare)
    with _connect(workers, scheduler) as client:
        try:
            client.register_plugin(shared_data)
            futures = (
                client.submit(_work, shared_data.name, work, n, t, pure=False, priority=-n) for n, t in tasks.items()
            )
            for future in as_completed(futures, loop=client.loop):
                yield future.result()
        except (InputError, RunError):
            raise
        except KilledWorker:
            raise RunError("one task was lost with several workers in a row; do they have memory enough?") from None
        except Exception as error:  # Whatever went wrong on a worker or on the way is raised here.
            raise RunError(f"the cluster failed: {type(error).__name__}: {error}") from None
        finally:
            with suppress(Exception):  # The scheduler may be gone.
                client.unregister_worker_plugin(shared_data.name)
