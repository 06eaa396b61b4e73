"""Residuals, components, forecasts and prediction intervals of labelled data."""

from collections.abc import Callable, Hashable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._analysis.apply import (
    VARIABLE,
    Inputs,
    chunk_bytes,
    fields,
    overlapping,
    per_chunk,
    per_recording,
    whole_recordings,
)
from xbreaks._analysis.pairing import (
    check_has_exog,
    in_order_of_terms,
    match_drivers,
    matched,
    matched_anew,
    with_one_segment,
    with_own_drivers,
)
from xbreaks._analysis.reading import check_free, has_offsets, is_regression
from xbreaks._analysis.times import extended
from xbreaks._core.model import model_of
from xbreaks._execution.graphs import with_leaf_layers
from xbreaks._inputs.drivers import attached, check_is_exog, places_in, times_of
from xbreaks._inputs.labels import plain_index, storable
from xbreaks._inputs.matching import some
from xbreaks._inputs.options import check_level, checked_integer, option, recorded_settings
from xbreaks._inputs.recordings import REGRESSOR, Data, Recordings
from xbreaks._inputs.regression import Clock, even_step, recorded_terms
from xbreaks._inputs.time import TimeAxis
from xbreaks._result import check_format

_COMPONENTS = ("trend", "season", "drivers", "remainder")


def residuals(result: xr.Dataset, data: Data, exog: Data | None, segment: Any) -> Any:
    """Prediction errors, shaped like `data`. See ``PredictionMethods.residuals``."""
    if segment is None:
        result, recordings = matched(result, data, *model_variables(result))
    else:
        result, recordings = matched_anew(result, data, *model_variables(result))
        result = with_one_segment(result, segment, recordings.n_samples)
    recordings = with_own_drivers(result, recordings, exog)
    predictor = predictor_at(result, recordings)
    whole = partial(predictor.residuals, own_offset=has_offsets(result))
    errors = _along_time(whole, predictor.chunk_residuals, result, recordings, {})
    unstacked = unstack(errors, recordings, recordings.dim, "residual")
    return unstacked.assign_coords(recordings.data.coords)


def components(result: xr.Dataset, data: Data, exog: Data | None) -> xr.Dataset:
    """See ``PredictionMethods.components``."""
    result, recordings = matched(result, data, "term_coefficients", *model_variables(result))
    recordings = with_own_drivers(result, recordings, exog)
    check_free(recordings.data, *_COMPONENTS)
    kernel, count = predictor_at(result, recordings).components, recordings.n_samples
    sizes: dict[Hashable, int] = {"<part>": len(_COMPONENTS)}
    stacked = _along_time(
        lambda *given: kernel(*given, 0, count), kernel, result, recordings, sizes
    )
    parts = {}
    for number, name in enumerate(_COMPONENTS):
        part = unstack(stacked.isel({"<part>": number}), recordings, recordings.dim, name)
        parts[name] = part.to_dataarray() if isinstance(part, xr.Dataset) else part
    return with_leaf_layers(xr.Dataset(parts).assign_coords(recordings.data.coords))


def model_variables(result: xr.Dataset) -> list[str]:
    """The variables that the result's `Predictor` takes, but for the effects of any drivers."""
    check_format(result)
    names = model_of(recorded_settings(result)).predictor().VARIABLES
    return [name for name in names if name != "exog_coefficients"]


def predictor_at(result: xr.Dataset, recordings: Recordings, times: pd.Index | None = None) -> Any:
    """The result's `Predictor`, for these `recordings`. Their `times` may go on past their end."""
    settings = recorded_settings(result)
    if is_regression(result):
        axis = TimeAxis.of(recordings.data, recordings.dim, even=False)
        axis = axis if times is None else replace(axis, index=plain_index(times))
        settings = replace(settings, terms=recorded_terms(result, axis, recordings.regressors))
    return model_of(settings).predictor()


