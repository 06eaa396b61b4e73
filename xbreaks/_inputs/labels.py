"""Coordinates in a form that netCDF and zarr both store without loss or warning."""

import re
from collections.abc import Hashable, Mapping
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._inputs.dates import EPOCH_UNITS

INPUT_NAME = "input_name"  # the attribute of a coordinate that a store holds under another name
_NOT_A_TIME = np.iinfo(np.int64).min  # NaT as an integer
_UNIT_NAMES = {"s": "seconds", "ms": "milliseconds", "us": "microseconds", "ns": "nanoseconds"}
UNIT_CODES = {name: code for code, name in _UNIT_NAMES.items()}


def storable(variable: xr.Variable) -> xr.Variable:
    """A coordinate with plain values and attributes, and none of its old encoding.

    Encoding that suited the input corrupts other values in silence, so it is never inherited.
    """
    attrs = _storable_attrs(variable.attrs)
    if variable.chunks is not None:
        return _storable_lazily(variable, attrs)
    zone = getattr(variable.dtype, "tz", None)
    if zone:
        attrs["time_zone"] = str(zone)
    values = _plain_values(variable)
    plain = xr.Variable(variable.dims, values, attrs, fastpath=True)
    if values.dtype.kind in "mM":
        plain.encoding = time_encoding(values)
    elif values.dtype == object and isinstance(values.flat[0], str):
        # Selecting one label makes it a string of fixed width, for which zarr has no standard.
        plain.encoding = {"dtype": values.dtype}
    return plain


def renamed(coord: xr.Variable, dim: str) -> xr.Variable:
    """A one-dimensional coordinate, along another dimension."""
    return xr.Variable(dim, coord.data, coord.attrs, coord.encoding, fastpath=True)


def time_encoding(times: np.ndarray) -> dict[str, Any]:
    """Encoding that keeps datetimes, timedeltas or cftime dates exact, and NaT missing."""
    if times.dtype.kind == "O":
        calendar = times.flat[0].calendar
        return {"units": EPOCH_UNITS, "calendar": calendar, "dtype": "int64"}
    # Counted in any unit but the array's own, the times would come back as NaT.
    unit = _UNIT_NAMES[np.datetime_data(times.dtype)[0]]
    units = unit if times.dtype.kind == "m" else f"{unit} since 1970-01-01"
    return {"units": units, "dtype": "int64", "_FillValue": _NOT_A_TIME}


def without_slashes(name: Hashable) -> str:
    """A name that zarr does not take for a path."""
    return re.sub(r"[/\\]", "_", str(name))


def plain_index(index: pd.Index) -> pd.Index:
    """An index of numbers, text or times, in place of any of pandas' own types."""
    if isinstance(index, xr.CFTimeIndex | pd.MultiIndex):
        return index
    if isinstance(index.dtype, pd.ArrowDtype):
        index = pd.Index(index.array.__arrow_array__().to_pandas(), name=index.name)
    if isinstance(index.dtype, pd.api.extensions.ExtensionDtype) and index.dtype.kind in "biuf":
        index = pd.Index(index.to_numpy(), name=index.name)  # pandas' nullable numbers
    if isinstance(index, pd.CategoricalIndex):
        index = pd.Index(np.asarray(index))
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.dtype == object and index.inferred_type in ("date", "datetime"):
        return pd.to_datetime(index)
    return index.infer_objects() if index.dtype == object else index


def without_zone(times: pd.Index) -> np.ndarray:
    """The labels as a plain array, in UTC if they have a time zone."""
    return (times.tz_convert(None) if getattr(times, "tz", None) else times).to_numpy()


def coord_along(data: xr.DataArray | xr.Dataset, dim: Hashable) -> xr.Variable | None:
    """The dimension's own coordinate, if it has one."""
    coord = data.coords.variables.get(dim)
    return coord if coord is not None and coord.dims == (dim,) else None


def is_multi_index(data: xr.DataArray | xr.Dataset, name: Hashable) -> bool:
    """Whether the coordinate holds the tuples of a MultiIndex, whose levels say the same."""
    return name in data.dims and isinstance(data.indexes.get(name), pd.MultiIndex)


def _storable_lazily(variable: xr.Variable, attrs: dict[str, Any]) -> xr.Variable:
    # Zarr refuses the uneven chunks that a concatenation of files leaves.
    values = variable.data.rechunk(-1)
    if values.dtype.kind == "U":
        # xarray would compute objects to learn their type when it writes them.
        values = values.astype(np.dtypes.StringDType())
    encoding = time_encoding(values) if values.dtype.kind in "mM" else {}
    return xr.Variable(variable.dims, values, attrs, encoding)


def _plain_values(variable: xr.Variable) -> np.ndarray:
    if isinstance(variable.dtype, np.dtype) and variable.dtype.kind in "biufmM":
        return variable.values
    flat = variable if variable.ndim == 1 else xr.Variable("flat", variable.values.ravel())
    index = plain_index(flat.to_index())
    values = without_zone(index)
    if values.dtype.kind not in "biufmM" and not isinstance(index, xr.CFTimeIndex):
        values = np.array([_text(value) for value in values], dtype=object)
    return values.reshape(variable.shape)


def _text(value: Any) -> str:
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    if isinstance(value, tuple):
        return ", ".join(map(_text, value))
    return "" if pd.isna(value) else str(value)


def _is_storable(value: Any) -> bool:
    if isinstance(value, list | tuple | np.ndarray):
        return np.ndim(np.asarray(value, dtype=object)) == 1 and all(map(_is_number, value))
    return isinstance(value, str) or _is_number(value)


def _is_number(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool)


def _storable_attrs(attrs: Mapping[Any, Any]) -> dict[str, Any]:
    """The attributes that describe values, with what netCDF refuses turned into text."""
    packing = {"_FillValue", "missing_value", "scale_factor", "add_offset", "dtype", "bounds"}
    return {
        str(name): value if _is_storable(value) else str(value)
        for name, value in attrs.items()
        if name not in packing and "/" not in str(name)
    }
