"""Running a call, now or lazily, and labelling what comes out.

One recording in memory spreads its stages over dask. Anything else spreads groups of recordings,
each run serially, so that no task waits on another graph. Only a recording that is too long to
gather has a task that does: see `streaming`.
"""

import math
from collections.abc import Hashable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xbreaks._core.outcomes import Status
from xbreaks._environment import require_memory, warn
from xbreaks._execution.call import LAZY_MAX_BREAKS, Call
from xbreaks._execution.graphs import (
    as_chunk,
    axis_names,
    run_groups,
    with_leaf_layers,
)
from xbreaks._execution.groups import group_shape
from xbreaks._execution.job import SHARED, Group, Job, warn_if_not_converged
from xbreaks._execution.parallel import DaskMap, watch_computations
from xbreaks._execution.streaming import Stream, is_streamed
from xbreaks._execution.studies import after_search, lazy_search, search_now
from xbreaks._inputs.dates import COUNTED_IN, DECODE_AS, date_units, decodes_with_gaps
from xbreaks._inputs.time import TimeLabels
from xbreaks._result import (
    FIELDS,
    TIME,
    TIME_FIELDS,
    field_variable,
    lag_coords,
    longest,
    pad,
    result_bytes,
)


def run(call: Call) -> xr.Dataset:
    """The result of a call."""
    if call.is_lazy:
        return with_leaf_layers(label(call, _lazy_fields(call), call.time))
    return label(call, _eager_fields(call), call.time)


def label(call: Call, arrays: Mapping[str, Any], time: TimeLabels) -> xr.Dataset:
    """The Dataset of padded arrays (*batch, ...), with the times of its positions added."""
    variables: dict[Hashable, xr.Variable] = {}
    batch, dim = call.recordings.batch, call.recordings.dim
    axis = as_chunk(time, "time") if call.is_lazy else None
    for field, values in arrays.items():
        name = FIELDS[field].name or field
        variables[name] = field_variable(field, values, batch, dim, call.attrs["xbreaks_format"])
        for time_name, (positions, offset, long_name) in TIME_FIELDS.items():
            if positions == name:
                variables[time_name] = _times(variables[name], time, axis, offset, long_name)
    coords = dict(call.coords)
    # A name that is new since 0.1.0 may be one of the input's, and then gives way.
    for taken in (*coords, *batch):
        variables.pop(taken, None)
    return xr.Dataset(variables, coords | lag_coords(variables.values()), call.attrs)


def warn_if_capped(statuses: Any) -> None:
    """Warn once for all the recordings that lost breaks to a cap which the user did not set."""
    if np.any(np.asarray(statuses) == Status.CAPPED):
        warn(
            f"Only the {LAZY_MAX_BREAKS} strongest breaks are kept where `status` is 'capped', "
            "since a lazy or stored result needs its size beforehand. Pass a larger max_breaks= "
            "to keep them all."
        )


def _warned(records: np.ndarray, job: Job) -> np.ndarray:
    statuses = [record["status"] for record in records.flat]
    warn_if_not_converged(statuses)
    if job.is_cap_ours:
        warn_if_capped(statuses)
    return records


def _lazy_records(call: Call) -> dask.array.Array:
    """The records (*batch), with a task for each group."""
    watch_computations()
    group = group_shape(call.recordings, call.padded_bytes)
    if call.job.has_search_of_study and call.job.stage != "detect":
        return lazy_search(call).rechunk(group)
    return after_search(call, group, call.job)


def _lazy_fields(call: Call) -> dict[str, dask.array.Array]:
    # Every variable is cut from these records, so a recording is detected once for all of them.
    records = _lazy_records(call)
    records = records.map_blocks(_warned, call.job, meta=np.empty((0,) * records.ndim, object))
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
    fixed = {dim: call.sizes[dim] for dim in ("target", "source", "regressor", TIME)}
    fixed |= {dim: size for dim, size in call.sizes.items() if dim == "term"}
    # Twice, since the records are held until they have all been copied into the result.
    _require_room(call, _least_sizes(call) | fixed, n_copies=2)
    records = _eager_records(call)
    sizes = longest(records.flat, call.job.fields) | fixed
    _require_room(call, sizes, n_copies=1)
    arrays = {name: pad(records, name, sizes) for name in call.job.fields}
    warn_if_not_converged(arrays["status"])
    return arrays


def _least_sizes(call: Call) -> dict[str, int]:
    """The result's sizes if the search finds no more than it must."""
    n_breaks = call.job.settings.n_breaks or 0
    given = call.earlier.get("break_index")
    if given is not None and given.chunks is None:
        n_breaks = int((given.values >= 0).sum(axis=-1).max())
    least = {"breakpoint": n_breaks, "segment": n_breaks + 1}
    return dict.fromkeys(call.sizes, 0) | least | call.job.model.min_sizes()


def _require_room(call: Call, sizes: Mapping[str, int], n_copies: int) -> None:
    """Refuse a result in memory that this process cannot hold."""
    n_recordings = math.prod(call.recordings.batch.values())
    needed = n_copies * n_recordings * result_bytes(call.job.fields, sizes)
    what, cure = "The result", "Set max_breaks, or use fewer channels or lags."
    if call.recordings.batch:
        what += f" of {n_recordings:,} recordings"
        cure = "Use detect_to_store, or chunk the input to get a lazy result."
    require_memory(needed, what, cure)


def _eager_records(call: Call) -> np.ndarray:
    """The records (*batch), computed now."""
    if call.recordings.is_lazy and call.recordings.batch:
        return np.asarray(_lazy_records(call).compute())  # group by group
    earlier = {name: variable.values for name, variable in call.earlier.items()}
    if is_streamed(call):
        with Stream.of(call).sources() as sources:
            return call.job(Group(sources, {}, earlier))
    whole = Group(np.asarray(call.recordings.values()), call.names, earlier)
    with call.progress as progress:
        if not call.recordings.batch:
            return call.job(whole, DaskMap(progress))
        if call.job.has_search_of_study:
            shared = search_now(call, whole, progress)
            if call.job.stage != "detect":
                return shared
            whole = replace(whole, earlier={SHARED: shared})
        return run_groups(call.job, whole, group_shape(call.recordings, 0), progress, "recordings")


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
    kept = first.attrs.keys() & {"units", "calendar", "time_zone", "dtype", DECODE_AS, COUNTED_IN}
    attrs = {"long_name": long_name} | {name: first.attrs[name] for name in sorted(kept)}
    encoding = positions.encoding | first.encoding
    # As stored: dates become numbers, and not all have one that means "missing".
    padding = 0 if first.dtype.kind in "MO" else time.padding
    encoding["fill_value"] = first.encoding.get("_FillValue", padding)
    if date_units(first) and time.padding == -1 and decodes_with_gaps(time.ends.variable):
        encoding["_FillValue"] = time.padding  # xarray will read these as dates, and -1 as one too
    return xr.Variable(positions.dims, values, attrs, encoding, fastpath=True)
