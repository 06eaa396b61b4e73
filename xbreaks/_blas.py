"""One BLAS thread while xbreaks works: BLAS threads inside dask threads only fight for cores."""

from __future__ import annotations

import functools
import importlib
import threading
from typing import Any


@functools.cache
def _controller() -> Any:
    from threadpoolctl import ThreadpoolController

    # The controller sees only libraries that are loaded, and scipy brings a BLAS of its own.
    importlib.import_module("scipy.linalg")
    return ThreadpoolController().select(user_api="blas")


class _SingleThreaded:
    """The limit is the whole process's, so the first user sets it and the last one lifts it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._limit: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._limit = _controller().limit(limits=1)
            self._users += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._limit.restore_original_limits()


single_threaded_blas = _SingleThreaded()
