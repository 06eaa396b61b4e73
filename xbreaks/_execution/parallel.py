"""Running tasks on whichever dask scheduler is active, stoppably and with one BLAS thread each.

When a computation fails or is interrupted, dask starts no further task, but it cannot stop one that
is running. So long tasks call `stop_if_abandoned` between their steps.
"""

import functools
import importlib
import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.base
import dask.config
import dask.local
import dask.threaded
from dask.callbacks import Callback, local_callbacks
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task

from xbreaks._environment import in_cluster_task
from xbreaks._execution.progress import Progress

# An event for each local computation that this code runs in, which is set when that one ends.
# Dask's threads inherit the context of the thread that waits for them.
_ENDINGS: ContextVar[tuple[threading.Event, ...]] = ContextVar("endings", default=())


@dataclass(frozen=True)
class DaskMap:
    """The core's `Map` on dask, with a task for each piece."""

    progress: Progress

    def __call__(self, work: Callable[[Any], Any], pieces: Sequence[Any], stage: str) -> list:
        """A single piece runs right here, which spares the scheduler."""
        if len(pieces) == 0:
            return []
        self.progress.begin(stage, len(pieces))
        if len(pieces) == 1:
            only = work(pieces[0])
            self.progress.advance(1)
            return [only]
        # A random name and DataNodes, so that dask neither hashes nor searches the large arrays.
        name = f"{stage}-{uuid.uuid4().hex}"
        shared = DataNode(f"work-{name}", work)
        tasks = [
            Task((name, number), _run_piece, shared.ref(), DataNode(None, piece))
            for number, piece in enumerate(pieces)
        ]
        graph = {node.key: node for node in (shared, *tasks)}
        return run_graph(graph, {task.key: 1 for task in tasks}, self.progress.advance)


@dataclass(frozen=True)
class Workers:
    """A scheduler, and how many of its workers one recording can count on."""

    scheduler: Any
    count: int

    def run(self, graph: Any, amounts: Mapping[Any, int], advance: Callable[[int], None]) -> list:
        """`run_graph` on these workers."""
        return run_graph(graph, amounts, advance, self.scheduler)


