"""The dask graphs that give each group of recordings a task, lazily or at once."""

import math
import uuid
from collections.abc import Callable
from contextlib import AbstractContextManager
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode, Task

from xbreaks._execution.call import Call
from xbreaks._execution.groups import Shape, regions, regrouped
from xbreaks._execution.job import SHARED, Group
from xbreaks._execution.parallel import run_graph, single_threaded_blas
from xbreaks._execution.progress import Progress
from xbreaks._execution.streaming import Stream, is_streamed
from xbreaks._result import FIELDS

Work = Callable[[Group], np.ndarray]
Opener = Callable[..., AbstractContextManager]  # a method of `Stream`, which gives a group's values


def run_groups(
    work: Work, whole: Group, group: Shape, progress: Progress, stage: str
) -> np.ndarray:
    """The array (*batch) of what `work` makes of each group of the recordings in memory."""
    found = np.empty(whole.values.shape[: len(group)], dtype=object)
    parts = list(regions(found.shape, group))
    name = f"breaks-{uuid.uuid4().hex}"
    graph = {
        (name, number): Task((name, number), work, DataNode(None, _select(whole, part)))
        for number, part in enumerate(parts)
    }
    amounts = {key: math.prod(found[part].shape) for key, part in zip(graph, parts, strict=True)}
    with single_threaded_blas():
        progress.begin(stage, found.size, is_last=stage == "recordings")
        for part, block in zip(parts, run_graph(graph, amounts, progress.advance), strict=True):
            found[part] = block
    return found


def map_groups(
    call: Call,
    group: Shape,
    work: Work,
    opener: Opener | None = None,
    shared: dask.array.Array | None = None,
) -> dask.array.Array:
    """An array (*batch) of what `work` makes of each group of recordings, with a task for each.

    With an `opener`, a task reads its own values. `shared` has the records of a study's search.
    """
    batch, names_of_earlier = axis_names(len(group)), [*call.earlier]
    if opener is None and is_streamed(call):
        opener = Stream.sources
    if opener is None:
        inner = ("trial", "time", "variable")[-len(call.recordings.shape) :]
        start: Callable = _on_gathered
        arguments = [regrouped(call.recordings, group), (*batch, *inner)]
    else:
        start = partial(_on_opened, opener)
        arguments = [as_chunk(Stream.of(call), "stream"), (), *rows_of_groups(call, group)]
    for axis, extent, names in zip(batch, group, call.names.values(), strict=True):
        arguments += [dask.array.from_array(names, chunks=extent), (axis,)]
    for name, variable in call.earlier.items():
        chunks = (*group, *(-1 for _ in FIELDS[name].dims))
        chunked = variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
        arguments += [chunked.data, (*batch, *(f"{name} {dim}" for dim in FIELDS[name].dims))]
    if shared is not None:
        arguments += [shared.rechunk(group), batch]
        names_of_earlier.append(SHARED)
    task = partial(start, work, tuple(call.recordings.batch), tuple(names_of_earlier))
    meta = np.empty((0,) * len(group), dtype=object)
    return dask.array.blockwise(
        task, batch, *arguments, concatenate=True, align_arrays=False, meta=meta, token="breaks"
    )


def rows_of_groups(call: Call, group: Shape) -> list[Any]:
    """Arguments of ``blockwise`` that give a task its positions along each batch dimension."""
    sizes = zip(axis_names(len(group)), group, call.recordings.batch.values(), strict=True)
    pairs = [(dask.array.arange(size, chunks=extent), (axis,)) for axis, extent, size in sizes]
    return [argument for pair in pairs for argument in pair]


def as_chunk(value: Any, prefix: str) -> dask.array.Array:
    """`value` as the one chunk of an array, so that it is in a graph once and not in each task."""
    key = (f"{prefix}-{tokenize(value)}",)
    return dask.array.Array({key: DataNode(key, value)}, key[0], (), dtype=object)


def with_leaf_layers(dataset: xr.Dataset) -> xr.Dataset:
    """The same values, with no lazy variable whose last layer another one is computed from.

    ``dask.compute`` and its kin take only the leaves of a graph for its outputs. They would fuse
    such a layer into the next, and then miss it.
    """
    graph = dataset.__dask_graph__()
    inner = set().union(*getattr(graph, "dependencies", {}).values())
    if not inner:
        return dataset
    copy = dataset.copy(deep=False)
    for variable in copy.variables.values():
        if variable.chunks is not None and variable.data.name in inner:
            variable.data = variable.data.map_blocks(_itself, meta=variable.data._meta)
    return copy


def _itself(block: Any) -> Any:
    return block


def axis_names(ndim: int) -> tuple[str, ...]:
    """Names of the leading axes for ``dask.array.blockwise``, unlike those of any dimension."""
    return tuple(f"axis {axis}" for axis in range(ndim))


def _select(group: Group, part: tuple[slice, ...]) -> Group:
    names = {dim: one[cut] for (dim, one), cut in zip(group.names.items(), part, strict=True)}
    earlier = {name: values[part] for name, values in group.earlier.items()}
    return Group(group.values[part], names, earlier)


def _on_gathered(work: Callable, dims: tuple, fields: tuple, values: Any, *blocks: Any) -> Any:
    names = dict(zip(dims, blocks[: len(dims)], strict=True))
    earlier = dict(zip(fields, blocks[len(dims) :], strict=True))
    return work(Group(np.asarray(values), names, earlier))


def _on_opened(
    opener: Opener, work: Callable, dims: tuple, fields: tuple, stream: Stream, *blocks: Any
) -> Any:
    with opener(stream, *blocks[: len(dims)]) as values:
        return _on_gathered(work, dims, fields, values, *blocks[len(dims) :])
