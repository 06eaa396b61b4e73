"""Recurring states: which segments share one model, and which model fits each sample."""

from collections.abc import Callable
from functools import partial
from numbers import Real
from typing import Any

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
    with_one_blas_thread,
)
from xbreaks._analysis.forecasts import model_inputs, model_variables, predictor_at
from xbreaks._analysis.pairing import RefitInputs, matched, matched_anew, with_own_drivers
from xbreaks._analysis.reading import coords_along, has_offsets, is_regression, n_segments
from xbreaks._analysis.sample_labels import state_of_each_segment
from xbreaks._core.inference import classification
from xbreaks._core.inference.fit_check import check_curves_fit, check_fits
from xbreaks._core.inference.states import find_states, regression_states
from xbreaks._core.regression.fitted import FittedRegression
from xbreaks._core.var.prediction import FittedVar
from xbreaks._environment import warn
from xbreaks._inputs.options import checked_integer
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._inputs.stored import batch_dims

_Job = tuple[xr.Dataset, Callable, Inputs]  # the matched result, and what `per_recording` takes
_MODEL = ("noise_covariance", "coefficients", "intercept")
_AUTOCORRELATION = "residual_autocorrelation"  # which results of 0.1.0 lack
_MATRICES = 28  # of cross-products, besides one for each segment: its pieces twice, and its halves


def states(result: xr.Dataset, data: Data, n_states: int | None, exog: Data | None) -> xr.DataArray:
    """See ``SegmentMethods.states``."""
    if n_states is not None:
        checked_integer("n_states", n_states, 1)
    prepare = _of_regression if is_regression(result) else _of_var
    result, find, inputs = prepare(result, data, exog, n_states)
    count = result.sizes["segment"]
    own = 0 if batch_dims(result) else n_segments(result["segment_start"].values)
    if n_states is not None and 0 < own < n_states:
        raise ValueError(f"n_states={n_states} is more than the {own} segment(s). Ask for fewer.")
    numbers = per_recording(find, inputs, {"segment": max(count, 1)}, np.int64)
    numbers = numbers.transpose(*batch_dims(result), ...).isel(segment=slice(count))
    numbers = numbers.assign_coords(coords_along(result, *numbers.dims))
    return numbers.rename("state").assign_attrs(long_name="state")


def _of_regression(result: xr.Dataset, data: Data, exog: Data | None, n_states: int | None) -> _Job:
    result, recordings = matched(result, data, "noise_covariance", *model_variables(result))
    recordings = with_own_drivers(result, recordings, exog)
    predictor = predictor_at(result, recordings)

    def find(values: np.ndarray, covariance: np.ndarray, *variables: Any) -> np.ndarray:
        fitted = FittedRegression(*variables)
        errors = predictor.residuals(values, *variables, own_offset=False)
        check_curves_fit(errors, covariance, fitted)
        edges = fitted.segment_start, fitted.segment_stop
        return regression_states(values, *edges, predictor.terms, n_states=n_states)

    inputs = [whole_recordings(recordings), *fields(result, "noise_covariance")]
    return result, find, [*inputs, *model_inputs(result, recordings)]


def _of_var(result: xr.Dataset, data: Data, exog: Data | None, n_states: int | None) -> _Job:
    refit = RefitInputs.of(result, data, exog, *_MODEL)
    result = refit.result
    refit.require_room("Finding the states", result.sizes["segment"] + _MATRICES)
    # In a selection of channels, the models lack some of their terms, and say nothing of the data.
    if result.attrs.get("xbreaks_channels", result.sizes["target"]) > result.sizes["target"]:
        find, inputs = refit.bind(partial(find_states, n_states=n_states))
    else:
        work = partial(_states_if_models_fit, n_states=n_states, own_offset=has_offsets(result))
        find, inputs = refit.bind(work)
        inputs += fields(result, *_MODEL)
        if exog is not None:
            inputs += fields(result, "exog_coefficients")
    return result, find, inputs


