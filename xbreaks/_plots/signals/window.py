"""Where a slice of a recording lies in the whole, of which a result knows only a few times."""

import numpy as np
import xarray as xr

from xbreaks._inputs.dates import comparable
from xbreaks._inputs.labels import storable
from xbreaks._inputs.recordings import Data


def first_position(recording: xr.Dataset, data: Data, dim: str) -> int:
    """The position in the whole recording of the first sample of `data`, a slice of it.

    That is exact if the slice holds an end of a segment. Otherwise the sampling is taken to be
    even within the segment.
    """
    size, whole = data.sizes[dim], recording.attrs["xbreaks_samples"]
    if size < 2:
        raise ValueError(f"data has {size} sample(s). Select a longer slice of {dim!r}.")
    if dim not in data.coords:
        raise ValueError(
            f"data has {size} samples, but the result came from {whole}, and with no coordinate "
            f"{dim!r} it could be any of them. Label the slice with its positions, as in "
            f"data.isel({dim}=slice(a, b)).assign_coords({dim}=range(a, b))."
        )
    positions, labels = _known_times(recording)
    known = xr.Variable(dim, labels, recording["segment_start_time"].attrs, fastpath=True)
    times, labels = comparable(storable(data[dim].variable), known)
    try:
        first = _locate(times, positions, labels)
    except TypeError:  # a date and a number, or dates of two calendars
        first = None
    if first is None or not 0 <= first <= whole - size:
        raise ValueError(
            f"data has {size} samples from {times[0]} to {times[-1]}, which are no slice of the "
            f"recording: its segments hold {positions[-1] - positions[0] + 1} from {labels[0]} to "
            f"{labels[-1]}. To zoom in, pass consecutive samples, as in "
            f"data.sel({dim}=slice(start, end))."
        )
    return first


def _known_times(recording: xr.Dataset) -> tuple[np.ndarray, np.ndarray]:
    """The positions of the segments' ends in order, and their times."""
    ends = np.concatenate([recording["segment_start"], recording["segment_stop"] - 1])
    labels = np.concatenate([recording["segment_start_time"], recording["segment_end_time"]])
    positions, order = np.unique(ends, return_index=True)
    return positions, labels[order]


def _locate(times: np.ndarray, positions: np.ndarray, labels: np.ndarray) -> int | None:
    """The position of ``times[0]``, or None if `times` contradict the `labels` at `positions`."""
    inside = (labels >= times[0]) & (labels <= times[-1])
    after = int(np.sum(labels < times[0]))
    if inside.any():
        first = positions[after] - np.searchsorted(times, labels[after])
    elif 0 < after < len(labels) and times[0] < times[-1]:
        low, high = positions[after - 1 : after + 1]
        share = (times[0] - labels[after - 1]) / (labels[after] - labels[after - 1])
        first = np.clip(low + round(share * (high - low)), low + 1, high - len(times))
    else:
        return None
    covered = (positions >= first) & (positions < first + len(times))
    if (covered != inside).any() or (times[positions[inside] - first] != labels[inside]).any():
        return None
    return int(first)