def model_inputs(result: xr.Dataset, recordings: Recordings) -> Inputs:
    """The variables that a `Predictor` takes, as inputs of `per_recording`."""
    effects = ["exog_coefficients"] if recordings.drivers and not is_regression(result) else []
    return fields(match_drivers(result, recordings), *model_variables(result), *effects)


def _along_time(
    whole: Callable, by_chunk: Callable, result: xr.Dataset, recordings: Recordings, sizes: dict
) -> xr.DataArray:
    """The (batch..., time, *sizes, target) values of a kernel, which comes in two forms."""
    dim, model = recordings.dim, model_inputs(result, recordings)
    inner: dict[Hashable, int] = {**sizes, "target": recordings.n_channels}
    # A trial's offset takes all of its samples at once.
    if recordings.is_lazy and option(result, "pool") is None:
        values, chunks = _with_history(recordings, result.sizes.get("lag", 0))
        inputs = [(values, (dim, VARIABLE)), *model]
        return per_chunk(by_chunk, inputs, list(recordings.batch), dim, chunks, inner, float)
    inputs = [whole_recordings(recordings), *model]
    return per_recording(whole, inputs, {dim: recordings.n_samples, **inner}, float)


def _with_history(recordings: Recordings, lags: int) -> tuple[xr.DataArray, tuple[int, ...]]:
    """Lazy values whose chunks each repeat `lags` samples of the last, and their own lengths."""
    values = recordings.values().rechunk({-1: -1})
    axis = values.ndim - 2
    if 8 * np.prod(values.chunksize, dtype=float) > chunk_bytes():
        values = values.rechunk(
            {axis: "auto"}, block_size_limit=chunk_bytes() * values.itemsize // 8
        )
    chunks = dask.array.overlap.ensure_minimum_chunksize(max(lags, 1), values.chunks[axis])
    return overlapping(recordings, values, chunks, lags, 0), tuple(chunks)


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


def forecast(result: xr.Dataset, data: Data, steps: int, exog: Data | None, segment: Any) -> Any:
    """The next `steps` samples, laid out like `data`. See ``PredictionMethods.forecast``."""
    future = _Future.of(result, data, steps, exog, segment)
    return future.laid_out({"forecast": future.expected()})[0]


def forecast_interval(
    result: xr.Dataset, data: Data, steps: int, level: float, exog: Data | None, segment: Any
) -> xr.Dataset:
    """See ``PredictionMethods.forecast_interval``."""
    check_level(level)
    future = _Future.of(
        result, data, steps, exog, segment, "noise_covariance", "fit_start", "fit_stop"
    )
    expected, half_width = future.expected(), future.half_width(level)
    share = f"{100 * level:g}%"
    parts = future.laid_out(
        {
            "forecast": expected,
            f"lower {share} bound": expected - half_width,
            f"upper {share} bound": expected + half_width,
        }
    )
    if isinstance(data, xr.Dataset):
        parts = [part.to_dataarray() for part in parts]
    variables = dict(zip(("forecast", "lower", "upper"), parts, strict=True))
    return with_leaf_layers(xr.Dataset(variables, attrs={"level": float(level)}))


