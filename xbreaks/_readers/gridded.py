"""Recordings in netCDF and zarr: which dimension is time, and which variables are channels."""

import re
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._readers.assemble import assemble, is_flag_name, oldest_first
from xbreaks._readers.netcdf import masked, open_dataset
from xbreaks._readers.request import (
    Request,
    chunk_length,
    left_out,
    listing,
    locate,
    note,
    option,
    reading,
    require_room,
)

_BOUNDS = re.compile(r".*_(bnds|bounds)", re.IGNORECASE)
_QUALITY = re.compile(r"quality[ _](check|control|flag)|status_flag$", re.IGNORECASE)


def read_gridded(file: Path, kind: str, request: Request) -> xr.DataArray:
    """One variable, or all the 1-D variables, as (time, channel)."""
    with open_dataset(file, kind) as dataset:
        if request.variable is not None:
            names = [str(name) for name in dataset.data_vars]
            dataset = dataset[[names[locate(request.variable, names, "variable")]]]
        if "xbreaks_format" in dataset.attrs:
            raise ValueError(f"{file.name} is a result, not a recording. Open it with xarray.")
        dataset = _with_dates_as_labels(dataset)
        dim = _time_dimension(dataset, request)
        variables = _variables_along(dataset, dim, request)
        if not dataset.sizes[dim]:
            raise ValueError(f"{file.name} has no samples along {dim!r}.")
        # `exclude` may confirm a variable that is left out anyway.
        unread = dataset.keys() - {one.name for one in variables}
        request = replace(request, exclude=tuple(n for n in request.exclude if n not in unread))
        load = partial(_load, file, kind)
        if len(variables) == 1 and variables[0].ndim > 1:
            # Channels are chosen first, so that the others are never read.
            recording = _from_array(_prepared(variables[0], dim, request, load), dim, request)
            recording.encoding = variables[0].encoding
            recording = _read(recording, kind, request, load)
        else:
            series = [variables[i] for i in request.select([str(one.name) for one in variables])]
            series = [_prepared(one, dim, request, load, len(series)) for one in series]
            series = [_read(one, kind, request, load) for one in series]
            recording = _from_series(series, dim, request)
        recording = recording.drop_encoding()
    if request.time is False:
        return recording.drop_vars("time", errors="ignore")
    if "time" in recording.indexes and recording.indexes["time"].hasnans:
        unknown = recording.indexes["time"].isna()
        note(f"Left out {unknown.sum()} sample(s) without a time", "time=False keeps them.")
        recording = recording.isel(time=~unknown)
        recording["time"] = recording["time"].variable.to_base_variable()  # a CFTimeIndex, if due
    return oldest_first(recording)


def _load(file: Path, kind: str, stored: Any, key: Any = ...) -> np.ndarray:
    require_room(stored[key].size * stored.dtype.itemsize)
    with reading(file, kind):
        return np.asarray(stored[key])


