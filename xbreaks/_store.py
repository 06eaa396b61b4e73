"""Detection that writes to zarr as it goes, and picks up where it stopped.

Each group of recordings has its own chunks in the store. A chunk that was never written reads as
padding, which for `status` means "pending", and a group's `status` is written last. So a group is
either done, or will be written again whole.
"""

from __future__ import annotations

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xbreaks._blas import single_threaded_blas
from xbreaks._call import Call, prepare
from xbreaks._core.outcomes import Status
from xbreaks._groups import Shape, group_shape, regions
from xbreaks._job import warn_if_not_converged
from xbreaks._options import flag
from xbreaks._parallel import run_graph
from xbreaks._result import TIME_FIELDS, pad
from xbreaks._run import axis_names, lazy_records
from xbreaks._time import take_labels


def detect_to_store(
    data: xr.DataArray | xr.Dataset,
    store: str | os.PathLike[str] | Any,
    dim: str = "time",
    channel_dim: str | list[str] | None = None,
    *,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Detect the breaks of many recordings, and write each result to zarr as it is ready.

    Called again after an interruption, it does only what is missing. Until a recording is wholly
    written, its ``status`` in the store is "pending".

    Parameters
    ----------
    data : xarray.DataArray or xarray.Dataset
        The recordings, in memory or on disk, chunked in any way.
    store : str, path or zarr store
        Where the result goes: a folder or an fsspec URL that every dask worker can write to.
    dim, channel_dim
        As in ``detect``.
    overwrite : bool
        Start afresh, and delete the zarr store that is there. Nothing else is ever deleted.
    **options
        The other options of ``detect``. Only ``on_error``, ``progress`` and ``max_memory`` may
        change when a run is resumed.

    Returns
    -------
    xarray.Dataset
        The store, opened lazily. It has the variables of ``detect``, padded to ``max_breaks``.

    Raises
    ------
    FileExistsError
        If something else is at `store`.
    ValueError
        If the store was begun with other options or on another study, as far as the shape, the
        coordinates and a sample of the values can tell.

    Examples
    --------
    >>> study = xr.open_zarr("study.zarr")["eeg"]  # doctest: +SKIP
    >>> result = xbreaks.detect_to_store(study, "breaks.zarr", lags=2)  # doctest: +SKIP
    """
    from xbreaks import _store_layout as layout  # here, since it imports zarr

    overwrite = flag("overwrite", overwrite)
    call = prepare(
        "detect", data, {"dim": dim, "channel_dim": channel_dim, **options}, force_lazy=True
    )
    store = layout.located(store)
    shape = group_shape(call.recordings, call.padded_bytes)
    status = layout.open_or_create(store, call, shape, overwrite)["status"]
    _write_pending(store, call, status.chunks, np.asarray(status[...]))
    statuses = np.asarray(status[...])
    if (statuses == Status.PENDING).any():
        raise OSError(
            f"The workers finished, but their results are not in {store}. Use a folder or URL "
            "that this process and all workers share."
        )
    warn_if_not_converged(statuses)
    return xr.open_zarr(store)


def _write_pending(store: Any, call: Call, group: Shape, statuses: np.ndarray) -> None:
    from xbreaks import _store_layout as layout

    written = _lazy_writes(store, call, group, layout.encoded(call.time))
    amounts = {
        (written.name, *block): math.prod(statuses[part].shape)
        for block, part in zip(
            np.ndindex(written.numblocks), regions(statuses.shape, group), strict=True
        )
        if (statuses[part] == Status.PENDING).any()
    }
    if not amounts:
        return
    graph = written.__dask_optimize__(written.dask, list(amounts))
    done = statuses.size - sum(amounts.values())
    with single_threaded_blas(), call.progress.track("recordings", statuses.size, done) as advance:
        run_graph(graph, amounts, advance)


def _lazy_writes(store: Any, call: Call, group: Shape, time: Any) -> dask.array.Array:
    """An array whose blocks each detect and write one group, when computed."""
    batch = axis_names(len(group))
    arguments: list[Any] = [lazy_records(call, group, warn=False), batch]
    arguments += [dask.array.from_array(time.variable.values, chunks=-1), ("time",)]
    for axis, extent, size in zip(batch, group, call.recordings.batch.values(), strict=True):
        arguments += [dask.array.arange(size, chunks=extent), (axis,)]
    writer = _Writer(store, call.job.fields, call.sizes, time.padding)
    meta = np.empty((0,) * len(group), bool)
    # A name of its own: a cluster must not take a write of an earlier run for one of this.
    name = f"write-{os.urandom(16).hex()}"
    return dask.array.blockwise(writer, batch, *arguments, concatenate=True, meta=meta, name=name)


@dataclass(frozen=True)
class _Writer:
    store: Any
    fields: tuple[str, ...]
    sizes: Mapping[str, int]
    time_padding: Any

    def __call__(self, records: np.ndarray, times: np.ndarray, *rows: np.ndarray) -> np.ndarray:
        import zarr

        root = zarr.open_group(self.store, mode="r+")
        region = tuple(slice(int(row[0]), int(row[-1]) + 1) for row in rows)
        for name in sorted(self.fields, key=lambda name: (name == "status", name == "n_breaks")):
            values = pad(records, name, self.sizes)
            _write(root[name], region, values)
            for time_name, (positions, offset, _) in TIME_FIELDS.items():
                if positions == name:
                    labels = take_labels(values, times, offset, self.time_padding)
                    _write(root[time_name], region, labels)
        return np.ones(records.shape, bool)


def _write(array: Any, region: tuple[slice, ...], values: np.ndarray) -> None:
    if values.size:
        array[(*region, ...)] = values
