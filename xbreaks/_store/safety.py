"""Keep a run from doing harm at its store: to its own input, to another run, or after its end.

A store is known by its address, whichever way it was named. One that the input may come from is
never deleted, and a file lock admits one call at a time.

After an error or Ctrl-C, tasks may still be running, and zarr finishes in a thread of its own any
write that it has begun. So every write goes through the call's lease. Once that has ended, no write
starts, and the store stays locked until those under way are done.
"""

import hashlib
import io
import os
import sys
import tempfile
import threading
import time
import uuid
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any
from urllib.request import url2pathname

import numpy as np
import zarr
from cloudpickle import Pickler
from filelock import FileLock, Timeout
from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore

from xbreaks._execution.parallel import active_client
from xbreaks._inputs.recordings import Recordings

# Code that reads only what it is pointed to. Any other may open whatever it likes.
_TRACEABLE = sys.stdlib_module_names | {
    *("cftime", "cloudpickle", "cytoolz", "dask", "netCDF4", "numpy", "pandas", "toolz"),
    *("xarray", "xbreaks", "zarr"),
}
_POLL_SECONDS = 0.02  # between looks at whether the writes under way are done

# What this process knows of the leases, by their names.
_GUARD = threading.Lock()
_WRITES_UNDER_WAY: Counter[str] = Counter()
_ENDED: set[str] = set()


def located(store: Any) -> Any:
    """`store` in a form that means the same in a worker with another working directory."""
    if type(store) is LocalStore and not store.read_only:
        store = store.root
    if isinstance(store, Store):
        if store.read_only or not (store.supports_deletes and store.supports_listing):
            raise ValueError(
                f"{store} cannot be written again and again, as a run and its resumption need. "
                "Use a folder or a URL, and zip or copy the finished store."
            )
        return store
    if not isinstance(store, str | os.PathLike):
        raise TypeError(f"store must be a path, a URL or a zarr store, not {store!r}.")
    text = os.fspath(store)
    is_remote = "://" in text and not text.startswith(("file://", "local://"))
    return text if is_remote else _address(text).resolve()


def check_not_input(store: Any, recordings: Recordings, others: list[str]) -> None:
    """Raise unless `store` can go without harm to the recordings.

    `others` are its arrays that are no part of a result.
    """
    sources = _Sources(recordings)
    shapes = (zarr.open_array(store, path=name, mode="r").shape for name in others)
    if any(_is_within(path, _address(store)) for path in sources.paths):
        reason = "the input is read from it"
    elif not others:
        return
    elif sources.is_partial:
        reason = "it holds data that the input may be read from"
    # Values in memory have no trace of their source, and may be only a part of it.
    elif any(max(shape, default=0) >= recordings.n_samples for shape in shapes):
        reason = "it holds data at least as long as the input, which may have come from it"
    else:
        return
    raise FileExistsError(
        f"{store} cannot be replaced, since {reason}. Choose another store, or delete it yourself."
    )


@contextmanager
def locked(store: Any) -> Iterator[Lease]:
    """Keep other calls out of `store`. The system lifts the lock of a process that is killed."""
    lease = Lease()
    client = active_client()
    lock = _lock_store(store)
    try:
        yield lease
    except BaseException:
        # In a thread, so that a second Ctrl-C ends the waiting and leaves the store locked.
        closing = threading.Thread(target=_release_after, args=(lock, lease, client), daemon=True)
        closing.start()
        closing.join()
        raise
    _release(lock)


@dataclass(frozen=True)
class Lease:
    """A call's right to write to its store, which ends with the call. Its tasks carry it."""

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


def _address(place: Any) -> Path:
    """A path to compare a store, URL or file by. A remote one has it in name only."""
    if isinstance(place, LocalStore):
        return place.root.absolute()
    if isinstance(place, FsspecStore):
        return Path("/", place.path)
    protocol, _, path = str(place).rpartition("://")
    if not protocol:
        return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111  (never raises)
    if protocol in ("file", "local"):
        return _address(url2pathname(path.removeprefix("localhost")))
    return Path("/", path)


def _is_within(path: Path, folder: Path) -> bool:
    """Whether the way to `path` leads through `folder`, before or after following links."""
    try:
        ways = (path, *path.parents, path.resolve(), *path.resolve().parents)
        return any(way == folder or _is_same(way, folder) for way in ways)
    except OSError, ValueError:  # text that cannot be a path
        return False


def _is_same(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)


class _Sources(Pickler):
    """The places that the recordings refer to.

    A lazy array must pickle to reach a worker, so pickling visits all that it reads from, through
    any slicing, renaming and arithmetic. The pickle itself is of no use.
    """

    def __init__(self, recordings: Recordings) -> None:
        super().__init__(io.BytesIO())
        self.paths: set[Path] = set()
        self.is_partial = False  # whether there may be sources besides `paths`
        self._texts: set[str] = set()
        for variable in recordings.variables:
            bare = variable.copy(deep=False)
            bare.attrs = {}
            try:
                self.dump(bare)
            except Exception:  # each object fails in its own way
                self.is_partial = True
        self.paths |= {_address(text) for text in self._texts}

    def persistent_id(self, part: Any) -> int | None:
        """Take note of `part`. Pickle looks inside it only if this returns None."""
        if isinstance(part, str | PurePath):
            self._texts.add(str(part))
        elif isinstance(part, zarr.Array):
            self.paths.add(_address(part.store) / part.path)
            # A store that wraps or unpacks another does not show where that one is.
            self.is_partial |= type(part.store) is not LocalStore
        elif isinstance(part, np.ndarray) and part.dtype != object:
            self._texts.add(str(getattr(part, "filename", "")))  # of a memory map
        else:
            code = part if isinstance(part, type | FunctionType) else type(part)
            self.is_partial |= str(code.__module__).partition(".")[0] not in _TRACEABLE
            return None
        return 0


def _lock_store(store: Any) -> Any:
    """The acquired lock of `store`: beside it if possible, or else in the temporary folder."""
    if isinstance(store, Path):
        # Beside the store, where other machines see it too. Inside, overwriting would delete it.
        try:
            return _lock_file(store.parent / f".{store.name}.lock", store)
        except BlockingIOError:
            raise
        except OSError, NotImplementedError:  # a folder that is read-only, or has no locks
            pass
    name = hashlib.sha256(bytes(_address(store))).hexdigest()[:32]
    return _lock_file(Path(tempfile.gettempdir(), f"xbreaks-{name}.lock"), store)


def _lock_file(file: Path, store: Any) -> Any:
    lock = FileLock(file, thread_local=False)
    try:
        lock.acquire(blocking=False)
    except Timeout:
        raise BlockingIOError(
            f"{store} is in use by another run of detect_to_store. Wait until that ends, stop it, "
            "or choose another store."
        ) from None
    return lock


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
