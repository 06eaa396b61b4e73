"""One call at a time on a store."""

import hashlib
import tempfile
import threading
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from filelock import FileLock, Timeout

from xbreaks._execution.parallel import active_client
from xbreaks._store.lease import Lease
from xbreaks._store.places import address


@contextmanager
def locked(store: Any) -> Iterator[Lease]:
    """Keep other calls out of `store`. The system lifts the lock of a process that is killed."""
    lease, client = Lease(), active_client()
    lock = _acquired(store)
    try:
        yield lease
    except BaseException:
        # In a thread, so that a second Ctrl-C ends the waiting and leaves the store locked.
        closing = threading.Thread(target=_release_after, args=(lock, lease, client), daemon=True)
        closing.start()
        closing.join()
        raise
    _release(lock)


def _release_after(lock: Any, lease: Lease, client: Any) -> None:
    try:
        lease.end(client)
    finally:
        _release(lock)


def _release(lock: Any) -> None:
    # Before the release, after which the file may be another call's lock.
    with suppress(OSError):
        Path(lock.lock_file).unlink()
    lock.release()


def _acquired(store: Any) -> Any:
    if isinstance(store, Path):
        # Beside the store, where other machines see it too. Inside, overwriting would delete it.
        try:
            return _acquire(store.parent / f".{store.name}.lock", store)
        except BlockingIOError:
            raise
        except OSError, NotImplementedError:  # a folder that is read-only, or has no locks
            pass
    name = hashlib.sha256(bytes(address(store))).hexdigest()[:32]
    return _acquire(Path(tempfile.gettempdir(), f"xbreaks-{name}.lock"), store)


def _acquire(file: Path, store: Any) -> Any:
    lock = FileLock(file, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(
            f"{store} is in use by another run of detect_to_store. Wait until that ends, stop it, "
            "or choose another store."
        ) from None
    return lock
