"""Running a function of plain arrays on each recording of a batch, lazily if any input is lazy.

`per_recording` hands it whole arrays, and `labelled` does the same and labels what it returns.
A long recording need not be gathered: `per_chunk` serves a function whose output runs along time,
and `in_parts` one that reads its values block by block.
"""

import math
from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import dask.array
import dask.config
import numpy as np
import xarray as xr
from dask.utils import parse_bytes

from xbreaks._analysis.reading import check_free, coords_along, labels_along
from xbreaks._core.data.tiles import itself
from xbreaks._core.settings import Source
from xbreaks._environment import require_memory, warn
from xbreaks._execution import streaming
from xbreaks._execution.graphs import as_chunk
from xbreaks._execution.groups import readable_in_spans
from xbreaks._execution.job import name_at
from xbreaks._execution.parallel import single_threaded_blas
from xbreaks._execution.progress import Progress
from xbreaks._inputs.recordings import Recordings
from xbreaks._inputs.stored import batch_dims
from xbreaks._result import FIELDS

VARIABLE = "<variable>"  # the dimension of the channels, and then the drivers
_MAX_NAMED = 12  # segments that a warning lists
_VALUES_AT_ONCE = 2**21  # of a long recording, that `in_parts` reads at a time

Input = tuple[xr.DataArray, Sequence[Hashable]]  # with the dimensions that one recording has
Inputs = list[Input]


class Output(NamedTuple):
    """A variable that is returned. `dims` come after the batch dimensions."""

    dims: tuple[str, ...]
    long_name: str


def per_recording(
    kernel: Callable[..., Any], inputs: Inputs, sizes: dict[Hashable, int], dtype: type
) -> xr.DataArray:
    """Run `kernel` on each recording, lazily if any input is lazy.

    `sizes` describes what the kernel returns. The arrays must be aligned already; coordinates are
    not kept.
    """
    return _vectorised(kernel, inputs, [sizes], dtype)[0]


def labelled(
    function: Callable[..., tuple],
    inputs: Inputs,
    outputs: Mapping[str, Output],
    result: xr.Dataset,
    sizes: Mapping[str, int],
) -> xr.Dataset:
    """`per_recording` for a `function` that returns a tuple, as a Dataset labelled like `result`.

    `outputs` describes the tuple's first arrays, and any others are dropped. `sizes` has the
    dimensions that are not the result's. The function is handed `notify`, for its warnings: each
    is issued once, or when a lazy output is computed.
    """
    check_free(result, *outputs, *(sizes.keys() - {"breakpoint"}))
    dims = {dim for output in outputs.values() for dim in output.dims}
    wanted = {dim: sizes[dim] if dim in sizes else result.sizes[dim] for dim in dims}
    notices = _Notices(result)
    if any_lazy(inputs):
        function = partial(function, notify=_warn_at_once)
    else:
        function = partial(notices.collect, function)
        inputs = [*inputs, (recording_numbers(result), ())]
    arrays = _vectorised(
        partial(_first_outputs, function, len(outputs)),
        inputs,
        # As in `nonempty`, an empty dimension holds one place of padding meanwhile.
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
        new_axes={one: size for one, size in inner.items() if one not in extents},
        align_arrays=False,
        concatenate=True,
        meta=np.empty((0,) * len(dims), dtype),
    )
    return xr.DataArray(xr.Variable(dims, values))


