"""Residuals of labelled data, and what they share with forecasts and labels."""

from collections.abc import Hashable
from functools import partial
from typing import Any

import dask.array
import numpy as np
import xarray as xr

from xbreaks._analysis.chunks import overlapping, per_chunk
from xbreaks._analysis.matching import check_has_exog, match_drivers, matched
from xbreaks._analysis.new_recordings import matched_anew, with_one_segment
from xbreaks._analysis.reading import (
    VARIABLE,
    Inputs,
    chunk_bytes,
    fields,
    has_offsets,
    option,
    per_recording,
    whole_recordings,
)
from xbreaks._core.inference import autoregression
from xbreaks._inputs.drivers import with_drivers
from xbreaks._inputs.recordings import Data, Recordings

PREDICTORS = ("coefficients", "intercept", "channel_used")


def residuals(result: xr.Dataset, data: Data, exog: Data | None, segment: Any) -> Any:
    """One-step prediction errors, shaped like `data`. See ``PredictionMethods.residuals``."""
    if segment is None:
        result, recordings = matched(result, data, *PREDICTORS)
    else:
        result, recordings = matched_anew(result, data, *PREDICTORS)
        result = with_one_segment(result, segment, recordings.n_samples)
    check_has_exog(result, exog)
    recordings = with_drivers(recordings, exog)
    model, dim = model_of(result, recordings), recordings.dim
    inner: dict[Hashable, int] = {"target": recordings.n_channels}
    # A trial's offset takes all of its samples at once.
    if recordings.is_lazy and option(result, "pool") is None:
        values, chunks = _with_history(recordings, result.sizes["lag"])
        inputs = [(values, (dim, VARIABLE)), *model]
        batch = list(recordings.batch)
        errors = per_chunk(autoregression.chunk_residuals, inputs, batch, dim, chunks, inner, float)
    else:
        kernel = partial(autoregression.residuals, own_offset=has_offsets(result))
        sizes = {dim: recordings.n_samples, **inner}
        errors = per_recording(kernel, [whole_recordings(recordings), *model], sizes, float)
    unstacked = unstack(errors, recordings, recordings.dim, "residual")
    return unstacked.assign_coords(recordings.data.coords)


def model_of(result: xr.Dataset, recordings: Recordings) -> Inputs:
    """The variables of `autoregression.Model`, as inputs of `per_recording`."""
    names = autoregression.Model._fields
    return fields(match_drivers(result, recordings), *(names if recordings.drivers else names[:-1]))


def _with_history(recordings: Recordings, lags: int) -> tuple[xr.DataArray, tuple[int, ...]]:
    """Lazy values whose chunks each repeat `lags` samples of the last, and their own lengths."""
    values = recordings.values().rechunk({-1: -1})
    axis = values.ndim - 2
    if 8 * np.prod(values.chunksize, dtype=float) > chunk_bytes():
        values = values.rechunk(
            {axis: "auto"}, block_size_limit=chunk_bytes() * values.itemsize // 8
        )
    chunks = dask.array.overlap.ensure_minimum_chunksize(max(lags, 1), values.chunks[axis])
    values = overlapping(values, chunks, lags, 0)
    dims = (*recordings.batch, recordings.dim, VARIABLE)
    return xr.DataArray(xr.Variable(dims, values)), tuple(chunks)


def unstack(stacked: xr.DataArray, recordings: Recordings, along: str, what: str) -> Data:
    """(batch..., along, target) back in the variables and channel dimensions of the data."""
    data = recordings.data
    rows = (*recordings.batch, *recordings.trials, along)
    dims, values = (*rows, *recordings.channel_dims), stacked.transpose(*rows, "target").data
    shape = (*values.shape[:-1], *(data.sizes[dim] for dim in recordings.channel_dims))
    width = recordings.n_channels // len(recordings.series)
    arrays = {}
    for number, (name, original) in enumerate(recordings.series.items()):
        part = values[..., number * width : (number + 1) * width].reshape(shape)
        order = [along if dim == recordings.dim else dim for dim in original.dims]
        array = xr.DataArray(part, dims=dims, name=name, attrs=_attrs(name, original, what))
        arrays[name] = array.transpose(..., *order)
    return xr.Dataset(arrays) if isinstance(data, xr.Dataset) else arrays[data.name]


def _attrs(name: Hashable, original: xr.Variable, what: str) -> dict[str, Any]:
    subject = original.attrs.get("long_name", name)
    attrs = {"long_name": what if subject is None else f"{what} of {subject}"}
    return attrs | {key: original.attrs[key] for key in original.attrs.keys() & {"units"}}