def _prepared(
    array: xr.DataArray, dim: str, request: Request, load: Callable, width: int = 1
) -> xr.DataArray:
    """One of `width` variables with its labels read, and as a dask array if that was asked for."""
    for name in array.coords.keys() - array.xindexes.keys():
        array[name].variable.data = load(array[name].variable)
    if request.chunks is None:  # flattening a grid reads it all
        return array.copy(deep=False, data=load(array.variable)) if array.ndim > 2 else array
    stored = array.encoding.get("preferred_chunks", {}).get(dim, 1)
    length = chunk_length(request.chunks, width * array.size // array.sizes[dim], stored)
    sizes = dict.fromkeys(array.dims, -1) | {dim: length}
    chunked = array.variable.chunk(sizes, from_array_kwargs={"getitem": load})
    return array.copy(deep=False, data=chunked.data)


def _read(array: xr.DataArray, kind: str, request: Request, load: Callable) -> xr.DataArray:
    """`array` with its gaps as NaN, and in memory unless it is in chunks."""
    if request.chunks is None:
        array = array.copy(deep=False, data=load(array.variable))
    return masked(array, request.missing_numbers(str(array.name)), kind)


def _with_dates_as_labels(dataset: xr.Dataset) -> xr.Dataset:
    """Station files often keep their dates as one more variable."""
    dates = [name for name, one in dataset.items() if one.ndim == 1 and one.dtype.kind == "M"]
    if len(dates) == 1 and _time_labels(dataset, str(dataset[dates[0]].dims[0])) is None:
        return dataset.set_coords(dates)
    return dataset


def _time_dimension(dataset: xr.Dataset, request: Request) -> str:
    """The dimension that was asked for, the one that some clue singles out, or the longest."""
    dims = list(dict.fromkeys(str(d) for array in dataset.values() for d in array.dims))
    if not dims:
        raise ValueError(
            "The file has no variable with a dimension at its top level. If it has groups, open "
            "one with xr.open_dataset(path, group=...), and call .breaks.detect() on that."
        )
    if request.time:
        if request.time in dataset.variables and dataset[request.time].ndim == 1:
            return str(dataset[request.time].dims[0])
        return dims[locate(request.time, dims, "time")]
    for clue in (
        [dim for dim in dims if dim.lower() == "time"],
        [dim for dim in dims if _time_labels(dataset, dim) is not None],
        [dim for dim in dims if dim.lower() in ("t", "times", "sample", "samples")],
        [dim for dim in dims if not _is_channel(dim)],
    ):
        if len(clue) == 1:
            return clue[0]
    longest = max(dims, key=lambda dim: dataset.sizes[dim])
    note(f"Took {longest!r}, the longest of {listing(dims)}, as time", "time= picks another.")
    return longest


def _time_labels(dataset: xr.Dataset | xr.DataArray, dim: str) -> str | None:
    """The coordinate along `dim` that is plainly time, if there is one."""
    for name in sorted(dataset.coords, key=lambda name: name != dim):
        coord = dataset.coords[name]
        marked = str(name).lower() == "time" or coord.attrs.get("axis") == "T"
        if coord.dims == (dim,) and (marked or hasattr(coord, "dt")):
            return str(name)
    return None


def _is_channel(dim: object) -> bool:
    return str(dim).lower() in ("channel", "channels")


def _variables_along(dataset: xr.Dataset, dim: str, request: Request) -> list[xr.DataArray]:
    """The one array with channels in it or, if there is none, all the plain series."""
    along = [array for array in dataset.values() if dim in array.dims]
    along = _signals(along, dim, request)
    numeric = [array for array in along if array.dtype.kind in "biuf"]
    series = [array for array in numeric if array.size == array.sizes[dim]]
    indexes = (index for name, index in dataset.indexes.items() if name != dim)
    labels = {str(label) for index in indexes for label in index}
    asked = {part for name in request.channels or () for part in name.split(",")} - labels
    if asked & {array.name for array in series}:
        return series
    wide = [array for array in numeric if array.size > array.sizes[dim]]
    or_series = ", and channels= picks among those that have only time" if wide and series else ""
    if len(wide) > 1:
        names = [str(array.name) for array in wide]
        raise ValueError(
            f"The file holds several recordings: {listing(names)}. "
            f"{option('variable', names[:1])} picks one{or_series}."
        )
    if not numeric:
        raise ValueError(f"No variable holds real numbers along {dim!r}.")
    kept = wide or numeric
    accounted = {array.name for array in kept} | set(request.exclude)
    others = [array.name for array in along if array.name not in accounted]
    if others:
        note(
            f"Read {listing((array.name for array in kept), 3)} and left out {listing(others)}",
            f"variable= picks one variable{or_series}.",
        )
    return kept


def _signals(arrays: list[xr.DataArray], dim: str, request: Request) -> list[xr.DataArray]:
    """`arrays` without flags, bounds and excluded recordings, unless nothing else is there."""
    names = [str(array.name) for array in arrays]
    unasked = [array for array in arrays if array.name not in (request.channels or ())]
    reasons = {str(array.name): _why_no_signal(array, dim, names) for array in unasked}
    kept = [
        array
        for array, name in zip(arrays, names, strict=True)
        if not (reasons.get(name) or (array.ndim > 1 and name in request.exclude))
    ]
    if not kept:
        return arrays
    for name, reason in sorted(reasons.items()):
        if reason and name not in request.exclude:
            left_out(name, reason, "variable")
    return kept


def _why_no_signal(array: xr.DataArray, dim: str, names: list[str]) -> str | None:
    """What a variable holds in place of measurements, if anything."""
    attrs, name = array.attrs, str(array.name)
    is_bounds = _BOUNDS.fullmatch(name) and array.size == 2 * array.sizes[dim]
    if is_bounds or (array.ndim > 1 and " since " in str(attrs.get("units"))):
        return "holds bounds or times"
    # The CF conventions mark flags, while others only call them so, as they do checked values.
    is_marked = any(str(key).startswith("flag_") for key in attrs)
    is_marked |= bool(_QUALITY.search(str(attrs.get("standard_name"))))
    is_called = is_flag_name(name, names) or _QUALITY.search(str(attrs.get("long_name")))
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    is_integer = stored.kind in "iub" and "scale_factor" not in array.encoding
    return "holds quality flags" if is_marked or (is_called and is_integer) else None


def _time_of(array: xr.DataArray, dim: str, request: Request) -> dict[str, tuple]:
    """The time coordinate under its new name, or nothing."""
    name = request.time if request.time in array.coords else _time_labels(array, dim) or dim
    if name not in array.coords:
        return {}
    return {"time": ("time", array[name].values, array[name].attrs)}


def _from_series(series: list[xr.DataArray], dim: str, request: Request) -> xr.DataArray:
    """Variables that have only time, as the channels of one recording."""
    values = np.stack([array.data.ravel() for array in series], axis=1)
    units = [str(array.attrs.get("units", "")) for array in series]
    recording = assemble(values, [str(array.name) for array in series], units)
    return recording.assign_coords(_time_of(series[0], dim, request))


def _from_array(array: xr.DataArray, dim: str, request: Request) -> xr.DataArray:
    """One variable as (time, channel), with only the channels that were asked for."""
    time = _time_of(array, dim, request)
    others = [other for other in array.dims if other != dim]
    others = [other for other in others if array.sizes[other] > 1] or others[-1:]
    if len(others) > 1 and any(map(_is_channel, others)):
        raise ValueError(
            f"{array.name!r} holds many recordings, along "
            f"{listing(other for other in others if not _is_channel(other))}. "
            "Open it with xarray: .breaks.detect() takes them all at once."
        )
    array = array.squeeze([other for other in array.dims if other not in (dim, *others)])
    of_time = [name for name, coord in array.coords.items() if dim in coord.dims or name == "time"]
    array = array.drop_vars(of_time)
    if len(others) > 1:
        array = _flatten(array, others)
    elif others != ["channel"]:
        rename = array.swap_dims if "channel" in array.coords else array.rename
        array = rename({others[0]: "channel"})
    array = array.rename({dim: "time"} if dim != "time" else {}).transpose("time", "channel")
    kept = request.select([str(label) for label in array["channel"].values])
    if kept != list(range(array.sizes["channel"])):
        array = array.isel(channel=kept)
    return array.assign_coords(time)


def _flatten(array: xr.DataArray, dims: list) -> xr.DataArray:
    """One channel per grid cell, named after it. A MultiIndex could not be saved."""
    array = array.assign_coords({dim: array[dim] for dim in dims})
    flat = array.stack(channel=dims, create_index=False)
    parts = [[f"{dim}={label}" for label in _short(flat[dim].values)] for dim in dims]
    labels = [" ".join(cell) for cell in zip(*parts, strict=True)]
    return flat.assign_coords(channel=np.array(labels, dtype=object))


def _short(labels: np.ndarray) -> list[str]:
    """Labels as text, floats to six digits if that tells them apart."""
    if labels.dtype.kind == "f":
        rounded = [f"{label:g}" for label in labels]
        if len(set(rounded)) == len(set(labels)):
            return rounded
    return [str(label) for label in labels]
