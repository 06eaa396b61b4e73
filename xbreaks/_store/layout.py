"""Opening the store of `detect_to_store`, or laying out a new one in place of what is there."""

import warnings
from collections.abc import Collection, Iterator
from contextlib import contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import xarray as xr
import zarr
from zarr.errors import GroupNotFoundError

from xbreaks._execution.call import Call
from xbreaks._result import FIELDS, TIME_FIELDS
from xbreaks._store.digests import DIGESTS, INPUT, study_digest
from xbreaks._store.guard import check_not_input
from xbreaks._store.keys import FORMAT_2_MARKERS, Keys
from xbreaks._store.lease import Lease
from xbreaks._store.resuming import AFRESH, STUDY, check_same_run
from xbreaks._store.template import template_of


def open_or_create(store: Any, call: Call, overwrite: bool, lease: Lease) -> Any:
    """The zarr group for this call: the one that it began earlier, or a new one."""
    attrs, keys = _attrs_in(store), Keys(store)
    is_ours = attrs is not None and STUDY in attrs
    is_ready = attrs is not None and "xbreaks_options" in attrs
    study = study_digest(call)
    if is_ours and is_ready and not overwrite:
        root = zarr.open_group(store, mode="r")
        check_same_run(root, store, call, study)
        return root
    if attrs is None and keys.names():
        raise FileExistsError(
            f"{store} is not empty, and is no zarr store. Choose another, or delete it yourself."
        )
    template = template_of(call)
    if attrs is not None:
        is_draft = is_ours and not is_ready
        others = [] if is_draft else _other_arrays(store, keys, is_result=is_ready)
        check_not_input(store, call.recordings, others)
        if not is_ours and not overwrite:
            raise FileExistsError(f"{store} was not made by detect_to_store. {AFRESH}")
        _check_nothing_else_is_lost(store, keys, template, others if is_ours else [])
    lease.write(partial(_create, store, template, call, study, is_ours=is_ours))
    return zarr.open_group(store, mode="r")


def written_arrays(store: Any) -> list[str] | None:
    """The arrays that `detect_to_store` made, of which it writes every chunk.

    None for a store of 0.3.0 or before, which left out the chunks that hold only padding.
    """
    with suppress(GroupNotFoundError, FileNotFoundError):
        group: Any = zarr.open_group(store, path=INPUT, mode="r", use_consolidated=False)
        return group.attrs.get("arrays")
    return None


def _attrs_in(store: Any) -> dict[str, Any] | None:
    """The attributes of the zarr group that is there, or None if the place is free."""
    if isinstance(store, Path) and store.is_file():
        raise FileExistsError(f"{store} is a file. Choose another store, or delete it yourself.")
    try:
        with _quiet_zarr():
            return dict(zarr.open_group(store, mode="r", use_consolidated=False).attrs)
    except GroupNotFoundError, FileNotFoundError, zarr.errors.ContainsArrayError:
        return None


def _other_arrays(store: Any, keys: Keys, *, is_result: bool) -> list[str]:
    """The arrays in `store` that are no part of a result."""
    own: Collection[Any] | None = written_arrays(store) if is_result else ()
    if own is None:
        with _quiet_zarr():
            result = xr.open_zarr(store, consolidated=False, chunks=None, decode_times=False)
        own = {*FIELDS, *TIME_FIELDS, *result.coords}
    return [name for name in keys.arrays() if name not in own]


def _check_nothing_else_is_lost(
    store: Any, keys: Keys, template: xr.Dataset, added: list[str]
) -> None:
    """Refuse to delete arrays that were `added` to a result, or to write over a file or group."""
    needed = [name for name in keys.names() if name in template.variables]
    taken = [name for name in needed if keys.is_file(name) or keys.node_type(name) == "group"]
    if added or taken:
        raise FileExistsError(
            f"{store} cannot be replaced, since it holds {(added or taken)[0]!r}, which xbreaks "
            "did not write. Move that away, or choose another store."
        )


def _create(store: Any, template: xr.Dataset, call: Call, study: str, *, is_ours: bool) -> None:
    """Delete the store that is there, if any, and lay out an empty result."""
    template.attrs, keys = {STUDY: study}, Keys(store)
    names = list(map(str, template.variables))
    with _quiet_zarr():
        # A half-deleted result must not pass for ready. A full disk must not stop the deleting.
        if is_ours:
            with suppress(OSError):
                keys.mark_group(template.attrs)
        # By name too, since a chunk may have outlived the metadata of its array.
        former = {*keys.arrays(), *set(names).intersection(keys.names()), DIGESTS}
        for name in sorted(former, key=lambda name: (name != "status", name)):
            keys.delete(keys.of_array(name))
        # The marker is replaced and never absent, so that the place stays known for a store.
        keys.mark_group(template.attrs)
        keys.delete([name for name in keys.names() if name in FORMAT_2_MARKERS])

        template.to_zarr(
            store,
            mode="a",
            compute=False,
            consolidated=False,
            zarr_format=3,
            write_empty_chunks=True,
        )
    keys.mark_group({"arrays": names}, INPUT)
    keys.mark_group(template.attrs | call.attrs, arrays=names)


@contextmanager
def _quiet_zarr() -> Iterator[None]:
    """Without zarr's remarks on its own standard, and on the files that a user keeps nearby."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Consolidated metadata|Object at|Both zarr.json")
        yield
