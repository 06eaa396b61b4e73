"""Matching a result with any recording of the same channels, to apply its models there."""

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.matching import check_has_time, match_channels
from xbreaks._analysis.reading import (
    EDGES,
    batch_dims,
    option,
    segment_number,
    select,
    up_to_last_segment,
)
from xbreaks._analysis.times import Span
from xbreaks._inputs.dates import date_units
from xbreaks._inputs.matching import paired
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._inputs.time import TimeAxis
from xbreaks._warnings import warn

_SAME_CHANNELS = "Pass a recording of the same channels, in any order."
_ONE_RESULT = "To apply one recording's models to others, select its result first."
# Mean steps within this ratio are alike. A week of trading days has shorter ones than a year has.
_ALIKE, _ALIKE_DATES = 1.05, 1.5


def matched_anew(
    result: xr.Dataset, data: Data, *names: str, optional: Sequence[str] = ()
) -> tuple[xr.Dataset, Recordings]:
    """As `matched`, but `data` need only have the channels.

    A batch dimension that both have is paired by label. Along any other, every model meets every
    recording.
    """
    result = select(result, *EDGES, *names, optional=["exog_coefficients", *optional])
    check_has_time(result, data, "Rename its time dimension.")
    result = paired(result, data, batch_dims(result), cure=_ONE_RESULT)
    if not batch_dims(result):
        result = result.compute()
    recordings = recordings_anew(result, data)
    channels = recordings.channel_coords("target")["target"].to_index()
    result = match_channels(result, channels, _SAME_CHANNELS)
    result = _checked_time(result, recordings)

    lacking = {dim: result.sizes[dim] for dim in batch_dims(result) if dim not in data.dims}
    coords = {
        name: coord.variable
        for name, coord in result["status"].coords.items()
        if coord.dims and set(coord.dims) <= set(lacking) and name not in data.coords
    }
    if lacking:
        data = data.expand_dims(lacking).assign_coords(coords)
        recordings = Recordings.of(data, recordings.dim, recordings.channel_dims, recordings.pool)
    return result, recordings


def with_one_segment(result: xr.Dataset, segment: Any, stop: int | xr.Variable) -> xr.Dataset:
    """The result in which `segment` runs from 0 to `stop`, and all the others are padding.

    A recording of a batch that lacks that segment gets no model.
    """
    is_real = result["segment_start"].variable >= 0
    if batch_dims(result):
        segment_number(result, segment)
    elif is_real.any():
        segment_number(up_to_last_segment(result), segment)
    else:
        raise ValueError("This recording has no result, and so no segment. See its status.")
    number = xr.Variable("segment", np.arange(result.sizes["segment"]))
    if segment < 0:
        number = number - number.where(is_real, -1).max("segment") - 1
    chosen = is_real & (number == segment)
    return result.assign(
        segment_start=xr.where(chosen, 0, -1),
        segment_stop=xr.where(chosen, stop, -1),
        lags=result["lags"].variable.where(chosen.any("segment"), -1),
    )


def recordings_anew(result: xr.Dataset, data: Data) -> Recordings:
    """With the channels laid out as in the detection, or else as `detect` would take them."""
    dim, pool = option(result, "dim"), option(result, "pool")
    pool = pool if pool in data.dims else None
    channel_dims = [name for name in option(result, "channel_dim") if name in data.dims]
    recordings = Recordings.of(data, dim, channel_dims, pool)
    is_one_series = recordings.n_channels == 1 < result.sizes["target"]
    return Recordings.of(data, dim, None, pool) if is_one_series else recordings


def _checked_time(result: xr.Dataset, recordings: Recordings) -> xr.Dataset:
    """Refuse too short a recording, and warn of another sampling rate.

    A lazy batch stays lazy, and warns when its `lags` is computed.
    """
    n_samples = recordings.n_samples
    lags = result.sizes["lag"] if batch_dims(result) else max(int(result["lags"]), 1)
    if n_samples <= lags:
        raise ValueError(
            f"data has {n_samples} sample(s), and needs more than the model's {lags} lag(s)."
        )
    ends = TimeAxis.of(recordings.data, recordings.dim).labels().ends.variable
    if recordings.dim not in recordings.data.coords or not result.sizes["segment"]:
        return result
    span, unit = Span.between(ends.values, ends.attrs).in_seconds()
    attrs, step = result["segment_start_time"].attrs, Span(span / (n_samples - 1), unit)
    alike = _ALIKE_DATES if ends.dtype.kind in "MO" or date_units(ends) else _ALIKE
    checked = xr.apply_ufunc(
        partial(_warned_of_rate, attrs=attrs, step=step, alike=alike),
        *(result[name].variable for name in ("lags", *EDGES)),
        input_core_dims=[(), *[["segment"]] * len(EDGES)],
        dask="parallelized",
        output_dtypes=[result["lags"].dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
    )
    return result.assign(lags=checked)


def _warned_of_rate(
    lags: np.ndarray, *edges: np.ndarray, attrs: dict, step: Span, alike: float
) -> np.ndarray:
    """`lags`, once the mean step of the longest segment has been compared with data's `step`."""
    longest = [(edges[1] - edges[0]).argmax()]
    (start,), (stop,), first, last = (np.ravel(one)[longest] for one in edges)
    # Without a time coordinate, the times are the positions.
    is_position = first.dtype.kind == "i" and first[0] == start and "units" not in attrs
    if stop - start < 2 or is_position or isinstance(first[0], str):
        return lags
    own = Span.between(np.append(first, last), attrs).in_seconds()
    ratio = step.length / (own.length / (stop - start - 1))
    if own.unit == step.unit and max(ratio, 1 / ratio) > alike:
        warn(
            f"The samples of data are {ratio:.3g} times as far apart as those that the "
            "result came from. A model holds only at its own rate, so resample the data."
        )
    return lags
