"""The segment or state of each sample: as labels, as runs of one label, and as MNE annotations."""

from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.apply import chunk_bytes, fields, per_chunk, per_recording
from xbreaks._analysis.pairing import check_is_data, match_recordings, match_times
from xbreaks._analysis.reading import (
    EDGES,
    NUMBERING,
    coords_along,
    n_segments,
    one_recording,
    only_recording,
    segment_numbers,
    select,
)
from xbreaks._environment import require
from xbreaks._inputs.matching import check_same_recording, paired
from xbreaks._inputs.options import option
from xbreaks._inputs.recordings import Data
from xbreaks._inputs.stored import batch_dims, lazily_checked


def labels(
    result: xr.Dataset, data: Data, states: xr.DataArray | None, renumber: bool
) -> xr.DataArray:
    """Segment or state numbers (batch..., time). See ``ResultMethods.labels``."""
    result = select(result, *EDGES, *(() if renumber else NUMBERING))
    check_is_data(result, data)
    result = match_times(match_recordings(result, data), data)
    dim = option(result, "dim")
    name = "segment" if states is None else "state"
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
    numbers = numbers.assign_coords(coords_along(data, *numbers.dims))
    of_batch = {
        name: coord.variable
        for name, coord in result["status"].coords.items()
        if coord.dims and name not in data.coords
    }
    return numbers.assign_coords(of_batch).rename(name).assign_attrs(long_name=name)


def to_annotations(result: xr.Dataset, raw: Any, keep: bool = False, states: Any = None) -> Any:
    """A mark at each break, or a span for each state. See ``ResultMethods.to_annotations``."""
    mne = require("mne", "mne")
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(
            f"raw must be the MNE Raw that the result came from, not {type(raw).__name__}."
        )
    result = select(result, "break_index", "break_time", *EDGES)
    if states is None:
        result = one_recording(result)
        samples = _samples_in(raw, result, "break_index", "break_time")
        samples = samples[(samples >= 0) & (samples < raw.n_times)]
        lengths, texts = np.zeros(len(samples)), ["break"] * len(samples)
    else:
        samples, lengths, texts = _spans(result, raw, states)
    start, rate = raw.info["meas_date"], raw.info["sfreq"]
    onsets = (raw.first_samp + samples) / rate
    marks = mne.Annotations(onsets, lengths / rate, texts, orig_time=start)
    marks = raw.annotations + marks if keep else marks
    # A Raw counts its own annotations from before any crop. Without a date of measurement,
    # `set_annotations` counts from the first sample kept.
    marks.onset -= raw.first_time if start is None else 0
    return marks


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
    names = names.pad(segment=(0, count - given), constant_values=-1)
    inputs = [(one, ["segment"]) for one in (names, starts.variable)]
    return xr.DataArray(lazily_checked(partial(_if_enough, sizes=sizes), *inputs))


def kept_numbers(result: xr.Dataset) -> xr.DataArray:
    """Each segment's number in the whole result, as (batch..., segment), for ``renumber=False``."""
    inputs = fields(result, "segment_start", *NUMBERING)
    return per_recording(_known_numbers, inputs, {"segment": inputs[0][0].sizes["segment"]}, int)


def states_without_padding(recording: xr.Dataset, states: Any) -> np.ndarray:
    """The states of the segments that `one_recording` keeps of this padded `recording`."""
    is_there = recording["segment_start"].values >= 0
    return state_of_each_segment(recording, states).values[is_there]


def are_labels(states: Any, dim: str) -> bool:
    """Whether `states` has one for each sample along `dim`, and not one for each segment."""
    return isinstance(states, xr.DataArray) and dim in states.dims