def classify(
    result: xr.Dataset, data: Data, states: Any, penalty: float, exog: Data | None
) -> xr.DataArray:
    """Labels (batch..., time). See ``PredictionMethods.classify``."""
    if not isinstance(penalty, Real) or not 0 <= float(penalty) < np.inf:
        raise ValueError(f"penalty must be a finite number, 0 or more, not {penalty!r}.")
    names = ("noise_covariance", *model_variables(result))
    result, recordings = matched_anew(result, data, *names, optional=[_AUTOCORRELATION])
    recordings = with_own_drivers(result, recordings, exog)
    inputs = [(_segment_labels(result, states), ["segment"]), *fields(result, "noise_covariance")]
    if is_regression(result):
        predictor = predictor_at(result, recordings)
        options = {"terms": predictor.terms}
        tile = partial(classification.classify_regression_tile, penalty=float(penalty), **options)
    else:
        if _AUTOCORRELATION not in result.data_vars:
            result = result.drop_vars(_AUTOCORRELATION, errors="ignore")
            result[_AUTOCORRELATION] = xr.zeros_like(result["segment_start"], float)
        inputs += fields(result, _AUTOCORRELATION)
        options = {"own_offset": has_offsets(result), "notify": warn}
        tile = partial(classification.classify_tile, penalty=float(penalty), **options)
    inputs += model_inputs(result, recordings)
    dim, rows = recordings.dim, [*recordings.batch, *recordings.trials]
    if recordings.is_lazy:
        values, chunks = _in_tiles(recordings)
        work = partial(with_one_blas_thread, tile)
        labels = per_chunk(work, [(values, (dim, VARIABLE)), *inputs], rows, dim, chunks, {}, int)
    else:
        work = partial(with_one_blas_thread, classification.classify, tile)
        sizes: dict[Any, int] = {dim: recordings.n_samples}
        labels = per_recording(work, [whole_recordings(recordings), *inputs], sizes, int)
    name = "segment" if states is None else "state"
    labels = labels.transpose(*rows, dim).assign_coords(coords_along(recordings.data, *labels.dims))
    return labels.rename(name).assign_attrs(long_name=name)


def _states_if_models_fit(
    values: np.ndarray,
    lags: int,
    start: np.ndarray,
    stop: np.ndarray,
    used: np.ndarray,
    covariance: np.ndarray,
    coefficients: np.ndarray,
    intercept: np.ndarray,
    effects: np.ndarray | None = None,
    *,
    n_states: int | None,
    own_offset: bool,
) -> np.ndarray:
    """The states (segment,) of one recording, once its models are seen to fit its `values`.

    `values` is (trial, time, variable), and the others are the result's variables.
    """
    model = FittedVar(lags, start, stop, coefficients, intercept, used, effects)
    check_fits(values, covariance, model, own_offset=own_offset)
    return find_states(values, lags, start, stop, used, n_states=n_states)


def _segment_labels(result: xr.Dataset, states: Any) -> xr.DataArray:
    """What each segment is called, along `segment` and any of the batch dimensions."""
    if states is not None:
        return state_of_each_segment(result, states)
    [(starts, _)] = fields(result, "segment_start")
    return xr.DataArray(np.arange(starts.sizes["segment"]), dims="segment")


def _in_tiles(recordings: Recordings) -> tuple[xr.DataArray, tuple[int, ...]]:
    """Lazy values in overlapping tiles of bounded size, and the tiles' own lengths."""
    chunks = tuple(np.diff(classification.tile_edges(recordings.n_samples)).tolist())
    values = recordings.values()
    room = max(chunk_bytes() // (8 * max(chunks) * values.shape[-1]), 1)
    if np.prod(values.chunksize[:-2]) > room:
        values = values.rechunk((*[1] * (values.ndim - 3), room, *values.chunks[-2:]))
    overlap = classification.OVERLAP
    return overlapping(recordings, values, chunks, overlap, overlap), chunks