class _Future(NamedTuple):
    """A result whose last segment is to go on, matched with the data and the drivers."""

    result: xr.Dataset
    recordings: Recordings
    driven: Recordings  # the same, with any drivers, which go on for `steps` more samples
    steps: int
    times: pd.Index | None  # those of the data, and then `steps` more

    @classmethod
    def of(
        cls,
        result: xr.Dataset,
        data: Data,
        steps: int,
        exog: Data | None,
        segment: Any,
        *names: str,
    ) -> _Future:
        """Check and match the arguments. `names` are further variables that the result needs."""
        checked_integer("steps", steps, 1)
        # A regression's interval comes from the very samples that it was fitted to.
        variables = model_variables(result)
        refits = bool(names) and is_regression(result)
        match = matched if segment is None or refits else matched_anew
        result, recordings = match(result, data, *variables, *names)
        if segment is not None:
            result = with_one_segment(result, segment, _stops(recordings))
        check_has_exog(result, exog)
        taken = {*recordings.data.dims, *recordings.data.coords} - {recordings.dim}
        if recordings.batch and "step" in taken:
            raise ValueError("The forecast of a batch runs along 'step'. Rename data's own 'step'.")
        if exog is not None:
            check_is_exog(exog, recordings.dim)
        driven, times = recordings, _with_future_times(result, recordings, exog, steps)
        if exog is not None:
            driven = _with_future_drivers(result, recordings, exog, times, steps, refits=refits)
        return cls(result, recordings, driven, steps, times)

    def expected(self) -> xr.DataArray:
        own_offset = has_offsets(self.result)
        predictor = predictor_at(self.result, self.driven, self.times)
        kernel = partial(predictor.forecast, steps=self.steps, own_offset=own_offset)
        return self._per_recording(kernel, [])

    def half_width(self, level: float) -> xr.DataArray:
        noise, (start, dims), (stop, _) = fields(
            self.result, "noise_covariance", "fit_start", "fit_stop"
        )
        # A result does not record how many trials were pooled. Those at hand are seldom more.
        n_fitted = (stop - start) * self.recordings.n_trials
        predictor = predictor_at(self.result, self.driven, self.times)
        kernel = partial(predictor.half_widths, steps=self.steps, level=level)
        return self._per_recording(kernel, [noise, (n_fitted, dims)])

    def laid_out(self, arrays: dict[str, xr.DataArray]) -> list[Any]:
        """(batch..., step, target) `arrays`, by what each is, in the shape of the data."""
        recordings = self.recordings
        along = "step" if recordings.batch else recordings.dim
        timeless = recordings.data.coords.to_dataset().drop_dims(recordings.dim, errors="ignore")
        future = _future_coords(self.result, recordings, self.steps, self.times)
        parts = (
            unstack(values.rename({"<step>": along}), recordings, along, what)
            for what, values in arrays.items()
        )
        return [part.assign_coords(timeless.coords).assign_coords(future) for part in parts]

    def _per_recording(self, kernel: Callable, inputs: Inputs) -> xr.DataArray:
        inputs = [
            whole_recordings(self.recordings),
            _drivers(self.driven, self.steps),
            *inputs,
            *model_inputs(self.result, self.driven),
        ]
        sizes: dict[Hashable, int] = {"<step>": self.steps, "target": self.recordings.n_channels}
        return per_recording(kernel, inputs, sizes, float)


def _stops(recordings: Recordings) -> xr.Variable:
    """The position after each recording's last sample, which is before any NaN padding."""
    dim, count = recordings.dim, recordings.n_samples
    values = xr.Variable(
        (*recordings.batch, *recordings.trials, dim, VARIABLE), recordings.values()
    )
    is_there = values.notnull().any([*recordings.trials, VARIABLE])
    stops = (is_there * xr.Variable(dim, np.arange(1, count + 1))).max(dim)
    stops = stops.where(stops > 0, count)
    return stops if recordings.batch else stops.compute()


def _with_future_times(
    result: xr.Dataset, recordings: Recordings, exog: Data | None, steps: int
) -> pd.Index | None:
    """The data's times and `steps` more. Uneven times of a regression go on as its drivers' do."""
    dim, time = recordings.dim, recordings.data[recordings.dim]
    calendar = None if exog is None else times_of(exog, dim)
    times = extended(time.to_index(), time.attrs, steps, calendar)
    if times is None or exog is None or calendar is None or not is_regression(result):
        return times
    axis = TimeAxis.of(recordings.data, dim, even=False)
    is_uneven = even_step(Clock.of(axis).times) is None and calendar.dtype == axis.index.dtype
    if is_uneven and (places_in(exog, dim, times, time.attrs)[-steps:] < 0).any():
        later = calendar[calendar > axis.index[-1]].sort_values()[:steps]
        return axis.index.append(later) if len(later) == steps else times
    return times


