"""Running a call, now or lazily, and labelling what comes out.

One recording in memory spreads its stages over dask. Anything else spreads groups of recordings,
each run serially, so that no task waits on another graph. Only a recording that is too long to
gather has a task that does: see `streaming`.
"""

from __future__ import annotations

import math
import uuid
from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr
from dask.base import tokenize
from dask.task_spec import DataNode, Task

from xbreaks._core.outcomes import Status
from xbreaks._execution.blas import single_threaded_blas
from xbreaks._execution.call import LAZY_MAX_BREAKS, Call
from xbreaks._execution.groups import Shape, group_shape, regions, regrouped
from xbreaks._execution.job import Group, Job, warn_if_not_converged
from xbreaks._execution.parallel import DaskMap, run_graph, warn_from_task
from xbreaks._execution.stopping import watch_computations
from xbreaks._execution.streaming import Stream, is_streamed
from xbreaks._inputs.labels import NOT_A_TIME, counts_since_a_date, decodes_with_gaps
from xbreaks._inputs.time import TimeLabels
from xbreaks._result import FIELDS, TIME, TIME_FIELDS, field_variable, longest, pad


def run(call: Call) -> xr.Dataset:
    """The result of a call."""
    return label(call, _lazy_fields(call) if call.is_lazy else _eager_fields(call), call.time)


def label(call: Call, arrays: Mapping[str, Any], time: TimeLabels) -> xr.Dataset:
    """The Dataset of padded arrays (*batch, ...), with the times of its positions added."""
    variables: dict[Hashable, xr.Variable] = {}
    axis = as_chunk(time, "time") if call.is_lazy else None
    for field, values in arrays.items():
        name = FIELDS[field].name or field
        variables[name] = field_variable(field, values, call.recordings.batch, call.recordings.dim)
        for time_name, (positions, offset, long_name) in TIME_FIELDS.items():
            if positions == name:
                variables[time_name] = _times(variables[name], time, axis, offset, long_name)
    coords = dict(call.coords)
    # A name that is new since 0.1.0 may be one of the input's, and then gives way.
    for taken in (*coords, *call.recordings.batch):
        variables.pop(taken, None)
    if lagged := [one for one in variables.values() if "lag" in one.dims]:
        lags = np.arange(1, lagged[0].sizes["lag"] + 1)
        coords["lag"] = xr.Variable("lag", lags, {"long_name": "lag in samples"})
    return xr.Dataset(variables, coords, call.attrs)


def map_groups(call: Call, group: Shape, work: Callable[[Group], np.ndarray]) -> dask.array.Array:
    """An array (*batch) of what `work` makes of each group of recordings, with a task for each."""
    batch = axis_names(len(group))
    if is_streamed(call):
        opener = _on_streamed
        arguments = [as_chunk(Stream.of(call), "stream"), (), *rows_of_groups(call, group)]
    else:
        inner, opener = ("trial", "time", "variable")[-len(call.recordings.shape) :], _on_gathered
        arguments = [regrouped(call.recordings, group), (*batch, *inner)]
    for axis, extent, names in zip(batch, group, recording_names(call).values(), strict=True):
        arguments += [dask.array.from_array(names, chunks=extent), (axis,)]
    for name, variable in call.earlier.items():
        chunks = (*group, *(-1 for _ in FIELDS[name].dims))
        chunked = variable.chunk(dict(zip(variable.dims, chunks, strict=True)))
        arguments += [chunked.data, (*batch, *(f"{name} {dim}" for dim in FIELDS[name].dims))]
    task = partial(opener, work, tuple(call.recordings.batch), tuple(call.earlier))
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


def axis_names(ndim: int) -> tuple[str, ...]:
    """Names of the leading axes for ``dask.array.blockwise``, unlike those of any dimension."""
    return tuple(f"axis {axis}" for axis in range(ndim))


def warn_if_capped(statuses: Any) -> None:
    """Warn once for all the recordings that lost breaks to a cap which the user did not set."""
    if np.any(np.asarray(statuses) == Status.CAPPED):
        warn_from_task(
            f"Only the {LAZY_MAX_BREAKS} strongest breaks are kept where `status` is 'capped', "
            "since a lazy or stored result needs its size beforehand. Pass a larger max_breaks= "
            "to keep them all."
        )


def _on_gathered(work: Callable, dims: tuple, fields: tuple, values: Any, *blocks: Any) -> Any:
    names = dict(zip(dims, blocks[: len(dims)], strict=True))
    earlier = dict(zip(fields, blocks[len(dims) :], strict=True))
    return work(Group(np.asarray(values), names, earlier))


