"""Running a function along the time axis of each recording, without joining its chunks."""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xbreaks._analysis.reading import Inputs


def per_chunk(
    kernel: Callable[..., np.ndarray],
    inputs: Inputs,
    batch: Sequence[Hashable],
    dim: str,
    chunks: tuple[int, ...],
    inner: Mapping[Hashable, int],
    dtype: type,
) -> xr.DataArray:
    """The lazy array (*batch, dim, *inner) of ``kernel(*inputs, start, stop)`` for `chunks`.

    An input that runs along `dim` must have as many chunks there, of any lengths. One that lacks
    a batch dimension serves for all of it.
    """
    edges = np.cumsum([0, *chunks])
    arguments: list[Any] = []
    extents = {one: size for array, _ in inputs for one, size in array.sizes.items()}
    for array, dims in inputs:
        whole = {one: -1 for one in dims if one != dim}
        shape = {one: extents[one] for one in batch} | {one: array.sizes[one] for one in dims}
        variable = array.variable.chunk(whole).set_dims(shape)
        arguments += [variable.data, variable.dims]
    # Along time the chunks are paired as they are, so only those of the batch are aligned.
    for axis in range(len(batch)):
        cuts = np.unique(np.concatenate([np.cumsum(one.chunks[axis]) for one in arguments[::2]]))
        sizes = tuple(np.diff(cuts, prepend=0).tolist())
        arguments[::2] = [one.rechunk({axis: sizes}) for one in arguments[::2]]
    for bounds in (edges[:-1], edges[1:]):
        arguments += [dask.array.from_array(bounds, chunks=1), (dim,)]
    dims = (*batch, dim, *inner)
    values = dask.array.blockwise(
        partial(_run_block, kernel, len(batch), tuple(inner.values()), dtype),
        dims,
        *arguments,
        adjust_chunks={dim: chunks},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(dims), dtype),
    )
    return xr.DataArray(xr.Variable(dims, values))


def overlapping(
    values: dask.array.Array, chunks: tuple[int, ...], before: int, after: int
) -> dask.array.Array:
    """(..., time, variable) in these `chunks` of time, each with some samples of its neighbours."""
    axis = values.ndim - 2
    values = values.rechunk({axis: chunks, axis + 1: -1})
    if len(chunks) == 1:
        return values
    return dask.array.overlap.overlap(values, {axis: (before, after)}, "none")


def _run_block(
    kernel: Callable[..., np.ndarray], ndim: int, inner: tuple, dtype: type, *blocks: np.ndarray
) -> np.ndarray:
    *arrays, (start,), (stop,) = (np.asarray(block) for block in blocks)
    if not ndim:
        return kernel(*(array[()] for array in arrays), start, stop)
    found: np.ndarray = np.empty((*arrays[0].shape[:ndim], stop - start, *inner), dtype)
    for where in np.ndindex(found.shape[:ndim]):
        found[where] = kernel(*(array[where] for array in arrays), start, stop)
    return found
