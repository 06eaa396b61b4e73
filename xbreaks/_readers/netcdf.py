"""Opening netCDF and zarr, with the conventions that xarray leaves to the caller."""

from __future__ import annotations

import contextlib
import re
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._readers.classic import check_length
from xbreaks._readers.damage import reading
from xbreaks._readers.notes import note, noting_warnings

_MONTHS_SINCE = re.compile(r"\s*(month|year)s? since (\d{1,4})(?:-(\d\d?))?(?:-(\d\d?))?", re.I)
_PACKING = ("scale_factor", "add_offset", "_Unsigned")


def open_dataset(file: Path, kind: str) -> xr.Dataset:
    """The file's variables, decoded but not yet read."""
    with reading(file, kind), noting_warnings(), contextlib.ExitStack() as on_failure:
        if kind == "netCDF":
            check_length(file)
        # A local store lists quickly, and one without consolidated metadata would warn.
        engine: dict[str, Any] = {"engine": "zarr", "consolidated": False}
        engine = engine if kind == "zarr" else {"engine": "netcdf4"}
        stored = xr.open_dataset(file, decode_cf=False, create_default_indexes=False, **engine)
        on_failure.callback(stored.close)
        dataset = _decoded(_mended_zarr(stored, file) if kind == "zarr" else stored)
        on_failure.pop_all()
    dataset.set_close(stored.close)
    return dataset


def _mended_zarr(stored: xr.Dataset, file: Path) -> xr.Dataset:
    """Note each fill value that will be read as a number, and put the variables in order."""
    import zarr

    for name, variable in stored.variables.items():
        if variable.dtype.kind not in "iuf":
            continue
        array = zarr.open_array(file / str(name), mode="r")
        fill, declared = array.fill_value or 0, variable.attrs.get("_FillValue")
        # Zarr 2 fills with zero unless told otherwise, and xarray would mask every true zero.
        if declared == 0:
            variable.encoding["unmasked_fill"] = variable.attrs.pop("_FillValue")
        elif fill != declared and pd.notna(fill) and array.nchunks_initialized < array.nchunks:
            variable.encoding["unmasked_fill"] = fill
    # A store keeps no order, and lists its variables as they happen to arrive.
    return stored[sorted(stored.variables, key=_natural_order)]


def _natural_order(name: object) -> list:
    return [int(part) if i % 2 else part for i, part in enumerate(re.split(r"(\d+)", str(name)))]


def _decoded(stored: xr.Dataset) -> xr.Dataset:
    for name, variable in list(stored.variables.items()):
        if " since " in str(variable.attrs.get("units")) and variable.ndim == 1 and variable.size:
            fill = _default_fill(variable.dtype)
            if variable[-1].values == fill:  # room for samples that never came
                variable.attrs.setdefault("_FillValue", variable.dtype.type(fill))
        since = _MONTHS_SINCE.match(str(variable.attrs.get("units")))
        # In that calendar months have one length, and cftime knows them.
        known = since and since[1] == "month" and variable.attrs.get("calendar") == "360_day"
        if since and not known and variable.ndim == 1:
            attrs = {k: v for k, v in variable.attrs.items() if k in ("long_name", "axis")}
            counts = variable.where(variable != variable.attrs.get("_FillValue", np.nan))
            dates = _dates(counts.values, since)
            stored = stored.assign({name: (variable.dims, dates, attrs)})
    try:
        return xr.decode_cf(stored, decode_coords="all")
    except (ValueError, OverflowError) as error:
        dataset = xr.decode_cf(stored, decode_coords="all", decode_times=False)
        note(f"The times stay numbers: {str(error).partition('. Try')[0]}", "")
        return dataset


def _dates(counts: np.ndarray, since: re.Match[str]) -> np.ndarray:
    """Dates from a count of calendar months or years."""
    months = np.round(counts.astype(float) * (12 if since[1].lower() == "year" else 1), 2)
    origin = np.datetime64(f"{since[2]:0>4}-{since[3] or 1:0>2}", "M")
    month = origin + np.floor(months).astype("timedelta64[M]")
    start, end = month.astype("datetime64[s]"), (month + 1).astype("datetime64[s]")
    return start + (end - start) * (months % 1) + np.timedelta64(int(since[4] or 1) - 1, "D")


def masked(array: xr.DataArray, codes: list[float], kind: str) -> xr.DataArray:
    """NaN for `codes`, for what was never written, and for values outside the valid range."""
    stored = np.dtype(array.encoding.get("dtype", array.dtype))
    is_lazy = array.chunks is not None
    fill = array.encoding.get("unmasked_fill")
    fill = None if fill is None else _unpacked(fill, array)
    if fill is not None and fill not in codes and (is_lazy or (array == fill).any()):
        note(
            f"The fill value of {array.name!r} is {f'{fill:g}' if fill else 'zero'}, so chunks "
            "that are lost or were never written look like data",
            f"missing={fill:g} makes them gaps.",
            kind=f"fill value {fill:g}",
            subject=str(array.name),
        )
    values = array.variable
    gaps = [values == code for code in codes]  # Python's floats compare at the array's precision
    if kind == "netCDF" and not {"_FillValue", "_Unsigned"} & set(array.encoding):
        fill = _default_fill(stored)
        gaps += [values == _unpacked(fill, array)] if fill else []
    gaps += _outside_valid_range(array, stored)
    for gap in gaps:
        if is_lazy or gap.any():
            array = array.where(~gap)
    return array


def _default_fill(dtype: np.dtype) -> Any:
    """What netCDF holds where nothing was written. Bytes have too few values to spare one."""
    from netCDF4 import default_fillvals

    return default_fillvals.get(dtype.str[1:]) if dtype.itemsize > 1 else None


def _outside_valid_range(array: xr.DataArray, stored: np.dtype) -> list[xr.Variable]:
    values, gaps = array.variable, []
    limits = list(np.ravel(array.attrs.get("valid_range", [])))
    if len(limits) != 2:
        limits = [array.attrs.get("valid_min"), array.attrs.get("valid_max")]
    for limit, side in zip(limits, (-1, 1), strict=True):
        number = np.nan if limit is None else pd.to_numeric(np.ravel(limit), errors="coerce")[0]
        if pd.isna(number):
            continue
        # Limits are packed like the data, unless their type shows that they are not.
        if stored.kind == "f" or np.asarray(number).dtype.kind in "iu":
            number = _unpacked(number, array)
            side *= np.sign(array.encoding.get("scale_factor", 1))
        gaps.append(values > number if side > 0 else values < number)
    if gaps and array.chunks is None and sum(gap.sum() for gap in gaps) > 0.9 * values.count():
        finding = f"Nearly all of {array.name!r} lies outside its valid range, and is now missing"
        note(finding, "xarray reads it as stored.", kind="valid range", subject=str(array.name))
    return gaps


def _unpacked(number: Any, like: xr.DataArray) -> Any:
    """A stored `number`, put through the very arithmetic that decoded `like`."""
    packing = {name: like.encoding[name] for name in _PACKING if name in like.encoding}
    if not packing and like.dtype.kind != "f":
        return number
    stored = np.asarray(number).astype(like.encoding.get("dtype", like.dtype))
    return xr.decode_cf(xr.Dataset({"x": ((), stored, packing)}))["x"].values.astype(like.dtype)
