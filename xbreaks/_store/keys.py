"""The keys at a store's place: which of them are the store's, and the one way to delete any.

A *store* is here what xarray opens: the root group and its arrays. Other files in its folder, and
other groups or stores, are no part of it. zarr's own deleting is never used, since it clears whole
folders, and takes the name in a URL for a pattern.
"""

import asyncio
import json
import re
from collections.abc import AsyncIterator, Iterable, Mapping, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, Literal

from zarr.abc.store import Store
from zarr.buffer import default_buffer_prototype
from zarr.core.sync import sync
from zarr.storage import FsspecStore, LocalStore, WrapperStore

MARKER = "zarr.json"
FORMAT_2_MARKERS = (".zmetadata", ".zattrs", ".zarray", ".zgroup")
_METADATA = (*FORMAT_2_MARKERS, MARKER)
_CHUNK, _FORMAT_2_CHUNK = re.compile(r"c([./]\d+)*"), re.compile(r"\d+([./]\d+)*")
_HALF_WRITTEN = re.compile(r".*\.[0-9a-f]{32}\.partial")  # what a kill leaves of zarr's write
_MAX_DELETES_AT_ONCE = 64


class Keys:
    """A folder, a URL or a zarr store, seen as keys."""

    def __init__(self, place: Any) -> None:
        if isinstance(place, Path):
            place = LocalStore(place)
        store: Store = FsspecStore.from_url(place) if isinstance(place, str) else place
        self._outermost = store
        while isinstance(store, WrapperStore):
            store = store._store
        if isinstance(store, FsspecStore):
            store.fs.invalidate_cache()
        self._store = store

    def names(self) -> list[str]:
        """The files and folders at the top. S3's placeholder for an empty folder is none."""
        names = {name.strip("/") for name in _listed(self._store.list_dir(""))}
        return sorted(name for name in names if name and not _HALF_WRITTEN.fullmatch(name))

    def under(self, name: str) -> list[str]:
        """The keys in the folder `name`. A link is a key, and is not followed."""
        if isinstance(self._store, LocalStore):
            root = self._store.root
            return [file.relative_to(root).as_posix() for file in _files_in(root / name)]
        keys = _listed(self._store.list_prefix(f"{name}/"))
        return [key for key in keys if key.startswith(f"{name}/") and not key.endswith("/")]

    def is_file(self, name: str) -> bool:
        """Whether `name` is itself a key."""
        return sync(self._store.exists(name)) and self.under(name) in ([], [name])

    def node_type(self, name: str) -> Literal["array", "group", None]:
        """What zarr has at `name`, in either format. Damaged metadata counts as an array's."""
        metadata = self._read(f"{name}/{MARKER}")
        if metadata is not None:
            with suppress(ValueError, TypeError, KeyError):
                return "group" if json.loads(metadata)["node_type"] == "group" else "array"
            return "array"
        if self._read(f"{name}/.zarray") is not None:
            return "array"
        return None if self._read(f"{name}/.zgroup") is None else "group"

    def arrays(self) -> list[str]:
        """The names of the root group's arrays."""
        return [name for name in self.names() if self.node_type(name) == "array"]

    def of_array(self, name: str) -> list[str]:
        """The keys that zarr wrote for an array: its chunks, and last its metadata."""
        keys = {key[len(name) + 1 :]: key for key in self.under(name)}
        chunk = _FORMAT_2_CHUNK if ".zarray" in keys else _CHUNK
        chunks = [one for one in keys if chunk.fullmatch(one) or _HALF_WRITTEN.fullmatch(one)]
        is_link = "" in keys and self.node_type(name) == "array"
        own = [""] if is_link else [*chunks, *_METADATA]
        return [keys[one] for one in own if one in keys]

    def mark_group(
        self, attrs: Mapping[str, Any], path: str = "", arrays: Sequence[str] = ()
    ) -> None:
        """Write a group's metadata in one step, with that of its `arrays` consolidated in it.

        zarr's own consolidation takes in whatever else lies there, and never ends on S3's
        placeholder for a folder.
        """
        group = {"zarr_format": 3, "node_type": "group", "attributes": dict(attrs)}
        if arrays:
            own = {name: json.loads(self._read(f"{name}/{MARKER}") or "") for name in arrays}
            inline = {"kind": "inline", "must_understand": False, "metadata": own}
            group["consolidated_metadata"] = inline
        text = json.dumps(group, indent=2).encode()
        key = f"{path}/{MARKER}".removeprefix("/")
        sync(self._outermost.set(key, default_buffer_prototype().buffer.from_bytes(text)))

    def delete(self, keys: Sequence[str]) -> None:
        """Delete these keys by their literal names. Metadata waits for the keys before it."""
        batch: list[str] = []
        for key in keys:
            if len(batch) == _MAX_DELETES_AT_ONCE or key.rpartition("/")[2] in _METADATA:
                sync(self._delete_all(batch))
                batch = []
            batch.append(key)
        sync(self._delete_all(batch))

    async def _delete_all(self, keys: list[str]) -> None:
        await asyncio.gather(*map(self._delete, keys))

    async def _delete(self, key: str) -> None:
        store = self._store
        with suppress(FileNotFoundError):
            if isinstance(store, LocalStore):
                _unlink(store.root, Path(key))
            elif isinstance(store, FsspecStore):
                await store.fs._rm_file(f"{store.path}/{key}")
            else:
                await store.delete(key)

    def _read(self, key: str) -> bytes | None:
        found = sync(self._store.get(key, default_buffer_prototype()))
        return None if found is None else found.to_bytes()


def foreign_files(folder: Path) -> list[str]:
    """The files in a store's folder that are no part of it."""
    keys = Keys(folder)
    own = {key for name in keys.arrays() for key in keys.of_array(name)}
    names = [name for name in keys.names() if name not in _METADATA]
    return [key for name in names for key in keys.under(name) if key not in own]


def _listed(keys: AsyncIterator[str]) -> list[str]:
    async def collect() -> list[str]:
        return [key async for key in keys]

    return sync(collect())


def _files_in(path: Path) -> Iterable[Path]:
    if path.is_symlink() or path.is_file():
        yield path
    elif path.is_dir():
        for child in sorted(path.iterdir()):
            yield from _files_in(child)


def _unlink(root: Path, key: Path) -> None:
    """Remove a file, and the folders within `root` that this leaves empty."""
    (root / key).unlink()
    with suppress(OSError):
        for folder in key.parents[:-1]:
            (root / folder).rmdir()
