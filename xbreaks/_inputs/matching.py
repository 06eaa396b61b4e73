"""The one rule by which a result is matched with data: whatever both name must agree.

Recordings are paired by label, in any order, and by position only where one side has no labels.
Times are compared wherever the result has recorded one.
"""

from collections.abc import Callable, Collection, Hashable, Iterable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._inputs.dates import as_dates, comparable, date_units
from xbreaks._inputs.labels import INPUT_NAME, coord_along, is_multi_index, storable
from xbreaks._inputs.recordings import Data
from xbreaks._inputs.stored import batch_dims, lazily_checked
from xbreaks._result import TIME_FIELDS

SAME_DATA = "Pass the data that the result came from, after the same differencing or slicing."


def paired[Labelled: (xr.DataArray, xr.Dataset)](
    result: Labelled,
    data: Data,
    batch: Iterable[Hashable],
    holder: str = "The result",
    cure: str = SAME_DATA,
) -> Labelled:
    """The recordings of `result` along `batch` in the order of `data`, which may hold only some.

    `holder` is what an error calls `result`.
    """
    for dim in batch:
        names = _shared_names(result, data, dim, (dim,) if dim in data.dims else ())
        if names and _are_same_lazy(result, data, names):
            continue
        if names:
            known, given = _labels(result, data, names)
            if dim not in data.dims or not known.equals(given):
                found = positions(
                    known, given, f"{', '.join(map(repr, names))} label", holder, cure
                )
                result = result.isel({dim: found if dim in data.dims else found[0]})
        elif dim in data.dims and data.sizes[dim] != result.sizes[dim]:
            raise ValueError(
                f"{holder} has {result.sizes[dim]} recordings along {dim!r}, and data has "
                f"{data.sizes[dim]}. Select the same recordings in both."
            )
    return result


def check_same_recording(result: Data, data: Data, apart: Collection[Hashable]) -> None:
    """Raise if the result names its recording, and that is not the one of `data` or among them.

    Coordinates called or running along one of `apart` say nothing of which recording it is.
    """
    groups = [[name] for name in _scalars(data) if name in _scalars(result)]
    groups += [_shared_names(data, result, dim, ()) for dim in data.dims if dim not in apart]
    for names in groups:
        if not names or names[0] in apart or _are_same_lazy(result, data, names):
            continue
        own, given = _labels(result, data, names)
        if not own.isin(given)[0]:
            name = ", ".join(map(str, names))
            raise ValueError(
                f"The result is for {name}={own[0]}, but data is for {name}={some(given, str)}. "
                f"{SAME_DATA} To use it here all the same, pass result.drop_vars({names})."
            )


def places_of(result: xr.Dataset, data: Data, dim: Hashable) -> np.ndarray:
    """The positions along `dim` of `data` that a result without that dimension could be of."""
    names = _shared_names(data, result, dim, ())
    if names:
        own, given = _labels(result, data, names)
        return np.flatnonzero(given.isin(own))
    return np.arange(data.sizes[dim])


def checked_times(
    variable: xr.Variable, result: xr.Dataset, data: Data, dim: str, cure: str = SAME_DATA
) -> xr.Variable:
    """`variable` of the result, once the result's times have been found in `data`.

    Lazy times are checked when `variable` is computed.
    """
    times = coord_along(data, dim)
    names = [name for name in TIME_FIELDS if {name, TIME_FIELDS[name][0]} <= set(result.variables)]
    # The edges of the segments cover the breaks, and still hold if those were edited.
    names = [name for name in names if name.startswith("segment")] or names
    if times is None:
        return variable
    batch = batch_dims(result)
    own = [one for one in variable.dims if one not in batch]
    for name in names:
        source, offset, _ = TIME_FIELDS[name]
        if not variable.size or not result[name].size:
            continue
        places = result[source].variable
        labels = result[name].variable.transpose(*places.dims)
        along = [one for one in places.dims if one not in batch]
        check = partial(_if_same_times, times=times, attrs=labels.attrs, offset=offset, cure=cure)
        variable = lazily_checked(check, (variable, own), (places, along), (labels, along))
    return variable


def time_span(data: Data, dim: str) -> str | None:
    """The first and the last time label, as a text that is the same in any unit or precision."""
    times = coord_along(data, dim)
    if times is None:
        return None
    ends = pd.Index(storable(times[[0, -1]]).values)
    return " to ".join(str(end).removesuffix(".0") for end in ends)


