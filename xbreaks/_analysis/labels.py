"""The segment or the state of each sample."""

from __future__ import annotations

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
    if renumber or states is not None:
        inputs.append((_numbers(result, states, inputs[0][0]), ["segment"]))
    else:
        inputs.append((kept_numbers(result), ["segment"]))
    if chunks := _chunks_of_long(data, dim):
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


def states_of_segments(recording: xr.Dataset, states: Any) -> np.ndarray:
    """The state of each segment of one `recording` without padding."""
    if not isinstance(states, xr.DataArray) or states.dtype.kind not in "iu":
        raise TypeError("states must be the integers that states() or classify() returned.")
    states = paired(states, recording, [dim for dim in states.dims if dim != "segment"])
    check_same_recording(states, recording, ())
    numbers, count = states.values, recording.sizes["segment"]
    if states.dims != ("segment",) or len(numbers) < count or (numbers[count:] >= 0).any():
        raise ValueError(
            f"states has the sizes {dict(states.sizes)}, and this recording has {count} "
            "segment(s). Pass the states of this result, with the same selection."
        )
    return numbers[:count]


def _numbers(result: xr.Dataset, states: xr.DataArray | None, like: xr.DataArray) -> xr.DataArray:
    """What each segment is to be called, with the dimensions of `like`."""
    numbers = xr.Variable("segment", np.arange(like.sizes["segment"]))
    if states is not None:
        if not isinstance(states, xr.DataArray) or states.dtype.kind not in "iu":
            raise TypeError("states must be True, or the integers that states() returned.")
        states = paired(states, result, [dim for dim in states.dims if dim != "segment"])
        check_same_recording(states, result, ())
        if dict(states.sizes) != dict(result["segment_start"].sizes):
            raise ValueError(
                f"states has the sizes {dict(states.sizes)}, and the result's segments "
                f"{dict(result['segment_start'].sizes)}. Pass the states of this result."
            )
        if states.size:
            numbers = states.variable if batch_dims(result) else states.variable.compute()
    return xr.DataArray(numbers.set_dims(like.sizes))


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