def runs_of(labels: xr.DataArray, dim: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The start, the stop and the label of each run of one recording, but for those of -1."""
    if labels.dtype.kind not in "iu":
        raise TypeError(f"Labels must be integers, as classify() returns, not {labels.dtype}.")
    if labels.size > labels.sizes[dim]:
        example = ", ".join(f"{one}=0" for one in labels.dims if one != dim)
        raise ValueError(
            f"These labels are of several recordings. Select one first, as in .isel({example})."
        )
    values = labels.values.ravel()
    edges = np.concatenate([[0], np.flatnonzero(np.diff(values)) + 1, [len(values)]])
    is_known = values[edges[:-1]] >= 0
    start, stop = edges[:-1][is_known], edges[1:][is_known]
    return start, stop, values[start]


def label_name(labels: xr.DataArray) -> str:
    """What one of the labels is called, before its number."""
    return "segment" if labels.name == "segment" else "state"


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


def _known_numbers(start: np.ndarray, n_breaks: int, breaks: np.ndarray) -> np.ndarray:
    numbers = segment_numbers(start, n_breaks, breaks)
    if numbers is None:
        raise ValueError(
            "renumber=False counts the breaks before each segment, and some have been dropped. "
            "Select along 'segment' alone, and not along 'breakpoint'."
        )
    return numbers


def _if_enough(names: np.ndarray, starts: np.ndarray, *, sizes: dict) -> np.ndarray:
    if sizes["segment"] < n_segments(starts):
        raise _other_states(sizes, n_segments(starts))
    return np.broadcast_to(names, np.broadcast_shapes(names.shape, starts.shape))


def _other_states(sizes: dict, count: int) -> ValueError:
    return ValueError(
        f"states has the sizes {sizes}, and the result has {count} segment(s). "
        "Pass one state for each: the states of this result, with the same selection."
    )


def _spans(result: xr.Dataset, raw: Any, states: Any) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """The first sample of `raw` in each run of one state, its length, and its description."""
    dim = option(result, "dim")
    if are_labels(states, dim):
        segments, numbers = _as_segments(states, dim)
    else:
        padded = only_recording(result)
        segments, numbers = one_recording(padded), states_without_padding(padded, states)
    if not len(numbers):
        return numbers, numbers, []
    start = _samples_in(raw, segments, "segment_start", "segment_start_time")
    stop = _samples_in(raw, segments, "segment_stop", "segment_end_time")
    stop = stop + _is_by_time(raw, segments)  # that time is of the segment's last sample
    # In decimated data, a segment's last sample is not next to the first of the one after it.
    touches = segments["segment_stop"].values[:-1] == segments["segment_start"].values[1:]
    stop[:-1] = np.where(touches, start[1:], stop[:-1])
    goes_on = touches & (numbers[:-1] == numbers[1:])
    is_first, is_last = np.append(True, ~goes_on), np.append(~goes_on, True)
    start, stop = start[is_first].clip(0, raw.n_times), stop[is_last].clip(0, raw.n_times)
    kept = (start < stop) & (numbers[is_first] >= 0)
    texts = [f"{label_name(states)} {number}" for number in numbers[is_first][kept]]
    return start[kept], (stop - start)[kept], texts


def _as_segments(labels: xr.DataArray, dim: str) -> tuple[xr.Dataset, np.ndarray]:
    """Each run of one label with the edges that a result's segment has, and that label."""
    start, stop, numbers = runs_of(labels, dim)
    times = labels[dim].variable.to_base_variable()
    first = xr.Variable("segment", times.values[start], times.attrs)
    last = xr.Variable("segment", times.values[stop - 1], times.attrs)
    edges = dict(zip(EDGES, [("segment", start), ("segment", stop), first, last], strict=True))
    scalars = {name: coord.variable for name, coord in labels.coords.items() if not coord.ndim}
    return xr.Dataset(edges, scalars, {"xbreaks_samples": labels.sizes[dim]}), numbers


def _is_by_time(raw: Any, result: xr.Dataset) -> bool:
    """Times, unlike positions, survive cropping, slicing, differencing and decimation."""
    is_timed = result["segment_start_time"].attrs.get("units") == "s"
    has_other_length = result.attrs["xbreaks_samples"] != raw.n_times
    return is_timed and (has_other_length or "first_time" in result.coords)


def _samples_in(raw: Any, result: xr.Dataset, positions: str, times: str) -> np.ndarray:
    """A variable of `positions`, or else of their `times`, among the samples of `raw`."""
    n_samples, rate = result.attrs["xbreaks_samples"], raw.info["sfreq"]
    if _is_by_time(raw, result):
        shift = float(result.coords.get("first_time", raw.first_time)) - raw.first_time
        first, last, samples = (
            np.round((result[name].values + shift) * rate).astype(int)
            for name in ("segment_start_time", "segment_end_time", times)
        )
        overlaps = first[0] < raw.n_times and last[-1] >= 0
        if overlaps and ("first_time" in result.coords or last[-1] < raw.n_times):
            return samples
    elif n_samples == raw.n_times:
        return result[positions].values
    raise ValueError(
        f"The result's {n_samples} samples cannot be placed among the {raw.n_times} of raw. "
        "Pass the Raw that it came from, and detect on xbreaks.as_recording(raw)."
    )
