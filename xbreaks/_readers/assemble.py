"""The last step of every reader: names, units and the order of time."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._readers.notes import note
from xbreaks._readers.request import listing

_FLAG = re.compile(r"(^|[\W_])(qc|qa|qf|q?flags?)([\W_]|$)", re.IGNORECASE)


def assemble(values: Any, names: Sequence[str], units: Sequence[str]) -> xr.DataArray:
    """Label `values` ([epoch,] time, channel). Units are an attribute if shared."""
    dims = ("epoch", "time", "channel")[-values.ndim :]
    recording = xr.DataArray(values, dims=dims, coords={"channel": np.array(names, dtype=object)})
    recording.name = None  # and not that of a dask array
    if len(set(units)) > 1:
        return recording.assign_coords(units=("channel", np.array(units, dtype=object)))
    return recording.assign_attrs(units=units[0]) if units[0] else recording


def in_seconds(recording: xr.DataArray, seconds: np.ndarray) -> xr.DataArray:
    """`recording` with a time coordinate in seconds."""
    return recording.assign_coords(time=("time", seconds, {"long_name": "time", "units": "s"}))


def is_flag_name(name: str, names: Collection[object]) -> bool:
    """Whether a name is that of quality flags: qc_temp, or temp_flag if `names` has temp."""
    found = _FLAG.search(name)
    if not found:
        return False
    return "qc" in found[0].lower() or _FLAG.sub("", name) in names


def distinct(names: Sequence[str]) -> list[str]:
    """Number the repeats of a name, so that each channel can be asked for."""
    taken = set(names)
    unique: dict[str, str] = {}
    for name in names:
        label, count = name, 1
        while label in unique or (count > 1 and label in taken):
            count += 1
            label = f"{name}_{count}"
        unique[label] = name
    renamed = [label for label, name in unique.items() if label != name]
    if renamed:
        finding = f"Some channels share a name, so the later ones are called {listing(renamed)}"
        note(finding, "channels= picks among them.")
    return list(unique)


def oldest_first(recording: xr.DataArray) -> xr.DataArray:
    """Put the samples in order of time, where that order is beyond doubt."""
    if "time" not in recording.indexes:
        return recording
    times = recording.indexes["time"]
    # In this order, pandas needs no hash table, which is several times the size of the times.
    if times.is_monotonic_increasing and times.is_unique:
        return recording
    if not times.is_unique:
        # Sorting would shuffle together the two halves of a clock change, or of two runs.
        note(
            f"The time {times[times.duplicated()][0]} occurs more than once, so the samples "
            "stay in the file's order",
            "If that order is right, time=False ignores the times.",
        )
        return recording
    if times.is_monotonic_decreasing:
        return recording.isel(time=slice(None, None, -1))
    note("The samples are now sorted by time", "time=False keeps the order of the file.")
    return recording.sortby("time")
