"""Which segments share one model."""

from functools import partial

import numpy as np
import xarray as xr

from xbreaks._analysis.outputs import coords_along
from xbreaks._analysis.reading import (
    batch_dims,
    check_count,
    fields,
    has_offsets,
    n_segments,
    per_recording,
)
from xbreaks._analysis.regression import Regression
from xbreaks._core.inference.autoregression import Model
from xbreaks._core.inference.misfit import check_fits
from xbreaks._core.inference.states import states as find_states
from xbreaks._inputs.recordings import Data

_MODEL = ("noise_covariance", "coefficients", "intercept")
_MATRICES = 28  # besides one for each segment: its pieces twice, and its halves


def states(result: xr.Dataset, data: Data, n_states: int | None, exog: Data | None) -> xr.DataArray:
    """See ``SegmentMethods.states``."""
    if n_states is not None:
        check_count("n_states", n_states)
    regression = Regression.of(result, data, exog, *_MODEL)
    result = regression.result
    count = result.sizes["segment"]
    own = 0 if batch_dims(result) else n_segments(result["segment_start"].values)
    if n_states is not None and 0 < own < n_states:
        raise ValueError(f"n_states={n_states} is more than the {own} segment(s). Ask for fewer.")
    regression.require_room("Finding the states", count + _MATRICES)
    # In a selection of channels, the models lack some of their terms, and say nothing of the data.
    if result.attrs.get("xbreaks_channels", result.sizes["target"]) > result.sizes["target"]:
        find, inputs = regression.feeding(partial(find_states, n_states=n_states))
    else:
        work = partial(_of_own_data, n_states=n_states, own_offset=has_offsets(result))
        find, inputs = regression.feeding(work)
        inputs += fields(result, *_MODEL)
        if exog is not None:
            inputs += fields(result, "exog_coefficients")
    numbers = per_recording(find, inputs, {"segment": max(count, 1)}, np.int64)
    numbers = numbers.transpose(*batch_dims(result), ...).isel(segment=slice(count))
    numbers = numbers.assign_coords(coords_along(result, *numbers.dims))
    return numbers.rename("state").assign_attrs(long_name="state")


def _of_own_data(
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
    model = Model(lags, start, stop, coefficients, intercept, used, effects)
    check_fits(values, covariance, model, own_offset=own_offset)
    return find_states(values, lags, start, stop, used, n_states=n_states)
