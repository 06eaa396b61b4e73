"""The labels of samples, as runs of one label."""

from typing import Any

import numpy as np
import xarray as xr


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
