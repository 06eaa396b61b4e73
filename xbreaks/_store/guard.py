"""Refusing to delete a store that the input may come from."""

from __future__ import annotations

import io
import sys
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any, Literal

import numpy as np
import xarray as xr
import zarr
from cloudpickle import Pickler

from xbreaks._inputs.recordings import Recordings
from xbreaks._result import FIELDS, TIME_FIELDS
from xbreaks._store.digests import DIGESTS
from xbreaks._store.places import address, is_within

# What a store is by its attributes. A draft is a result's store whose making was interrupted.
Kind = Literal["result", "draft", "other"]

# Code that reads only what it is pointed to. Any other may open whatever it likes.
_TRACEABLE = sys.stdlib_module_names | {
    *("cftime", "cloudpickle", "cytoolz", "dask", "netCDF4", "numpy", "pandas", "toolz"),
    *("xarray", "xbreaks", "zarr"),
}


def check_not_input(store: Any, recordings: Recordings, kind: Kind) -> None:
    """Raise unless the zarr group at `store` can go without harm to the recordings."""
    sources = _Sources(recordings)
    is_source = any(is_within(path, address(store)) for path in sources.paths)
    others = [] if is_source else _other_arrays(store, kind)
    if is_source:
        reason = "the input is read from it"
    elif not others:
        return
    elif sources.is_partial:
        reason = "it holds data that the input may be read from"
    # Values in memory have no trace of their source, and may be only a part of it.
    elif any(max(array.shape, default=0) >= recordings.n_samples for array in others):
        reason = "it holds data at least as long as the input, which may have come from it"
    else:
        return
    raise FileExistsError(
        f"{store} cannot be replaced, since {reason}. Choose another store, or delete it yourself."
    )


def _other_arrays(store: Any, kind: Kind) -> list[Any]:
    """The arrays in `store` that are no part of a result."""
    if kind == "draft":
        return []
    members = zarr.open_group(store, mode="r", use_consolidated=False).members(max_depth=None)
    arrays = {name: one for name, one in members if isinstance(one, zarr.Array)}
    ours: set[Any] = set()
    if kind == "result":
        result = xr.open_zarr(store, consolidated=False, chunks=None, decode_times=False)
        ours = {*FIELDS, *TIME_FIELDS, DIGESTS, *result.coords}
    return [array for name, array in arrays.items() if name not in ours]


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
        self.paths |= {address(text) for text in self._texts}

    def persistent_id(self, part: Any) -> int | None:
        """Take note of `part`. Pickle looks inside it only if this returns None."""
        if isinstance(part, str | PurePath):
            self._texts.add(str(part))
        elif isinstance(part, zarr.Array):
            self.paths.add(address(part.store) / part.path)
            # A store that wraps or unpacks another does not show where that one is.
            self.is_partial |= type(part.store) is not zarr.storage.LocalStore
        elif isinstance(part, np.ndarray) and part.dtype != object:
            self._texts.add(str(getattr(part, "filename", "")))  # of a memory map
        else:
            code = part if isinstance(part, type | FunctionType) else type(part)
            self.is_partial |= str(code.__module__).partition(".")[0] not in _TRACEABLE
            return None
        return 0
