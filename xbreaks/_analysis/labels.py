"""The segment or the state of each sample."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.chunks import per_chunk
from xbreaks._analysis.matching import check_is_data, match_recordings, match_times
from xbreaks._analysis.reading import (
    EDGES,
    NUMBERING,
    batch_dims,
    chunk_bytes,
    fields,
    kept_numbers,
    n_segments,
    option,
    per_recording,
    select,
)
from xbreaks._inputs.matching import check_same_recording, paired
from xbreaks._inputs.recordings import Data


def labels(
    result: xr.Dataset, data: Data, states: xr.DataArray | None, renumber: bool
) -> xr.DataArray:
    """Segment or state numbers (batch..., time). See ``ResultMethods.labels``."""
    result = select(result, *EDGES, *(() if renumber else NUMBERING))
    check_is_data(result, data)
    result = match_times(match_recordings(result, data), data)
    dim, name = option(result, "dim"), "segment" if states is None else "state"
    inputs = fields(result, "segment_start", "segment_stop")
    starts = inputs[0][0]
    if states is not None:
        lacking = [one for one in batch_dims(result) if one not in getattr(states, "dims", ())]
        if lacking:
            raise ValueError(f"states lacks {lacking[0]!r}. Pass the states of this result.")
        names = state_of_each_segment(result, states).variable
        names = names if batch_dims(result) else names.compute()
    elif renumber:
        names = xr.Variable("segment", np.arange(starts.sizes["segment"]))
    else:
        names = kept_numbers(result).variable
    inputs.append((xr.DataArray(names.set_dims(starts.sizes)), ["segment"]))
    chunks = _chunks_of_long(data, dim)
    if chunks:
        numbers = per_chunk(_number_samples, inputs, batch_dims(result), dim, chunks, {}, np.int64)
    else:
        number = partial(_number_samples, first=0, last=data.sizes[dim])
        numbers = per_recording(number, inputs, {dim: data.sizes[dim]}, np.int64)
    outside = [name for name, coord in data.coords.items() if set(coord.dims) - set(numbers.dims)]
    numbers = numbers.assign_coords(data.drop_vars(outside).coords)
    of_batch = {
        name: coord.variable
        for name, coord in result["status"].coords.items()
        if coord.dims and name not in data.coords
    }
    return numbers.assign_coords(of_batch).rename(name).assign_attrs(long_name=name)


def state_of_each_segment(result: xr.Dataset, states: Any) -> xr.DataArray:
    """The checked `states`, along `segment` and any of the batch dimensions, with its padding."""
    if not isinstance(states, xr.DataArray) and np.ndim(states) == 1:
        states = xr.DataArray(np.asarray(states), dims="segment")
    if not isinstance(states, xr.DataArray) or states.dtype.kind not in "biu":
        raise TypeError(
            "states must be integers, one for each segment, as states() returns. "
            "To number names, use pandas.factorize."
        )
    states = paired(states, result, [dim for dim in states.dims if dim != "segment"], "states")
    check_same_recording(states, result, ())
    [(starts, _)] = fields(result, "segment_start")
    count, given = starts.sizes["segment"], states.sizes.get("segment", 0)
    names, sizes = states.variable.astype(np.int64), dict(states.sizes)
    # Only in a batch or a study may there be states for segments that a recording lacks.
    is_alone = not batch_dims(result) and option(result, "share") is None
    room = n_segments(starts.values) if is_alone else count
    if (
        "segment" not in states.dims
        or not set(states.dims) <= {"segment", *batch_dims(result)}
        or (given > room and (names.isel(segment=slice(room, None)) >= 0).any())
    ):
        raise _other_states(sizes, room)
    names = names.isel(segment=slice(count))
    if given >= count:
        return xr.DataArray(names)
    # Padding at the end needs no state. A lazy batch shows how much it has when it is computed.
    padded = xr.apply_ufunc(
        partial(_if_enough, sizes=sizes),
        names.pad(segment=(0, count - given), constant_values=-1),
        starts.variable,
        input_core_dims=[["segment"]] * 2,
        output_core_dims=[["segment"]],
        dask="parallelized",
        output_dtypes=[np.int64],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return xr.DataArray(padded)


def _if_enough(names: np.ndarray, starts: np.ndarray, *, sizes: dict) -> np.ndarray:
    if sizes["segment"] < n_segments(starts):
        raise _other_states(sizes, n_segments(starts))
    return np.broadcast_to(names, np.broadcast_shapes(names.shape, starts.shape))


def _other_states(sizes: dict, count: int) -> ValueError:
    return ValueError(
        f"states has the sizes {sizes}, and the result has {count} segment(s). "
        "Pass one state for each: the states of this result, with the same selection."
    )


def states_without_padding(recording: xr.Dataset, states: Any) -> np.ndarray:
    """The states of the segments that `one_recording` keeps of this padded `recording`."""
    is_there = recording["segment_start"].values >= 0
    return state_of_each_segment(recording, states).values[is_there]


def _chunks_of_long(data: Data, dim: str) -> tuple[int, ...]:
    """The chunks along time, if the labels are too many for one. ``groupby`` needs them whole."""
    if 8 * data.sizes[dim] <= chunk_bytes():
        return ()
    variables = data.variables.values() if isinstance(data, xr.Dataset) else [data.variable]
    return next((one.chunksizes[dim] for one in variables if dim in one.chunksizes), ())


def _number_samples(
    start: np.ndarray, stop: np.ndarray, names: np.ndarray, first: int, last: int
) -> np.ndarray:
    numbers = np.full(last - first, -1)
    for segment in np.flatnonzero((start >= 0) & (start < last) & (stop > first)):
        numbers[max(start[segment] - first, 0) : stop[segment] - first] = names[segment]
    return numbers
