"""The data and the result that the tests and the states fit each segment from."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import xarray as xr

from xbreaks._analysis.matching import check_has_exog, match_drivers, matched
from xbreaks._analysis.parts import in_parts, is_long
from xbreaks._analysis.reading import (
    Inputs,
    fields,
    has_offsets,
    per_recording,
    whole_recordings,
)
from xbreaks._core.inference.rows import centred
from xbreaks._core.limits import memory_for_regression
from xbreaks._inputs.drivers import with_drivers
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._memory import require_memory

# The trimmed range, since the samples next to an estimated break may belong to its other side.
_ROWS = ("fit_start", "fit_stop", "channel_used")


class Regression(NamedTuple):
    """The matched result, and what the rows of each segment's regression are made from."""

    result: xr.Dataset
    recordings: Recordings
    most_lags: int

    @classmethod
    def of(cls, result: xr.Dataset, data: Data, exog: Data | None, *names: str) -> Regression:
        most_lags = max(result.sizes.get("lag", 1), 1)
        result, recordings = matched(result, data, *_ROWS, *names)
        check_has_exog(result, exog)
        recordings = with_drivers(recordings, exog)
        return cls(match_drivers(result, recordings), recordings, most_lags)

    def require_room(self, what: str, n_matrices: int) -> None:
        """Refuse `what`, if so many matrices of a segment's cross-products cannot be held."""
        n_variables, lags = self.recordings.shape[-1], self.most_lags
        needed = memory_for_regression(n_variables, lags, n_matrices)
        what += f" of {self.recordings.n_channels:,} channels with lags={lags}"
        require_memory(needed, what, "Fit fewer channels or lags.")

    def feeding(self, function: Callable) -> tuple[Callable, Inputs]:
        """`function` of the values, the lags and `_ROWS`, made ready for `per_recording`."""
        result, recordings, _ = self
        is_centred = recordings.pool is not None and has_offsets(result)
        if is_long(recordings) and not is_centred:
            function, inputs = in_parts(function, recordings)
            return function, [*inputs, *fields(result, "lags", *_ROWS)]
        values, dims = whole_recordings(recordings, pooled=True)
        if is_centred:
            centre = partial(centred, n_channels=recordings.n_channels)
            sizes = {dim: values.sizes[dim] for dim in dims}
            values = per_recording(centre, [(values, dims)], sizes, float)
        return function, [(values, dims), *fields(result, "lags", *_ROWS)]
