"""A call's right to write to its store, which ends with the call.

After an error or Ctrl-C, tasks may still be running, and zarr finishes in a thread of its own any
write that it has begun. So every write goes through the lease. Once that has ended, no write
starts, and the store stays locked until those under way are done.
"""

import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any

_POLL_SECONDS = 0.02

# What this process knows of the leases, by their names.
_GUARD = threading.Lock()
_WRITES_UNDER_WAY: Counter[str] = Counter()
_ENDED: set[str] = set()


@dataclass(frozen=True)
class Lease:
    """It goes to the workers with the tasks."""

    name: str = field(default_factory=lambda: uuid.uuid4().hex)

    def write(self, action: Callable[[], Any]) -> None:
        """Call `action`, which changes the store, unless the lease has ended."""
        if threading.current_thread() is not threading.main_thread():
            self._write_here(action)
            return
        # Ctrl-C reaches the main thread alone, and would make it lose sight of the write.
        pool = ThreadPoolExecutor(1)
        try:
            pool.submit(self._write_here, action).result()
        finally:
            pool.shutdown(wait=False)

    def end(self, client: Any) -> None:
        """Refuse further writes here and on the workers of `client`, and wait for the others."""
        while _end_here(self.name) + _end_on_cluster(self.name, client):
            time.sleep(_POLL_SECONDS)

    def _write_here(self, action: Callable[[], Any]) -> None:
        with _GUARD:
            if self.name in _ENDED:
                raise CancelledError("The call that this write belongs to has ended.")
            _WRITES_UNDER_WAY[self.name] += 1
        try:
            action()
        finally:
            with _GUARD:
                _WRITES_UNDER_WAY[self.name] -= 1
                if not _WRITES_UNDER_WAY[self.name]:
                    del _WRITES_UNDER_WAY[self.name]


def _end_here(name: str) -> int:
    """End a lease in this process, and return the number of its writes that are under way."""
    with _GUARD:
        _ENDED.add(name)
        return _WRITES_UNDER_WAY[name]


def _end_on_cluster(name: str, client: Any) -> int:
    if client is None:
        return 0
    try:
        return sum(client.run(_end_here, name, on_error="ignore").values())
    except OSError, RuntimeError, AttributeError:  # the client or its cluster is gone
        return 0
