"""Making sure that the data handed to a method is what the result came from.

The rule itself is in `_inputs/matching.py`, since the stages follow it too.

Matching a result with any recording of the same channels, to apply its models there.
"""

from collections.abc import Hashable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._analysis.reading import (
    DRAW,
    EDGES,
    batch_dims,
    is_bootstrap,
    labels_along,
    option,
    require_variables,
    segment_number,
    select,
    up_to_last_segment,
)
from xbreaks._analysis.times import Span
from xbreaks._environment import warn
from xbreaks._inputs.dates import date_units
from xbreaks._inputs.matching import (
    SAME_DATA,
    check_same_recording,
    checked_times,
    paired,
    places_of,
    positions,
    some,
)
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._inputs.time import TimeAxis

_SAME_CHANNELS = "Pass a recording of the same channels, in any order."
_ONE_RESULT = "To apply one recording's models to others, select its result first."
# Mean steps within this ratio are alike. A week of trading days has shorter ones than a year has.
_ALIKE, _ALIKE_DATES = 1.05, 1.5


def matched(result: xr.Dataset, data: Data, *names: str) -> tuple[xr.Dataset, Recordings]:
    """The variables `names` and the data, with the same recordings, channels and times.

    The effects of any drivers come along, for `check_has_exog` and `match_drivers`.
    """
    result = select(result, *EDGES, *names, optional=["exog_coefficients"])
    check_is_data(result, data)
    if is_bootstrap(result) and DRAW not in data.dims:
        data = data.expand_dims({DRAW: result[DRAW].values})
    result = match_recordings(result, data)
    recordings = recordings_of(result, data)
    extra = [dim for dim in batch_dims(result) if dim not in recordings.batch]
    if extra:
        raise ValueError(
            f"The result has a dimension {extra[0]!r} that data lacks. "
            f"Select the recording first, as in result.isel({extra[0]}=0)."
        )
    # Unlike its breaks, the model of a single channel does not serve for another.
    check_same_recording(result, recordings.data, {recordings.dim, *recordings.channel_dims})
    result = match_channels(result, recordings.channel_coords("target")["target"].to_index())
    return match_times(result, recordings.data), recordings


def check_is_data(result: xr.Dataset, data: Data) -> None:
    """Raise unless `data` is labelled and has the result's time dimension and length."""
    check_has_time(result, data, SAME_DATA)
    dim = option(result, "dim")
    expected = result.attrs["xbreaks_samples"]
    if data.sizes[dim] != expected:
        raise ValueError(
            f"data has {data.sizes[dim]} samples, but the result came from {expected}. {SAME_DATA}"
        )


def check_has_time(result: xr.Dataset, data: Data, cure: str) -> None:
    """Raise unless `data` is labelled and has the result's time dimension."""
    if not isinstance(data, xr.DataArray | xr.Dataset):
        raise TypeError(f"data must be a DataArray or Dataset, not {type(data).__name__}.")
    dim = option(result, "dim")
    if dim not in data.dims:
        raise ValueError(f"data has no dimension {dim!r}, only {list(data.dims)}. {cure}")


def match_recordings(result: xr.Dataset, data: Data) -> xr.Dataset:
    """The result's recordings in the order of `data`, which may hold only some of them."""
    result = paired(result, data, batch_dims(result))
    apart = {option(result, "dim"), "channel", *option(result, "channel_dim")}
    check_same_recording(result, data, apart)
    return result


def match_channels(result: xr.Dataset, channels: pd.Index, cure: str = SAME_DATA) -> xr.Dataset:
    """The result with its channels in the order of `channels`, which must be the same ones."""
    known = labels_along(result, "target")
    if known.equals(channels):
        return result
    order = positions(known, channels, "channel", cure=cure)
    lacking = known.difference(channels, sort=False)
    if len(lacking):
        raise ValueError(f"data lacks the result's channel(s) {some(lacking)}. {cure}")
    return result.isel(target=order, source=order, missing_dims="ignore")


def check_has_exog(result: xr.Dataset, exog: Data | None) -> None:
    """Raise unless drivers are given exactly if the result has some."""
    names = option(result, "exog")
    if names is None and exog is not None:
        raise ValueError(
            "This result was made without drivers. Leave out exog=, or fit their effects first, "
            "as in data.breaks.fit(result, exog=exog)."
        )
    if names is not None and exog is None:
        raise ValueError(
            f"This result was made with the drivers {names}, whose values it does not hold. "
            "Pass them as exog=."
        )


def match_drivers(result: xr.Dataset, recordings: Recordings) -> xr.Dataset:
    """The result with its drivers in the order of those given, which must be the same ones."""
    if not recordings.regressors:
        return result
    require_variables(result, "exog_coefficients")
    known, given = labels_along(result, "regressor"), pd.Index(recordings.regressors)
    has_no_names = any(one.tolist() == list(range(len(one))) for one in (known, given))
    if len(known) != len(given) or not (has_no_names or given.isin(known).all()):
        raise ValueError(
            f"exog holds the drivers {given.tolist()}, and the result has {known.tolist()}. "
            "Pass those that the result was made with."
        )
    return result.isel(regressor=known.get_indexer(given)) if given.isin(known).all() else result


def match_times(result: xr.Dataset, data: Data) -> xr.Dataset:
    """The result, checked against the time axis of `data`.

    One recording is computed and checked now: left lazy, its detection would keep every chunk of
    a long recording waiting in memory. A lazy batch stays lazy, and is checked when its `lags` or
    its `segment_stop` is computed.
    """
    if not batch_dims(result):
        result = result.compute()
    dim = option(result, "dim")
    names = ("lags", "segment_stop")
    return result.assign(
        {name: checked_times(result[name].variable, result, data, dim) for name in names}
    )


def recordings_of(result: xr.Dataset, data: Data) -> Recordings:
    """`data` with its dimensions in the parts that they played in the detection.

    Where the result was selected from a batch and `data` is still the whole study, the same
    selection is made.
    """
    dim = option(result, "dim")
    channel_dims = [name for name in option(result, "channel_dim") if name in data.dims]
    pool = option(result, "pool") if option(result, "pool") in data.dims else None
    selection = {
        name: _position_of_selected(result, data, name)
        for name in Recordings.of(data, dim, channel_dims, pool).batch
        if name not in batch_dims(result)
    }
    return Recordings.of(data.isel(selection), dim, channel_dims, pool)


def _position_of_selected(result: xr.Dataset, data: Data, dim: Hashable) -> int:
    if data.sizes[dim] == 1:
        return 0
    found = places_of(result, data, dim)
    if len(found) == 1:
        return int(found[0])
    raise ValueError(
        f"data has a dimension {dim!r} that the result lacks. "
        f"Select the result's recording first, as in data.isel({dim}=0)."
    )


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
