"""Running tasks on whichever dask scheduler is active."""

import os
import sys
import threading
import uuid
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from functools import partial
from typing import Any

import dask.base
import dask.config
import dask.local
import dask.threaded
from dask.callbacks import local_callbacks
from dask.system import CPU_COUNT
from dask.task_spec import DataNode, Task

from xbreaks._execution.blas import single_threaded_blas
from xbreaks._execution.progress import Progress
from xbreaks._execution.stopping import REPORT_ENDING, stop_if_abandoned
from xbreaks._warnings import in_cluster_task


@dataclass(frozen=True)
class DaskMap:
    """The core's `Map` on dask, with a task for each piece."""

    progress: Progress

    def __call__(self, work: Callable[[Any], Any], pieces: Sequence[Any], stage: str) -> list:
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
