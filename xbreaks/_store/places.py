"""Where a store is, whichever way it was named."""

import os
from pathlib import Path
from typing import Any
from urllib.request import url2pathname

from zarr.abc.store import Store
from zarr.storage import FsspecStore, LocalStore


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
    return text if is_remote else address(text).resolve()


def address(place: Any) -> Path:
    """A path to compare a store, URL or file by. A remote one has it in name only."""
    if isinstance(place, LocalStore):
        return place.root.absolute()
    if isinstance(place, FsspecStore):
        return Path("/", place.path)
    protocol, _, path = str(place).rpartition("://")
    if not protocol:
        return Path(os.path.expanduser(path)).absolute()  # noqa: PTH111  (never raises)
    if protocol in ("file", "local"):
        return address(url2pathname(path.removeprefix("localhost")))
    return Path("/", path)


def is_within(path: Path, folder: Path) -> bool:
    """Whether the way to `path` leads through `folder`, before or after following links."""
    try:
        ways = (path, *path.parents, path.resolve(), *path.resolve().parents)
        return any(way == folder or _is_same(way, folder) for way in ways)
    except OSError, ValueError:  # text that cannot be a path
        return False


def _is_same(one: Path, other: Path) -> bool:
    return one.exists() and other.exists() and one.samefile(other)
