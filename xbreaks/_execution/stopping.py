"""Stopping the tasks of a computation that has failed or was interrupted.

Dask starts no further task then, but it cannot stop one that is running. So long tasks call
`stop_if_abandoned` between their steps.
"""

import sys
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from contextvars import ContextVar
from typing import Any

from dask.callbacks import Callback

from xbreaks._warnings import in_cluster_task

# An event for each local computation that this code runs in, which is set when that one ends.
# Dask's threads inherit the context of the thread that waits for them.
_ENDINGS: ContextVar[tuple[threading.Event, ...]] = ContextVar("endings", default=())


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
