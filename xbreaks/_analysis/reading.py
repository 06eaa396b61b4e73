"""Reading a result: its options, its dimensions, and one recording without padding."""

from __future__ import annotations

import json
from collections.abc import Callable, Hashable, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._core.outcomes import Status
from xbreaks._result import FIELDS, Field, check_format

EDGES = ("segment_start", "segment_stop", "segment_start_time", "segment_end_time")
MODEL = ("coefficients", "intercept", "noise_covariance", "channel_used")


def select(result: xr.Dataset, *names: str, optional: Sequence[str] = ()) -> xr.Dataset:
    """The variables that a method needs, so that no others are read or computed."""
    check_format(result)
    names = ("status", "lags", *names)
    if lacking := [name for name in names if name not in result]:
        raise ValueError(
            f"This result has no {lacking[0]!r}. Use the whole result of detect() or fit(); "
            "candidates() and screen() stop short of it."
        )
    names += tuple(name for name in optional if name in result)
    for name in FIELDS.keys() & names:
        if lost := [dim for dim in FIELDS[name].dims if dim not in result[name].dims]:
            raise ValueError(
                f"This result has lost its dimension {lost[0]!r}. "
                "Select only along the dimensions that count recordings."
            )
    part = result[list(names)]
    if "source" in part.dims and not part["source"].to_index().equals(part["target"].to_index()):
        raise ValueError("Select the same channels along 'target' and 'source', in one order.")
    return part


def option(result: xr.Dataset, name: str) -> Any:
    """The value of a keyword in the call that made the result."""
    return json.loads(result.attrs["xbreaks_options"])[name]


def batch_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions that count recordings."""
    return result["status"].dims


def labels_along(result: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index:
    """The labels of a dimension, or its positions where it has none."""
    labels = result[dim].to_index()
    # Text has one type in a fresh result and another in a reopened one.
    return pd.Index(labels.tolist(), name=dim) if labels.inferred_type == "string" else labels


def one_recording(result: xr.Dataset) -> xr.Dataset:
    """The result of a single recording, in memory and without padding."""
    if result["status"].size != 1:
        example = ", ".join(f"{dim}=0" for dim in batch_dims(result))
        raise ValueError(
            f"This result holds {result['status'].size} recordings. "
            f"Select one first, as in result.isel({example})."
        )
    result = result.squeeze(batch_dims(result)).compute()
    if (lags := int(result["lags"])) < 0:
        status = Status(int(result["status"])).name.lower()
        raise ValueError(f"This recording has no result: its status is {status!r}.")
    kept: dict[str, Any] = {"lag": slice(lags)}
    for name in {"break_index", "segment_start", "candidate_index"} & set(result.data_vars):
        kept[FIELDS[name].dims[0]] = result[name].values >= 0
    order = ("segment", "lag", "target", "source")
    return result.isel(kept, missing_dims="ignore").transpose(..., *order, missing_dims="ignore")


def segment_number(recording: xr.Dataset, segment: Any) -> int:
    """`segment` as a position, where negative numbers count from the end."""
    count = recording.sizes["segment"]
    if not isinstance(segment, Integral):
        raise TypeError(f"A segment is named by its number, from 0, not by {segment!r}.")
    if not -count <= int(segment) < count:
        raise ValueError(f"There is no segment {segment}: they run from 0 to {count - 1}.")
    return int(segment) % count


def per_recording(
    kernel: Callable[..., Any],
    inputs: Sequence[tuple[xr.DataArray, Sequence[Hashable]]],
    sizes: dict[Hashable, int],
    dtype: type,
) -> xr.DataArray:
    """Run `kernel` on each recording, lazily if any input is lazy.

    `inputs` pairs each array with the dimensions that the kernel sees, and `sizes` describes
    what the kernel returns. The arrays must be aligned already; coordinates are not kept.
    """
    return xr.DataArray(
        xr.apply_ufunc(
            kernel,
            *(array.variable for array, _ in inputs),
            input_core_dims=[list(dims) for _, dims in inputs],
            output_core_dims=[list(sizes)],
            vectorize=True,
            dask="parallelized",
            output_dtypes=[dtype],
            dask_gufunc_kwargs={"allow_rechunk": True, "output_sizes": sizes},
            keep_attrs=False,
        )
    )


def fields(result: xr.Dataset, *names: str) -> list[tuple[xr.DataArray, Sequence[Hashable]]]:
    """Variables of the result as inputs of `per_recording`. Times are laid out like starts."""
    return [_field(result[name], FIELDS.get(name, FIELDS["segment_start"])) for name in names]


def _field(array: xr.DataArray, field: Field) -> tuple[xr.DataArray, Sequence[Hashable]]:
    if not array.size:
        # A batch of skipped recordings has no segment at all, and dask cannot run on that.
        shape = [max(size, 1) for size in array.shape]
        array = xr.DataArray(np.full(shape, field.padding, field.dtype), dims=array.dims)
    return array, field.dims
