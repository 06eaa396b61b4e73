"""One BLAS thread while xbreaks works: BLAS threads inside dask threads only fight for cores.

Depending on the library, a limit holds for one thread or for the whole process. The second kind
must be lifted by the thread that set it, and only when the last of any overlapping calls ends. So
a keeper thread holds that limit, and inside it each working thread sets its own.
"""

import functools
import importlib
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any


@contextmanager
def single_threaded_blas() -> Iterator[None]:
    """Limit BLAS to one thread. Calls may nest, and may overlap in threads."""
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
