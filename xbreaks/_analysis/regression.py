"""The data and the result that the tests and the states fit each segment from."""

from __future__ import annotations

from functools import partial

import xarray as xr

from xbreaks._analysis.matching import check_has_exog, match_drivers, matched
from xbreaks._analysis.reading import (
    Inputs,
    fields,
    has_offsets,
    per_recording,
    whole_recordings,
)
from xbreaks._core.inference.rows import centred
from xbreaks._inputs.drivers import with_drivers
from xbreaks._inputs.recordings import Data

# The trimmed range, since the samples next to an estimated break may belong to its other side.
_ROWS = ("fit_start", "fit_stop", "channel_used")


def regression_inputs(
    result: xr.Dataset, data: Data, exog: Data | None, *names: str
) -> tuple[xr.Dataset, Inputs]:
    """The matched result, and what the rows of each segment's regression are made from."""
    result, recordings = matched(result, data, *_ROWS, *names)
    check_has_exog(result, exog)
    recordings = with_drivers(recordings, exog)
    result = match_drivers(result, recordings)
    values, dims = whole_recordings(recordings, pooled=True)
    if recordings.pool is not None and has_offsets(result):
        centre = partial(centred, n_channels=recordings.n_channels)
        values = per_recording(centre, [(values, dims)], {d: values.sizes[d] for d in dims}, float)
    return result, [(values, dims), *fields(result, "lags", *_ROWS)]
