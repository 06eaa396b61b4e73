"""Running a function of plain arrays on each recording, and labelling what it returns.

Warnings from the functions of single recordings, each with the segments that it is about.

Running a function along the time axis of each recording, without joining its chunks.

Long lazy recordings, for the functions that read their values block by block.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
import xarray as xr

from xbreaks._analysis.reading import Inputs, batch_dims, labels_along, per_recording_many
from xbreaks._core.data.tiles import itself
from xbreaks._core.settings import Source
from xbreaks._environment import warn
from xbreaks._execution import streaming
from xbreaks._execution.graphs import as_chunk
from xbreaks._execution.groups import readable_in_spans
from xbreaks._execution.job import name_at
from xbreaks._execution.progress import Progress
from xbreaks._inputs.recordings import Recordings

_MAX_NAMED = 12


_VALUES_AT_ONCE = 2**21


class Output(NamedTuple):
    """A variable that is returned. `dims` come after the batch dimensions."""

    dims: tuple[str, ...]
    long_name: str


def labelled(
    function: Callable[..., tuple],
    inputs: Inputs,
    outputs: Mapping[str, Output],
    result: xr.Dataset,
    sizes: Mapping[str, int],
) -> xr.Dataset:
    """The `outputs` of `function`, with the coordinates of `result`. Lazy if any input is.

    `sizes` has the dimensions that are not the result's. The function is handed `notify`, for its
    warnings: each is issued once, or when a lazy output is computed.
    """
    check_free(result, *outputs, *(sizes.keys() - {"breakpoint"}))
    dims = {dim for output in outputs.values() for dim in output.dims}
    wanted = {dim: sizes[dim] if dim in sizes else result.sizes[dim] for dim in dims}
    notices = Notices(result)
    if any(array.chunks is not None for array, _ in inputs):
        function = partial(function, notify=warn_at_once)
    else:
        function, inputs = notices.collecting(function), [*inputs, (recording_numbers(result), ())]
    arrays = per_recording_many(
        partial(_as_returned, function),
        inputs,
        # As in `fields`, an empty dimension holds one place of padding meanwhile.
        [{dim: max(wanted[dim], 1) for dim in output.dims} for output in outputs.values()],
        float,
    )
    notices.issue()
    variables = {
        name: array.transpose(*batch_dims(result), ...).assign_attrs(long_name=output.long_name)
        for (name, output), array in zip(outputs.items(), arrays, strict=True)
    }
    found = xr.Dataset(variables).isel({dim: slice(size) for dim, size in wanted.items()})
    return found.assign_coords(coords_along(result, *found.dims))


def _as_returned(function: Callable[..., tuple], *arguments: Any) -> Any:
    """xarray wants a single output outside its tuple."""
    found = function(*arguments)
    return found if len(found) > 1 else found[0]


def coords_along(result: xr.Dataset, *dims: Hashable) -> Mapping[Any, Any]:
    """The result's coordinates that have no other dimension."""
    coords = result.coords.to_dataset()
    return coords.drop_dims([dim for dim in coords.dims if dim not in dims]).coords


def check_free(result: xr.Dataset, *names: str) -> None:
    """Raise if the recordings have a dimension or coordinate of a name that the output needs."""
    for name in names:
        if name in result.dims or name in result.coords:
            raise ValueError(
                f"The result has a dimension or coordinate {name!r}, and this method needs that "
                f"name for itself. Rename it first, in the data too: .rename({name}='{name}_')."
            )


def recording_numbers(result: xr.Dataset) -> xr.DataArray:
    """Each recording's place in the batch."""
    status = result["status"]
    return xr.DataArray(np.arange(status.size).reshape(status.shape), dims=status.dims)


def warn_at_once(message: str, segment: int) -> None:
    """For lazy work. The recording goes unnamed, so that Python shows a repeated warning once."""
    warn(message.format(segments=f"segment {segment}"))


class Notices:
    """Gathers the messages of work in memory, to issue each once for all that it applies to."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result
        self._places: dict[str, list[tuple[int, int]]] = {}

    def collecting(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, with a last argument from `recording_numbers` in place of `notify`."""

        def collect(*arguments: Any) -> Any:
            def notify(message: str, segment: int) -> None:
                self._places.setdefault(message, []).append((int(arguments[-1]), segment))

            return function(*arguments[:-1], notify=notify)

        return collect

    def issue(self) -> None:
        for message, places in self._places.items():
            warn(message.format(segments=self._named(places)))

    def _named(self, places: list[tuple[int, int]]) -> str:
        """Words for these (recording, segment) `places`."""
        recordings, segments = (sorted(set(numbers)) for numbers in zip(*places, strict=True))
        text, status = _listed(segments), self._result["status"]
        if status.size == 1:
            return text
        where = np.unravel_index(recordings[0], status.shape)
        first = name_at({dim: labels_along(self._result, dim) for dim in status.dims}, where)
        if len(recordings) == 1:
            return f"{text} of {first}"
        count = f"{len(recordings):,} of the {status.size:,} recordings"
        return f"{text}, in {count} (the first is {first})"


def _listed(segments: list[int]) -> str:
    *others, last = map(str, segments[:_MAX_NAMED])
    if len(segments) > _MAX_NAMED:
        others, last = [*others, last], f"{len(segments) - _MAX_NAMED:,} more"
    return f"segments {', '.join(others)} and {last}" if others else f"segment {last}"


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


def is_long(recordings: Recordings) -> bool:
    """Whether each recording is lazy, and too large to gather."""
    return recordings.is_lazy and math.prod(recordings.shape) > streaming.GATHERED_VALUES


def in_parts(function: Callable, recordings: Recordings) -> tuple[Callable, Inputs]:
    """`function` of (trial, time, variable) values, and the inputs that stand for those."""
    length = max(_VALUES_AT_ONCE * recordings.n_samples // math.prod(recordings.shape), 1)
    stream = streaming.Stream(readable_in_spans(recordings, length), partial(Progress, False))
    numbers = np.arange(math.prod(recordings.batch.values())).reshape([*recordings.batch.values()])
    inputs: Inputs = [
        (xr.DataArray(as_chunk(stream, "stream")), ()),
        (xr.DataArray(numbers, dims=list(recordings.batch)).chunk(1), ()),
    ]
    return partial(_on_parts, function, tuple(numbers.shape), length), inputs


def _on_parts(
    function: Callable,
    batch: tuple[int, ...],
    length: int,
    stream: streaming.Stream,
    number: int,
    *arguments: Any,
    **options: Any,
) -> Any:
    place = np.unravel_index([number], batch) if batch else ()
    with stream.sources(*place) as sources:
        return function(_Parts(sources.item(), length), *arguments, **options)


class _Parts:
    """Stands for an array that is only ever sliced as ``[:, start:stop]``, and holds one part."""

    def __init__(self, source: Source, length: int) -> None:
        self._source, self._length, self.shape = source, length, source.shape
        self._start, self._values = 0, np.empty((self.shape[0], 0, self.shape[2]))

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = key[1].indices(self.shape[1])
        if start < self._start or stop > self._start + self._values.shape[1]:
            span = np.array([[start, max(stop, start + self._length)]])
            self._start, [self._values] = start, self._source.map(itself, span, [None], "reading")
        return self._values[:, start - self._start : stop - self._start]