def in_parts(function: Callable, recordings: Recordings) -> tuple[Callable, Inputs]:
    """`function` of (trial, time, variable) values, and the inputs that stand for those.

    The function may only slice them along time, and so reads a long recording a part at a time.
    """
    length = max(_VALUES_AT_ONCE * recordings.n_samples // math.prod(recordings.shape), 1)
    stream = streaming.Stream(readable_in_spans(recordings, length), partial(Progress, False))
    numbers = np.arange(math.prod(recordings.batch.values())).reshape([*recordings.batch.values()])
    inputs: Inputs = [
        (xr.DataArray(as_chunk(stream, "stream")), ()),
        (xr.DataArray(numbers, dims=list(recordings.batch)).chunk(1), ()),
    ]
    return partial(_on_parts, function, tuple(numbers.shape), length), inputs


def fields(result: xr.Dataset, *names: str) -> Inputs:
    """Variables of the result as inputs of `per_recording`. Times are laid out like starts."""
    layouts = [(name, FIELDS.get(name, FIELDS["segment_start"])) for name in names]
    return [(nonempty(result[name], one.padding, one.dtype), one.dims) for name, one in layouts]


def nonempty(array: xr.DataArray, padding: float, dtype: type) -> xr.DataArray:
    """`array`, with one place of `padding` along any empty dimension, on which dask cannot run.

    A batch of skipped recordings has no segment at all.
    """
    if array.size:
        return array
    return xr.DataArray(np.full(np.maximum(array.shape, 1), padding, dtype), dims=array.dims)


def whole_recordings(recordings: Recordings, *, pooled: bool = False) -> Input:
    """The values as an input of `per_recording`, whose kernel sees (time, variable).

    It sees one trial at a time, or if `pooled` all of them, as (trial, time, variable).
    """
    values = _with_dims(recordings, recordings.values())
    dims = values.dims
    whole = dims[-2:]
    if pooled:
        trial = recordings.pool or "<trial>"
        values = values if recordings.pool else values.expand_dims(trial)
        whole = (trial, *whole)
    if recordings.is_lazy:
        needed = 16 * math.prod(values.sizes[dim] for dim in whole)
        require_memory(needed, "Gathering a recording", "Fit a shorter stretch, or fewer channels.")
        # Joining chunks along time must not gather all recordings in one task.
        values = values.chunk(dict.fromkeys(dims, "auto") | dict.fromkeys(whole, -1))
    return values, whole


def overlapping(
    recordings: Recordings, values: Any, chunks: tuple[int, ...], before: int, after: int
) -> xr.DataArray:
    """The recordings' `values` in these `chunks` of time, each with samples of its neighbours."""
    axis = values.ndim - 2
    values = values.rechunk({axis: chunks, axis + 1: -1})
    if len(chunks) > 1:
        values = dask.array.overlap.overlap(values, {axis: (before, after)}, "none")
    return _with_dims(recordings, values)


def recording_numbers(result: xr.Dataset) -> xr.DataArray:
    """Each recording's place in the batch."""
    status = result["status"]
    return xr.DataArray(np.arange(status.size).reshape(status.shape), dims=status.dims)


def any_lazy(inputs: Inputs) -> bool:
    return any(array.chunks is not None for array, _ in inputs)


def is_long(recordings: Recordings) -> bool:
    """Whether each recording is lazy, and too large to gather."""
    return recordings.is_lazy and math.prod(recordings.shape) > streaming.GATHERED_VALUES


def chunk_bytes() -> int:
    """The size that dask is set to aim at for a chunk."""
    return int(parse_bytes(dask.config.get("array.chunk-size")))


def with_one_blas_thread(function: Callable, *arguments: Any, **options: Any) -> Any:
    """Call `function`. The threads of BLAS would otherwise fight those of dask."""
    with single_threaded_blas():
        return function(*arguments, **options)


def _vectorised(
    kernel: Callable[..., Any], inputs: Inputs, outputs: Sequence[dict[Hashable, int]], dtype: type
) -> list[xr.DataArray]:
    """`per_recording` for a kernel that returns an array for each of `outputs`."""
    sizes = {dim: size for output in outputs for dim, size in output.items()}
    each = np.dtype(dtype).itemsize * sum(math.prod(output.values()) for output in outputs)
    batch = {dim: n for array, own in inputs for dim, n in array.sizes.items() if dim not in own}
    variables = [array.variable for array, _ in inputs]
    if any_lazy(inputs):
        kernel = partial(_if_room, kernel, each, sizes)
        variables = [_in_small_groups(variable, batch, each) for variable in variables]
    else:
        _require_room(each, math.prod(batch.values()), batch | sizes)
    found = xr.apply_ufunc(
        kernel,
        *variables,
        input_core_dims=[list(dims) for _, dims in inputs],
        output_core_dims=[list(output) for output in outputs],
        vectorize=True,
        dask="parallelized",
        output_dtypes=[dtype] * len(outputs),
        dask_gufunc_kwargs={"allow_rechunk": True, "output_sizes": sizes},
        keep_attrs=False,
    )
    return [xr.DataArray(one) for one in (found if len(outputs) > 1 else [found])]


def _in_small_groups(variable: xr.Variable, batch: dict[Hashable, int], each: int) -> xr.Variable:
    """`variable` in chunks whose outputs, of `each` bytes for a recording, fit in a chunk."""
    own = {dim: max(sizes) for dim, sizes in variable.chunksizes.items() if dim in batch}
    room = max(chunk_bytes() // max(each, 1), 1)
    if math.prod(own.values()) <= room:
        return variable
    return variable.chunk(dict.fromkeys(own, 1) | {[*own][-1]: room})


def _if_room(kernel: Callable[..., Any], each: int, sizes: dict[Hashable, int], *given: Any) -> Any:
    _require_room(each, 1, sizes)
    return kernel(*given)


def _require_room(each: int, n_recordings: int, sizes: dict[Hashable, int]) -> None:
    shape = ", ".join(f"{str(dim).strip('<>')}: {size:,}" for dim, size in sizes.items())
    cure = "Ask for fewer of those, or select some segments or recordings first."
    # A recording's output is made, and then copied into that of all.
    require_memory(each * (n_recordings + 1), f"An output of ({shape})", cure)


def _with_dims(recordings: Recordings, values: Any) -> xr.DataArray:
    dims = (*recordings.batch, *recordings.trials, recordings.dim, VARIABLE)
    return xr.DataArray(xr.Variable(dims, values))


def _first_outputs(function: Callable[..., tuple], count: int, *arguments: Any) -> Any:
    """xarray wants a single output outside its tuple."""
    found = function(*arguments)
    return found[:count] if count > 1 else found[0]


def _warn_at_once(message: str, segment: int) -> None:
    """For lazy work. The recording goes unnamed, so that Python shows a repeated warning once."""
    warn(message.format(segments=f"segment {segment}"))


class _Notices:
    """Gathers the messages of work in memory, to issue each once for all that it applies to."""

    def __init__(self, result: xr.Dataset) -> None:
        self._result = result
        self._places: dict[str, list[tuple[int, int]]] = {}

    def collect(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function`, with `notify` in place of a last argument from `recording_numbers`."""

        def notify(message: str, segment: int) -> None:
            self._places.setdefault(message, []).append((int(arguments[-1]), segment))

        return function(*arguments[:-1], notify=notify)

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

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, key: tuple[slice, slice]) -> np.ndarray:
        start, stop, _ = key[1].indices(self.shape[1])
        if start < self._start or stop > self._start + self._values.shape[1]:
            span = np.array([[start, max(stop, start + self._length)]])
            self._start, [self._values] = start, self._source.map(itself, span, [None], "reading")
        return self._values[:, start - self._start : stop - self._start]
