"""The breaks or the states as MNE's annotations."""

from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.labels import states_without_padding
from xbreaks._analysis.reading import EDGES, one_recording, only_recording, option, select
from xbreaks._analysis.runs import are_labels, label_name, runs_of
from xbreaks._extras import require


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
    stop = _samples_in(raw, segments, "segment_stop", "segment_end_time") + _is_by_time(
        raw, segments
    )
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
    first, last = (
        xr.Variable("segment", times.values[at], times.attrs) for at in (start, stop - 1)
    )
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