def _on_streamed(work: Callable, dims: tuple, fields: tuple, values: Any, *blocks: Any) -> Any:
    with values.sources(*blocks[: len(dims)]) as sources:
        return _on_gathered(work, dims, fields, sources, *blocks[len(dims) :])


def _run_and_warn(job: Job, group: Group) -> np.ndarray:
    records = job(group)
    statuses = [record["status"] for record in records.flat]
    warn_if_not_converged(statuses)
    if job.is_cap_ours:
        warn_if_capped(statuses)
    return records


def _lazy_fields(call: Call) -> dict[str, dask.array.Array]:
    watch_computations()
    group = group_shape(call.recordings, call.padded_bytes)
    # Every variable is cut from these records, so a recording is detected once for all of them.
    records = map_groups(call, group, partial(_run_and_warn, call.job))
    return {name: _lazy_field(records, name, call.sizes) for name in call.job.fields}


def _lazy_field(records: dask.array.Array, name: str, sizes: Mapping[str, int]) -> dask.array.Array:
    field = FIELDS[name]
    batch = axis_names(records.ndim)
    return dask.array.blockwise(
        partial(pad, name=name, sizes=sizes),
        (*batch, *field.dims),
        records,
        batch,
        new_axes={dim: sizes[dim] for dim in field.dims},
        meta=np.empty((0,) * (records.ndim + len(field.dims)), field.dtype),
        token=name,
    )


def _eager_fields(call: Call) -> dict[str, np.ndarray]:
    records = _eager_records(call)
    fixed = {dim: call.sizes[dim] for dim in ("target", "source", "regressor", TIME)}
    sizes = longest(records.flat, call.job.fields) | fixed
    arrays = {name: pad(records, name, sizes) for name in call.job.fields}
    warn_if_not_converged(arrays["status"])
    return arrays


def _eager_records(call: Call) -> np.ndarray:
    earlier = {name: variable.values for name, variable in call.earlier.items()}
    if is_streamed(call) and not call.recordings.batch:
        with Stream.of(call).sources() as sources:
            return call.job(Group(sources, {}, earlier))
    whole = Group(np.asarray(call.recordings.values()), recording_names(call), earlier)
    if not call.recordings.batch:
        with call.progress as progress:
            return call.job(whole, DaskMap(progress))
    records = np.empty(tuple(call.recordings.batch.values()), dtype=object)
    parts = list(regions(records.shape, group_shape(call.recordings, 0)))
    name = f"breaks-{uuid.uuid4().hex}"
    graph = {
        (name, number): Task((name, number), call.job, DataNode(None, _select(whole, part)))
        for number, part in enumerate(parts)
    }
    amounts = {key: math.prod(records[part].shape) for key, part in zip(graph, parts, strict=True)}
    with single_threaded_blas(), call.progress as progress:
        progress.begin("recordings", records.size, is_last=True)
        for part, block in zip(parts, run_graph(graph, amounts, progress.advance), strict=True):
            records[part] = block
    return records


def _select(group: Group, part: tuple[slice, ...]) -> Group:
    names = {dim: one[cut] for (dim, one), cut in zip(group.names.items(), part, strict=True)}
    earlier = {name: values[part] for name, values in group.earlier.items()}
    return Group(group.values[part], names, earlier)


def recording_names(call: Call) -> dict[Hashable, np.ndarray]:
    """What an error calls the recordings along each batch dimension."""
    return {dim: call.recordings.data.get_index(dim).to_numpy() for dim in call.recordings.batch}


def _times(
    positions: xr.Variable, time: TimeLabels, axis: Any, offset: int, long_name: str
) -> xr.Variable:
    """The labels of `positions`. If those are lazy, `axis` is `time` as a chunk."""
    first = time.first
    if positions.chunks is None:
        values = time.take(positions.values, offset)
    else:
        axes, meta = axis_names(positions.ndim), np.empty((0,) * positions.ndim, first.dtype)
        take = partial(TimeLabels.take, offset=offset)
        values = dask.array.blockwise(take, axes, axis, (), positions.data, axes, meta=meta)
    kept = first.attrs.keys() & {"units", "calendar", "time_zone", "dtype"}
    attrs = {"long_name": long_name} | {name: first.attrs[name] for name in sorted(kept)}
    encoding = positions.encoding | first.encoding
    # As stored: dates become integers, and cftime has none that means "missing".
    stored_padding = {"m": NOT_A_TIME, "M": NOT_A_TIME, "O": 0}
    encoding["fill_value"] = stored_padding.get(first.dtype.kind, time.padding)
    if counts_since_a_date(first) and time.padding == -1 and decodes_with_gaps(first):
        encoding["_FillValue"] = time.padding  # xarray will read these as dates, and -1 as one too
    return xr.Variable(positions.dims, values, attrs, encoding, fastpath=True)
