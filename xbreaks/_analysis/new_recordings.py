"""Matching a result with any recording of the same channels, to apply its models there."""

from __future__ import annotations

from collections.abc import Sequence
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
    _check_time(result, recordings)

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


def _check_time(result: xr.Dataset, recordings: Recordings) -> None:
    """Refuse too short a recording, and warn of another sampling rate."""
    n_samples = recordings.n_samples
    if n_samples <= result.sizes["lag"]:
        raise ValueError(
            f"data has {n_samples} sample(s), and needs more than the model's "
            f"{result.sizes['lag']} lag(s)."
        )
    labels, before = TimeAxis.of(recordings.data, recordings.dim).labels(), _mean_step(result)
    units = result["segment_start_time"].attrs.get("units")
    if before is None or recordings.dim not in recordings.data.coords:
        return
    first, last = labels.at(np.array([0, n_samples - 1]))
    now = (last - first) / (n_samples - 1)
    if np.asarray(now).dtype.kind != before.dtype.kind or labels.first.attrs.get("units") != units:
        return
    if max(now / before, before / now) > (_ALIKE_DATES if first.dtype.kind == "M" else _ALIKE):
        warn(
            f"The samples of data are {now / before:.3g} times as far apart as those that the "
            "result came from. A model holds only at its own rate, so resample the data."
        )


def _mean_step(result: xr.Dataset) -> Any:
    """That of the longest segment, if it is at hand as a number or a duration."""
    if result["segment_start"].chunks is not None or result["segment_start_time"].dtype.kind == "O":
        return None
    edges = [result[name].transpose(*batch_dims(result), ...).values.ravel() for name in EDGES]
    if not (edges[1] - edges[0] > 1).any():
        return None
    start, stop, first, last = (one[(edges[1] - edges[0]).argmax()] for one in edges)
    if first.dtype.kind == "i" and first == start:  # positions, for lack of a time coordinate
        return None
    return (last - first) / (stop - start - 1)