@contextmanager
def share_of_workers(n_recordings: int, *, needs_cluster: bool) -> Iterator[Workers]:
    """Workers for the graphs of one of `n_recordings`, which may itself be running as a task."""
    if in_cluster_task():
        cluster = sys.modules["distributed"]
        count = _n_threads(cluster.get_client()) // n_recordings
        if count == 0 and not needs_cluster:
            # The others keep the cluster busy. If each gave up its thread, all would start at once.
            yield Workers(dask.local.get_sync, 1)
            return
        with cluster.worker_client() as client:  # gives up this task's thread while it waits
            yield Workers(client.get, max(count, 1))
        return
    client = active_client()
    if client:
        yield Workers(client.get, max(_n_threads(client), 1))
    elif _scheduler() is dask.local.get_sync:
        yield Workers(dask.local.get_sync, 1)
    else:
        count = max((dask.config.get("num_workers", None) or CPU_COUNT) // n_recordings, 1)
        with ThreadPoolExecutor(count) as pool:
            yield Workers(partial(dask.threaded.get, pool=pool), count)


def is_persisted(array: Any) -> bool:
    """Whether some of a dask array is in the memory of a cluster."""
    return "distributed" in sys.modules and bool(sys.modules["distributed"].futures_of(array))


def run_graph(
    graph: Any, amounts: Mapping[Any, int], advance: Callable[[int], None], scheduler: Any = None
) -> list:
    """Compute the keys of `amounts`, and call `advance` with each one's amount as it ends."""
    keys, scheduler = list(amounts), scheduler or _scheduler()
    client = _client_of(scheduler)
    if client:
        return _run_on_cluster(client, graph, amounts, advance)

    def on_task_end(key: Any, *_: Any) -> None:
        stop_if_abandoned()
        if key in amounts:
            advance(amounts[key])

    # As in dask's own `compute`, the user's callbacks do not see the graphs that tasks run.
    with local_callbacks() as active:
        callbacks = [*{*active, REPORT_ENDING}, (None, None, None, on_task_end, None)]
        # By default the process scheduler hands six tasks at a time to one worker.
        return list(scheduler(graph, keys, callbacks=callbacks, chunksize=1))


def active_client() -> Any:
    """The dask.distributed client that is the active scheduler, or None."""
    return _client_of(_scheduler())


def _client_of(scheduler: Any) -> Any:
    owner = getattr(scheduler, "__self__", None)
    return owner if hasattr(owner, "gather") else None


def _n_threads(client: Any) -> int:
    return sum(client.nthreads().values())


def _scheduler() -> Any:
    # Asking dask would import distributed, which is slow, to find that no client can exist.
    if "distributed" not in sys.modules and not dask.config.get("scheduler", None):
        return dask.threaded.get
    if in_cluster_task():
        # The user's task holds a worker's thread, and waiting on other tasks could deadlock.
        return dask.local.get_sync
    return dask.base.get_scheduler() or dask.threaded.get


def _run_on_cluster(
    client: Any, graph: Any, amounts: Mapping[Any, int], advance: Callable[[int], None]
) -> list:
    """`run_graph` on a dask.distributed client. The first error is raised at once."""
    from distributed import as_completed

    futures = client.get(graph, list(amounts), sync=False)
    try:
        for future in as_completed(futures, loop=client.loop):
            stop_if_abandoned()
            if future.status == "error":
                future.result()
            advance(amounts[future.key])
        return list(client.gather(futures))
    finally:
        # A notebook's traceback keeps the futures alive, and the work would go on unseen.
        for future in futures:
            future.release()


def _run_piece(work: Callable[[Any], Any], piece: Any) -> Any:
    # Changes nothing where the caller's limit reaches, but a worker process needs its own.
    with single_threaded_blas():
        return work(piece)


def _forget_thread_pools() -> None:
    """A forked child has dask's pools without their threads, and would wait on them for ever."""
    dask.threaded.default_pool = None
    dask.threaded.pools.clear()
    dask.threaded.pools_lock = threading.Lock()


if hasattr(os, "register_at_fork"):
    os.register_at_fork(after_in_child=_forget_thread_pools)


def stop_if_abandoned() -> None:
    """Raise if nobody waits any longer for the task that calls this."""
    if any(ending.is_set() for ending in _ENDINGS.get()) or _is_cancelled_on_cluster():
        raise CancelledError("The computation that this task belongs to has ended.")


def stoppable_map(work: Callable[[Any], Any], pieces: Sequence[Any], stage: str) -> list:
    """The core's `Map` inside a task: one piece after another, for as long as they are wanted."""
    found = []
    for piece in pieces:
        stop_if_abandoned()
        found.append(work(piece))
    return found


def watch_computations() -> None:
    """Have dask report the end of the user's own ``compute``, which a lazy result runs in."""
    Callback.active.add(REPORT_ENDING)


def _on_start(graph: Any) -> None:
    _ENDINGS.set((*_ENDINGS.get(), threading.Event()))


def _on_finish(graph: Any, state: Any, has_failed: bool) -> None:
    *outer, own = _ENDINGS.get()
    own.set()
    _ENDINGS.set(tuple(outer))


# A callback of dask's local schedulers.
REPORT_ENDING: Any = (_on_start, None, None, None, _on_finish)


def _is_cancelled_on_cluster() -> bool:
    if not in_cluster_task():
        return False
    worker = sys.modules["distributed"].get_worker()
    task = worker.state.tasks.get(worker.active_threads.get(threading.get_ident()))
    return task is not None and task.state == "cancelled"


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread, since its threads inside dask's only fight for cores.

    Calls may nest, and may overlap in threads. Depending on the library, a limit holds for one
    thread or for the whole process. The second kind must be lifted by the thread that set it, and
    only when the last call ends. So a keeper thread holds that one, and each caller sets its own.
    """
    with _KEEPER, _controller().limit(limits=1):
        yield


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    # The controller sees only libraries that are loaded, and scipy brings a BLAS of its own.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")


class _Keeper:
    """Holds the process-wide limit from the first entry to the last exit."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._held, self._release = threading.Semaphore(0), threading.Semaphore(0)

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._thread = threading.Thread(
                    target=self._hold, args=(_controller(),), daemon=True
                )
                self._thread.start()
                self._held.acquire()
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._release.release()
                self._thread.join()

    def _hold(self, controller: Any) -> None:
        with controller.limit(limits=1):
            self._held.release()
            self._release.acquire()


_KEEPER = _Keeper()
