"""Known drivers: naming them, and bringing them to the times and recordings of the data."""

from collections.abc import Hashable, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._inputs.dates import as_index, comparable, differ_in_form, is_beyond_nanoseconds
from xbreaks._inputs.labels import coord_along, plain_index, storable
from xbreaks._inputs.matching import paired, some
from xbreaks._inputs.recordings import REGRESSOR, Data, Recordings, check_numbers

_ROUNDING = 1e-3  # a label this close to a sample, in steps, means that sample


def with_drivers(recordings: Recordings, exog: Data) -> Recordings:
    """`recordings` with the drivers `exog` at their times. This reads no values."""
    data, dim = recordings.data, recordings.dim
    check_is_exog(exog, dim)
    times = times_of(data, dim)
    if times is None or times_of(exog, dim) is None:
        if exog.sizes[dim] != recordings.n_samples:
            raise ValueError(
                f"exog has {exog.sizes[dim]} samples and data has {recordings.n_samples}. Give "
                f"both a coordinate {dim!r} to be matched by, or give them the same length."
            )
        return attached(recordings, exog, np.arange(recordings.n_samples))
    places = places_in(exog, dim, times, data[dim].attrs)
    lacking = times[places < 0]
    if len(lacking):
        raise ValueError(
            f"exog lacks {len(lacking)} of the {len(times)} times of data: {some(lacking, str)}. "
            f"exog.reindex({dim}=data[{dim!r}]) marks those samples as missing, and with "
            "method='ffill' it carries the last value forward."
        )
    return attached(recordings, exog, places)


def check_is_exog(exog: Any, dim: str) -> None:
    """Raise unless `exog` is labelled and runs along `dim`."""
    if isinstance(exog, list) and exog and all(isinstance(name, str) for name in exog):
        raise ValueError(
            f"A result records the names of its drivers, {exog}, and not their values. Pass the "
            "drivers themselves as exog=, in a DataArray or Dataset, or exog=None to go without."
        )
    if not isinstance(exog, xr.DataArray | xr.Dataset):
        raise TypeError(
            f"exog must be a DataArray or Dataset, not {type(exog).__name__}. Wrap an array as "
            f"xr.DataArray(values, dims={dim!r}), and a table as xbreaks.as_recording(table)."
        )
    if not _arrays(exog, dim):
        raise ValueError(
            f"exog must run along {dim!r}, like data, and has only {list(exog.dims)}. "
            "Rename its time dimension."
        )


def times_of(labelled: Data, dim: str) -> pd.Index | None:
    """The time labels, if there are any."""
    coord = coord_along(labelled, dim)
    return None if coord is None else coord.to_index()


def places_in(exog: Data, dim: str, times: pd.Index, attrs: Mapping[Any, Any]) -> np.ndarray:
    """The position in `exog` of each of `times`, which have these `attrs`, or -1."""
    own, times = plain_index(exog[dim].to_index()), plain_index(times)
    both = xr.IndexVariable(dim, own, exog[dim].attrs), xr.IndexVariable(dim, times, attrs)
    if differ_in_form(*both):
        own, times = map(as_index, comparable(*both))
    if own.equals(times):
        return np.arange(len(times))
    if not own.is_unique:
        raise ValueError(
            f"exog repeats the time {own[own.duplicated()][0]}. Use exog.drop_duplicates({dim!r})."
        )
    if _kind(own) != _kind(times):
        raise TypeError(
            f"The times of exog are {_kind(own)}, and those of data are {_kind(times)}. Convert "
            f"them, or match by position with exog.drop_vars({dim!r})."
        )
    if own.dtype.kind == "M" and any(map(_is_far, (own, times))):
        own, times = own.as_unit("us"), times.as_unit("us")
    if "f" not in (own.dtype.kind, times.dtype.kind) or len(times) < 2:
        return own.get_indexer(times)
    # Labels that were computed in another way, or kept in single precision, differ by rounding.
    step = np.median(np.abs(np.diff(times)))
    errors = [np.spacing(np.abs(one.to_numpy()).max(initial=0)) for one in (own, times)]
    tolerance = min(max(_ROUNDING * step, *errors), step / 4)
    ordered, order = own.astype(float).dropna().sort_values(return_indexer=True)
    found = ordered.get_indexer(times.astype(float), "nearest", tolerance=tolerance)
    return np.append(np.flatnonzero(own.notna())[order], -1)[found]


