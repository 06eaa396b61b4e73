"""Pairing a result with the data that one of its methods is handed.

`matched` takes the data that the result came from, and `matched_anew` any recording of the same
channels. Recordings and times are compared by the rule in `_inputs/matching.py`, which the stages
follow too. This module adds the channels and the drivers, which only a fitted model needs.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._analysis.apply import (
    Inputs,
    fields,
    in_parts,
    is_long,
    per_recording,
    whole_recordings,
)
from xbreaks._analysis.reading import (
    DRAW,
    EDGES,
    has_offsets,
    is_bootstrap,
    is_regression,
    labels_along,
    require_variables,
    segment_number,
    select,
    up_to_last_segment,
)
from xbreaks._analysis.times import Span
from xbreaks._core.inference.rows import demean_trials
from xbreaks._core.var.sizes import gram_bytes
from xbreaks._environment import require_memory, warn
from xbreaks._inputs.dates import date_units
from xbreaks._inputs.drivers import with_drivers
from xbreaks._inputs.matching import (
    SAME_DATA,
    check_same_recording,
    checked_times,
    paired,
    places_of,
    positions,
    some,
)
from xbreaks._inputs.options import option
from xbreaks._inputs.recordings import REGRESSOR, Data, Recordings
from xbreaks._inputs.regression import check_same_clock
from xbreaks._inputs.stored import batch_dims, lazily_checked
from xbreaks._inputs.time import TimeAxis

_SAME_CHANNELS = "Pass a recording of the same channels, in any order."
_ONE_RESULT = "To apply one recording's models to others, select its result first."
_MAX_STEP_RATIO = 1.05  # between the mean time steps of two recordings at one sampling rate
_MAX_DATE_STEP_RATIO = 1.5  # a week of trading days has shorter steps than a year of them
# The trimmed range, since the samples next to an estimated break may belong to its other side.
_ROWS = ("fit_start", "fit_stop", "channel_used")


def matched(result: xr.Dataset, data: Data, *names: str) -> tuple[xr.Dataset, Recordings]:
    """The variables `names` and the data, with the same recordings, channels and times.

    The effects of any drivers come along, for `match_drivers`.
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
    result = match_channels(result, recordings.channel_labels().to_index())
    return match_times(result, recordings.data), recordings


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
    channels = recordings.channel_labels().to_index()
    result = match_channels(result, channels, _SAME_CHANNELS)
    if is_regression(result):  # whose terms hold at any rate
        check_same_clock(result, recordings.data[recordings.dim])
    else:
        result = _with_checked_rate(result, recordings)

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


class RefitInputs(NamedTuple):
    """A matched result and its data, from which tests, states and draws fit each segment anew."""

    result: xr.Dataset
    recordings: Recordings
    max_lags: int

    @classmethod
    def of(cls, result: xr.Dataset, data: Data, exog: Data | None, *names: str) -> RefitInputs:
        max_lags = max(result.sizes.get("lag", 1), 1)
        result, recordings = matched(result, data, *_ROWS, *names)
        recordings = with_own_drivers(result, recordings, exog)
        return cls(match_drivers(result, recordings), recordings, max_lags)

    def require_room(self, what: str, n_matrices: int) -> None:
        """Refuse `what`, if so many matrices of a segment's cross-products cannot be held."""
        n_variables, lags = self.recordings.shape[-1], self.max_lags
        needed = n_matrices * gram_bytes(n_variables, lags)
        what += f" of {self.recordings.n_channels:,} channels with lags={lags}"
        require_memory(needed, what, "Fit fewer channels or lags.")

    def bind(self, function: Callable) -> tuple[Callable, Inputs]:
        """`function` and its first inputs, for `per_recording` or `labelled`.

        Those are the values (trial, time, variable), the lags, and the variables `_ROWS`.
        """
        result, recordings, _ = self
        rows = fields(result, "lags", *_ROWS)
        is_centred = recordings.pool is not None and has_offsets(result)
        if is_long(recordings) and not is_centred:
            function, inputs = in_parts(function, recordings)
            return function, [*inputs, *rows]
        values, dims = whole_recordings(recordings, pooled=True)
        if is_centred:
            centre = partial(demean_trials, n_channels=recordings.n_channels)
            sizes = {dim: values.sizes[dim] for dim in dims}
            values = per_recording(centre, [(values, dims)], sizes, float)
        return function, [(values, dims), *rows]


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


def with_own_drivers(result: xr.Dataset, recordings: Recordings, exog: Data | None) -> Recordings:
    """`recordings` with the drivers `exog`, which must be given exactly if the result has some."""
    check_has_exog(result, exog)
    return recordings if exog is None else in_order_of_terms(result, with_drivers(recordings, exog))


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


def in_order_of_terms(result: xr.Dataset, recordings: Recordings) -> Recordings:
    """`recordings` with the drivers in a regression's own order, which decides what a fit drops."""
    if not recordings.regressors or not is_regression(result):
        return recordings
    names = labels_along(result, "regressor")
    order = labels_along(match_drivers(result, recordings), "regressor").get_indexer(names)
    each = [
        one[{REGRESSOR: [i]}] for one in recordings.drivers for i in range(one.sizes[REGRESSOR])
    ]
    return replace(recordings, drivers=tuple(each[i] for i in order), regressors=tuple(names))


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
    extra = [dim for dim in _as_detected(result, data).batch if dim not in batch_dims(result)]
    selection = {dim: _position_of_selected(result, data, dim) for dim in extra}
    return _as_detected(result, data.isel(selection))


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
    recordings = _as_detected(result, data)
    if recordings.n_channels == 1 < result.sizes["target"]:
        return Recordings.of(data, recordings.dim, None, recordings.pool)
    return recordings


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


def _as_detected(result: xr.Dataset, data: Data) -> Recordings:
    """`data` with the detection's channel and pool dimensions, as far as it has them."""
    channel_dims = [name for name in option(result, "channel_dim") if name in data.dims]
    pool = option(result, "pool") if option(result, "pool") in data.dims else None
    return Recordings.of(data, option(result, "dim"), channel_dims, pool)


def _with_checked_rate(result: xr.Dataset, recordings: Recordings) -> xr.Dataset:
    """`result`, with too short a recording refused, and a warning of another sampling rate.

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
    step = Span(span / (n_samples - 1), unit)
    are_dates = ends.dtype.kind in "MO" or date_units(ends)
    max_ratio = _MAX_DATE_STEP_RATIO if are_dates else _MAX_STEP_RATIO
    attrs = result["segment_start_time"].attrs
    check = partial(_warned_of_rate, attrs=attrs, step=step, max_ratio=max_ratio)
    edges = [(result[name].variable, ["segment"]) for name in EDGES]
    checked = lazily_checked(check, (result["lags"].variable, ()), *edges)
    return result.assign(lags=checked)


def _warned_of_rate(
    lags: np.ndarray, *edges: np.ndarray, attrs: dict, step: Span, max_ratio: float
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
    if own.unit == step.unit and max(ratio, 1 / ratio) > max_ratio:
        warn(
            f"The samples of data are {ratio:.3g} times as far apart as those that the "
            "result came from. A model holds only at its own rate, so resample the data."
        )
    return lags