def positions(
    known: pd.Index, given: pd.Index, what: str, holder: str = "The result", cure: str = SAME_DATA
) -> np.ndarray:
    """Where in `known` each label of `given` is."""
    unknown = given[~given.isin(known)]
    if len(unknown):
        raise ValueError(f"{holder} has no {what} {some(unknown)}, only {some(known)}. {cure}")
    if not known.is_unique:
        raise ValueError(f"A {what} is repeated, so data must keep the order of {holder.lower()}.")
    return known.get_indexer(given)


def some(labels: pd.Index, text: Callable[[object], str] = repr) -> str:
    """The first few labels, for a message."""
    return ", ".join(map(text, labels[:4].tolist())) + (", ..." if len(labels) > 4 else "")


def _coords(labelled: Data) -> dict[Hashable, xr.Variable]:
    """The coordinates, also under the input's name where a store has given them another."""
    coords = dict(labelled.coords.variables)
    renamed = [coord for coord in coords.values() if INPUT_NAME in coord.attrs]
    return {coord.attrs[INPUT_NAME]: coord for coord in renamed} | coords


def _scalars(labelled: Data) -> list[Hashable]:
    return [name for name, coord in _coords(labelled).items() if not coord.ndim]


def _shared_names(many: Data, other: Data, dim: Hashable, dims: tuple) -> list[Hashable]:
    """The coordinates that tell `many` apart along `dim`, and that `other` has with `dims`.

    That is the dimension's own, or else the levels of a stacked one, or else any that there are.
    """
    ours, theirs = _coords(many), _coords(other)
    names = [
        name
        for name, coord in ours.items()
        if coord.dims == (dim,) and name in theirs and theirs[name].dims == dims
    ]
    stacked = [one.indexes[dim] for one in (many, other) if is_multi_index(one, dim)]
    if stacked:
        return [name for name in names if name in stacked[0].names]
    return [dim] if dim in names else names


def _are_same_lazy(one: Data, other: Data, names: list[Hashable]) -> bool:
    """Whether both would compute these coordinates alike, so that neither has to."""
    pairs = [(_coords(one)[name], _coords(other)[name]) for name in names]
    return all(
        ours.chunks is not None
        and theirs.chunks is not None
        and storable(ours).data.name == storable(theirs).data.name
        for ours, theirs in pairs
    )


def _labels(one: Data, other: Data, names: list[Hashable]) -> tuple[pd.Index, pd.Index]:
    """The labels of some coordinates in both, in a form in which they can be compared."""
    pairs = [
        comparable(storable(_coords(one)[name]), storable(_coords(other)[name])) for name in names
    ]
    own, others = zip(*pairs, strict=True)
    return _as_index(own), _as_index(others)


def _as_index(levels: Iterable[np.ndarray]) -> pd.Index:
    indexes = []
    for values in map(np.atleast_1d, levels):
        # Text has one type in a fresh result and another in a reopened one.
        is_text = values.dtype.kind in "OUT"
        indexes.append(pd.Index(values.tolist(), dtype=object) if is_text else pd.Index(values))
    return indexes[0] if len(indexes) == 1 else pd.MultiIndex.from_arrays(indexes)


def _if_same_times(
    values: np.ndarray,
    places: np.ndarray,
    labels: np.ndarray,
    *,
    times: xr.Variable,
    attrs: dict[Hashable, object],
    offset: int,
    cure: str,
) -> np.ndarray:
    """`values`, if the axis `times` has the result's `labels` at its `places` plus `offset`.

    `places` and `labels` have one shape, and negative places are padding.
    """
    real = np.asarray(places) >= 0
    if not real.any():
        return values
    places, labels = np.asarray(places)[real] + offset, np.asarray(labels)[real]
    # Only these few are converted, since the time axis may be very long.
    given = storable(times[places])
    own, labels = comparable(given, xr.Variable("place", labels, attrs, fastpath=True))
    if isinstance(labels[0], str) and date_units(given):
        own = as_dates(given)
    for place, found, label in zip(places, own, labels, strict=True):
        if not _same_time(found, label):
            raise ValueError(
                f"Sample {place} is at time {found} in data, but at {label} in the result. {cure}"
            )
    return values


def _same_time(one: Any, other: Any) -> bool:
    if isinstance(other, str):  # from ``masked(as_text=True)``
        is_cftime = hasattr(one, "isoformat")
        return bool(one.isoformat() == other if is_cftime else one == np.datetime64(other))
    try:
        return bool(one == other)
    except TypeError, OverflowError:  # a date and a number, or dates of two calendars
        return False
