"""Residuals, forecasts and prediction intervals of labelled data."""

from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NamedTuple

import dask.array
import numpy as np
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
    match_drivers,
    matched,
    matched_anew,
    with_one_segment,
    with_own_drivers,
)
from xbreaks._analysis.reading import has_offsets
from xbreaks._analysis.times import extended
from xbreaks._core.model import Predictor, model_of
from xbreaks._execution.graphs import with_leaf_layers
from xbreaks._inputs.drivers import attached, check_is_exog, places_in, times_of
from xbreaks._inputs.labels import storable
from xbreaks._inputs.matching import some
from xbreaks._inputs.options import check_level, checked_integer, option, recorded_settings
from xbreaks._inputs.recordings import REGRESSOR, Data, Recordings

PREDICTORS = ("coefficients", "intercept", "channel_used")


def residuals(result: xr.Dataset, data: Data, exog: Data | None, segment: Any) -> Any:
    """One-step prediction errors, shaped like `data`. See ``PredictionMethods.residuals``."""
    if segment is None:
        result, recordings = matched(result, data, *PREDICTORS)
    else:
        result, recordings = matched_anew(result, data, *PREDICTORS)
        result = with_one_segment(result, segment, recordings.n_samples)
    recordings = with_own_drivers(result, recordings, exog)
    predictor, dim = _predictor(result), recordings.dim
    model = model_inputs(result, recordings)
    inner: dict[Hashable, int] = {"target": recordings.n_channels}
    # A trial's offset takes all of its samples at once.
    if recordings.is_lazy and option(result, "pool") is None:
        values, chunks = _with_history(recordings, result.sizes["lag"])
        inputs = [(values, (dim, VARIABLE)), *model]
        batch = list(recordings.batch)
        errors = per_chunk(predictor.chunk_residuals, inputs, batch, dim, chunks, inner, float)
    else:
        kernel = partial(predictor.residuals, own_offset=has_offsets(result))
        sizes = {dim: recordings.n_samples, **inner}
        errors = per_recording(kernel, [whole_recordings(recordings), *model], sizes, float)
    unstacked = unstack(errors, recordings, recordings.dim, "residual")
    return unstacked.assign_coords(recordings.data.coords)


def _predictor(result: xr.Dataset) -> Predictor:
    return model_of(recorded_settings(result)).predictor()


def model_inputs(result: xr.Dataset, recordings: Recordings) -> Inputs:
    """The variables that a `Predictor` takes, as inputs of `per_recording`."""
    names = _predictor(result).VARIABLES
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
    exog: Data | None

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
        if segment is None:
            result, recordings = matched(result, data, *PREDICTORS, *names)
        else:
            result, recordings = matched_anew(result, data, *PREDICTORS, *names)
            result = with_one_segment(result, segment, _stops(recordings))
        check_has_exog(result, exog)
        taken = {*recordings.data.dims, *recordings.data.coords} - {recordings.dim}
        if recordings.batch and "step" in taken:
            raise ValueError("The forecast of a batch runs along 'step'. Rename data's own 'step'.")
        driven = recordings
        if exog is not None:
            driven = _with_future_drivers(result, recordings, exog, steps)
        return cls(result, recordings, driven, steps, exog)

    def expected(self) -> xr.DataArray:
        own_offset = has_offsets(self.result)
        kernel = partial(_predictor(self.result).forecast, steps=self.steps, own_offset=own_offset)
        return self._per_recording(kernel, [_drivers(self.driven, self.steps)])

    def half_width(self, level: float) -> xr.DataArray:
        noise, (start, dims), (stop, _) = fields(
            self.result, "noise_covariance", "fit_start", "fit_stop"
        )
        # A result does not record how many trials were pooled. Those at hand are seldom more.
        n_fitted = (stop - start) * self.recordings.n_trials
        kernel = partial(_predictor(self.result).half_widths, steps=self.steps, level=level)
        return self._per_recording(kernel, [noise, (n_fitted, dims)])

    def laid_out(self, arrays: dict[str, xr.DataArray]) -> list[Any]:
        """(batch..., step, target) `arrays`, by what each is, in the shape of the data."""
        recordings = self.recordings
        along = "step" if recordings.batch else recordings.dim
        timeless = recordings.data.coords.to_dataset().drop_dims(recordings.dim, errors="ignore")
        future = _future_coords(self.result, recordings, self.steps, self.exog)
        parts = (
            unstack(values.rename({"<step>": along}), recordings, along, what)
            for what, values in arrays.items()
        )
        return [part.assign_coords(timeless.coords).assign_coords(future) for part in parts]

    def _per_recording(self, kernel: Callable, inputs: Inputs) -> xr.DataArray:
        inputs = [
            whole_recordings(self.recordings),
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


def _with_future_drivers(
    result: xr.Dataset, recordings: Recordings, exog: Data, steps: int
) -> Recordings:
    """`recordings` with drivers that go on for `steps` more samples, and may lack the past."""
    dim, total = recordings.dim, recordings.n_samples + steps
    check_is_exog(exog, dim)
    # The recordings of a batch end at their own times, and only their common end is known here.
    stop = recordings.n_samples
    if not recordings.batch and int(result["lags"]) >= 0:
        stop = int(result["segment_stop"].max())
    times, calendar = times_of(recordings.data, dim), times_of(exog, dim)
    attrs = recordings.data[dim].attrs
    times = None if times is None or calendar is None else extended(times, attrs, steps, calendar)
    if times is not None:
        places = places_in(exog, dim, times, attrs)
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
    if has_offsets(result) and (places[:stop] < 0).all():
        raise ValueError(
            "A trial's offset is found from its past, so exog must cover the times of data as "
            f"well as those to forecast. Join them, as in xr.concat([past, future], {dim!r})."
        )
    return attached(recordings, exog, places)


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
    result: xr.Dataset, recordings: Recordings, steps: int, exog: Data | None
) -> dict[Hashable, xr.Variable]:
    """The times of the forecast, which in a batch differ from one recording to the next."""
    dim, time = recordings.dim, recordings.data[recordings.dim]
    coords: dict[Hashable, xr.Variable] = {}
    if recordings.batch:
        coords["step"] = xr.Variable("step", np.arange(1, steps + 1), {"long_name": "steps ahead"})
    calendar = None if exog is None else times_of(exog, dim)
    times = extended(time.to_index(), time.attrs, steps, calendar)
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