def attached(recordings: Recordings, exog: Data, places: np.ndarray) -> Recordings:
    """`recordings` with the drivers at the `places` along time of `exog`. At -1 they are NaN."""
    dim, arrays = recordings.dim, _arrays(exog, recordings.dim)
    drivers, names = [], []
    for array in arrays:
        subject = "exog" if array.name is None else f"Driver {array.name!r}"
        check_numbers(subject, array.variable)
        array = _of_recordings(array, recordings)
        own = [one for one in array.dims if one not in (dim, *recordings.batch, recordings.pool)]
        if len(own) > 1:
            raise ValueError(
                f"{subject} has the dimensions {own}, which count no recordings of data. One of "
                "them can list drivers: select along the others, or stack them."
            )
        names += _names(array, own, is_alone=len(arrays) == 1)
        dims = [REGRESSOR if one in own else one for one in array.dims]
        variable = _at(array.variable.to_base_variable(), dim, places)
        variable = xr.Variable(dims, variable.data)
        drivers.append(variable if own else variable.set_dims((*dims, REGRESSOR)))
    _check_names(pd.Index(names))
    return replace(recordings, drivers=tuple(drivers), regressors=tuple(names))


def _is_far(dates: pd.Index) -> bool:
    """Whether pandas would overflow in matching these dates with others in nanoseconds."""
    return is_beyond_nanoseconds(dates.tz_localize(None).to_numpy())


def _arrays(exog: Data, dim: str) -> list[xr.DataArray]:
    arrays = [exog] if isinstance(exog, xr.DataArray) else exog.data_vars.values()
    return [array for array in arrays if dim in array.dims]


def _kind(times: pd.Index) -> str:
    if isinstance(times, xr.CFTimeIndex):
        return f"dates of the {times.calendar} calendar"
    if isinstance(times, pd.DatetimeIndex):
        return "dates without a time zone" if times.tz is None else "dates in a time zone"
    return {"m": "durations", "O": "text"}.get(times.dtype.kind, "numbers")


def _of_recordings(array: xr.DataArray, recordings: Recordings) -> xr.DataArray:
    """The drivers in the order of the recordings and trials, or those of the one selected."""
    data = recordings.data
    selected = [name for name, one in data.coords.items() if not one.ndim and name != "channel"]
    dims = [dim for dim in array.dims if dim in (*recordings.batch, recordings.pool, *selected)]
    return paired(array, data, dims, "exog", "Give every recording and trial its drivers.")


def _names(array: xr.DataArray, own: list[Hashable], *, is_alone: bool) -> list[Hashable]:
    if not own:
        return [0 if array.name is None else str(array.name)]
    labels = storable(array[own[0]].variable).values
    if not is_alone:
        return [f"{array.name}, {label}" for label in labels]
    return labels.tolist() if labels.dtype.kind in "iuf" else list(map(str, labels))


def _check_names(names: pd.Index) -> None:
    if names.empty:
        raise ValueError("exog holds no driver. Check the selection that made it, or pass None.")
    if not names.is_unique:
        raise ValueError(
            f"Two drivers are called {names[names.duplicated()][0]!r}. Give each its own name."
        )


def _at(variable: xr.Variable, dim: str, places: np.ndarray) -> xr.Variable:
    if (places < 0).any():
        return variable.isel({dim: np.maximum(places, 0)}).where(xr.Variable(dim, places >= 0))
    # A slice keeps the chunks of a long driver, and copies nothing.
    is_slice = (np.diff(places) == 1).all()
    return variable.isel({dim: slice(places[0], places[-1] + 1) if is_slice else places})
