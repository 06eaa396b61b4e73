"""The breaks as MNE's annotations."""

from __future__ import annotations

from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.reading import EDGES, one_recording, select
from xbreaks._extras import require


def to_annotations(result: xr.Dataset, raw: Any, keep: bool = False) -> Any:
    """An annotation at each break. See ``ResultMethods.to_annotations``."""
    mne = require("mne", "mne")
    if not isinstance(raw, mne.io.BaseRaw):
        raise TypeError(
            f"raw must be the MNE Raw that the result came from, not {type(raw).__name__}."
        )
    samples = _samples_in(raw, one_recording(select(result, "break_index", "break_time", *EDGES)))
    start = raw.info["meas_date"]
    onsets = (raw.first_samp + samples) / raw.info["sfreq"]
    marks = mne.Annotations(onsets, np.zeros(len(onsets)), ["break"] * len(onsets), orig_time=start)
    marks = raw.annotations + marks if keep else marks
    # A Raw counts its own annotations from before any crop. Without a date of measurement,
    # `set_annotations` counts from the first sample kept.
    marks.onset -= raw.first_time if start is None else 0
    return marks


def _samples_in(raw: Any, result: xr.Dataset) -> np.ndarray:
    """The position of each break among the samples of `raw`."""
    n_samples, rate = result.attrs["xbreaks_samples"], raw.info["sfreq"]
    is_timed = result["break_time"].attrs.get("units") == "s"
    if n_samples == raw.n_times and not (is_timed and "first_time" in result.coords):
        return result["break_index"].values
    if is_timed:
        # Times, unlike positions, survive cropping, slicing, differencing and decimation.
        shift = float(result.coords.get("first_time", raw.first_time)) - raw.first_time
        first, last, samples = (
            np.round((result[name].values + shift) * rate).astype(int)
            for name in ("segment_start_time", "segment_end_time", "break_time")
        )
        overlaps = first[0] < raw.n_times and last[-1] >= 0
        if overlaps and ("first_time" in result.coords or last[-1] < raw.n_times):
            return samples[(samples >= 0) & (samples < raw.n_times)]
    raise ValueError(
        f"The result's {n_samples} samples cannot be placed among the {raw.n_times} of raw. "
        "Pass the Raw that it came from, and detect on xbreaks.as_recording(raw)."
    )
