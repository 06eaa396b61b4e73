"""Refusing to delete a store that the input may come from."""

import io
import sys
from pathlib import Path, PurePath
from types import FunctionType
from typing import Any

import numpy as np
import zarr
from cloudpickle import Pickler

from xbreaks._inputs.recordings import Recordings
from xbreaks._store.places import address, is_within

# Code that reads only what it is pointed to. Any other may open whatever it likes.
_TRACEABLE = sys.stdlib_module_names | {
    *("cftime", "cloudpickle", "cytoolz", "dask", "netCDF4", "numpy", "pandas", "toolz"),
    *("xarray", "xbreaks", "zarr"),
}


def check_not_input(store: Any, recordings: Recordings, others: list[str]) -> None:
    """Raise unless `store` can go without harm to the recordings.

    `others` are its arrays that are no part of a result.
    """
    sources = _Sources(recordings)
    is_source = any(is_within(path, address(store)) for path in sources.paths)
    if is_source:
        reason = "the input is read from it"
    elif not others:
        return
    elif sources.is_partial:
        reason = "it holds data that the input may be read from"
    # Values in memory have no trace of their source, and may be only a part of it.
    elif any(_longest_side(store, name) >= recordings.n_samples for name in others):
        reason = "it holds data at least as long as the input, which may have come from it"
    else:
        return
    raise FileExistsError(
        f"{store} cannot be replaced, since {reason}. Choose another store, or delete it yourself."
    )


def _longest_side(store: Any, name: str) -> int:
    return max(zarr.open_array(store, path=name, mode="r").shape, default=0)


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