def _with_future_drivers(
    result: xr.Dataset, recordings: Recordings, exog: Data, times: Any, steps: int, *, refits: bool
) -> Recordings:
    """`recordings` with drivers that go on for `steps` more samples, and may lack the past."""
    dim, total = recordings.dim, recordings.n_samples + steps
    # The recordings of a batch end at their own times, and only their common end is known here.
    stop = recordings.n_samples
    if not recordings.batch and int(result["lags"]) >= 0:
        stop = int(result["segment_stop"].max())
    if all(one is not None for one in (times, times_of(recordings.data, dim), times_of(exog, dim))):
        places = places_in(exog, dim, times, recordings.data[dim].attrs)
        lacking = times[stop : stop + steps][places[stop : stop + steps] < 0]
        if len(lacking):
            raise ValueError(
                f"A forecast needs the drivers at its own times, and exog lacks "
                f"{some(lacking, str)}. Extend exog to those times, or ask for fewer steps."
            )
    elif exog.sizes[dim] == steps:
        places = np.full(total, -1)
        places[stop : stop + steps] = np.arange(steps)
    elif exog.sizes[dim] >= total:
        places = np.arange(total)
    else:
        raise ValueError(
            f"A forecast needs the drivers at its own times. Without time labels, exog must have "
            f"{steps} samples, or {total} with the past, and it has {exog.sizes[dim]}."
        )
    if (places[:stop] < 0).any() if refits else has_offsets(result) and (places[:stop] < 0).all():
        what = "A regression's interval" if refits else "A trial's offset"
        raise ValueError(
            f"{what} is found from its past, so exog must cover the times of data as "
            f"well as those to forecast. Join them, as in xr.concat([past, future], {dim!r})."
        )
    return in_order_of_terms(result, attached(recordings, exog, places))


def _drivers(recordings: Recordings, steps: int) -> tuple[xr.DataArray, tuple[str, ...]]:
    """Drivers that outlast the data by `steps`, as an input of `per_recording`."""
    if not recordings.drivers:
        return xr.DataArray(np.array(None)), ()
    rows = {**recordings.batch, **recordings.trials, recordings.dim: recordings.n_samples + steps}
    parts = [one.set_dims({**rows, REGRESSOR: one.sizes[REGRESSOR]}) for one in recordings.drivers]
    whole = ("<longer time>", REGRESSOR)
    values = np.concatenate([one.data for one in parts], axis=-1)
    return xr.DataArray(xr.Variable((*list(rows)[:-1], *whole), values)), whole


def _future_coords(
    result: xr.Dataset, recordings: Recordings, steps: int, times: pd.Index | None
) -> dict[Hashable, xr.Variable]:
    """The times of the forecast, which in a batch differ from one recording to the next."""
    dim, time = recordings.dim, recordings.data[recordings.dim]
    coords: dict[Hashable, xr.Variable] = {}
    if recordings.batch:
        coords["step"] = xr.Variable("step", np.arange(1, steps + 1), {"long_name": "steps ahead"})
    if times is None or dim in coords:
        return coords
    ((stops, _),) = fields(result, "segment_stop")
    last = stops.variable.max("segment")
    stop = last.where(last >= 0, recordings.n_samples)  # a skipped recording has no end of its own
    if not recordings.batch:
        return {dim: xr.Variable(dim, times[int(stop) : int(stop) + steps], time.attrs)}
    plain = storable(xr.Variable(dim, times, time.attrs))
    coords[dim] = xr.apply_ufunc(
        plain.values.take,
        stop + coords["step"] - 1,
        dask="parallelized",
        output_dtypes=[plain.dtype],
    )
    coords[dim].attrs = plain.attrs
    return coords
