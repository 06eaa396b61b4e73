"""Which segments share one model."""

from __future__ import annotations

from functools import partial

import numpy as np
import xarray as xr

from xbreaks._analysis.outputs import coords_along
from xbreaks._analysis.reading import (
    batch_dims,
    check_count,
    per_recording,
)
from xbreaks._analysis.regression import Regression
from xbreaks._core.inference.states import states as find_states
from xbreaks._inputs.recordings import Data

_MATRICES = 28  # besides one for each segment: its pieces twice, and its halves


def states(result: xr.Dataset, data: Data, n_states: int | None, exog: Data | None) -> xr.DataArray:
    """See ``SegmentMethods.states``."""
    if n_states is not None:
        check_count("n_states", n_states)
    regression = Regression.of(result, data, exog)
    result = regression.result
    count = result.sizes["segment"]
    if n_states is not None and not batch_dims(result) and 0 < count < n_states:
        raise ValueError(f"n_states={n_states} is more than the {count} segment(s). Ask for fewer.")
    regression.require_room("Finding the states", count + _MATRICES)
    find, inputs = regression.feeding(partial(find_states, n_states=n_states))
    numbers = per_recording(find, inputs, {"segment": max(count, 1)}, np.int64)
    numbers = numbers.transpose(*batch_dims(result), ...).isel(segment=slice(count))
    numbers = numbers.assign_coords(coords_along(result, *numbers.dims))
    return numbers.rename("state").assign_attrs(long_name="state")
