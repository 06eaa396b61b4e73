"""Bootstrap draws of a result's models, as a batch of results."""

from functools import partial
from numbers import Integral

import numpy as np
import xarray as xr

from xbreaks._analysis.apply import (
    Output,
    any_lazy,
    chunk_bytes,
    fields,
    labelled,
    recording_numbers,
    with_one_blas_thread,
)
from xbreaks._analysis.pairing import RefitInputs, match_channels, match_drivers, match_recordings
from xbreaks._analysis.reading import DRAW, SEED, check_free, is_bootstrap, labels_along, select
from xbreaks._core.inference import bootstrap as numerics
from xbreaks._execution.graphs import with_leaf_layers
from xbreaks._inputs.options import checked_integer
from xbreaks._inputs.recordings import Data
from xbreaks._inputs.stored import as_made, batch_dims
from xbreaks._result import FIELDS, field_variable

_DRAWS_PER_TASK = 50  # each task reads the recording for itself
# The rest of a variable's encoding, such as its chunks, does not fit one more dimension.
_KEPT_ENCODING = {"fill_value", "units", "calendar", "dtype"}
# Estimates whose copies in every draw would pass for a band of no width.
_NOT_DRAWN = {"low_rank_coefficients", "break_magnitude"}


def bootstrap(
    result: xr.Dataset, data: Data, n_draws: int, seed: int, exog: Data | None
) -> xr.Dataset:
    """See ``SegmentMethods.bootstrap``."""
    checked_integer("n_draws", n_draws, 1)
    if not isinstance(seed, Integral) or isinstance(seed, bool) or seed < 0:
        raise ValueError(f"seed must be a whole number, 0 or more, not {seed!r}.")
    select(result, "coefficients")
    if is_bootstrap(result):
        raise ValueError("These are bootstrap draws already. Call bootstrap on their result.")
    check_free(result, DRAW)
    if not batch_dims(result):
        result = result.compute()
    refit = RefitInputs.of(result, data, exog, "coefficients", "intercept", "spectral_radius")
    refit.require_room("The bootstrap", 8 + numerics.MAX_BINS // refit.max_lags)
    models = _drawn_models(refit, n_draws, int(seed))

    # The rest of the result, with its recordings, channels and drivers in the models' order.
    rest = match_recordings(as_made(result, result.data_vars), data)
    rest = match_channels(rest, labels_along(refit.result, "target"))
    rest = match_drivers(rest, refit.recordings)
    rest = rest.drop_vars(_NOT_DRAWN.intersection(rest.data_vars))
    draws = rest.expand_dims({DRAW: np.arange(n_draws)})
    if models["coefficients"].chunks is not None:
        draws = draws.chunk({DRAW: models["coefficients"].chunksizes[DRAW]})
    for variable in draws.variables.values():
        kept = variable.encoding.keys() & _KEPT_ENCODING
        variable.encoding = {key: variable.encoding[key] for key in kept}
    for name, drawn in models.items():
        batch = (DRAW, *batch_dims(rest))
        draws[name] = field_variable(str(name), drawn.transpose(*batch, ...).data, batch, "")
    draws[DRAW].attrs["long_name"] = "bootstrap draw"
    return with_leaf_layers(draws.assign_attrs({SEED: int(seed)}))


def _drawn_models(refit: RefitInputs, n_draws: int, seed: int) -> xr.Dataset:
    """The variables that differ between draws. If the inputs are lazy, so are groups of draws."""
    result = refit.result
    names = [
        name for name in numerics.Draws._fields if name != "exog_coefficients" or name in result
    ]
    outputs = {name: Output((DRAW, *FIELDS[name].dims), FIELDS[name].long_name) for name in names}
    function, inputs = refit.bind(numerics.bootstrap)
    inputs += [*fields(result, "spectral_radius", "intercept"), (recording_numbers(result), ())]

    step = n_draws
    if any_lazy(inputs):
        each = result["coefficients"].nbytes // max(result["status"].size, 1)
        step = int(np.clip(chunk_bytes() // max(each, 1), 1, _DRAWS_PER_TASK))
    groups = []
    for first in range(0, n_draws, step):
        numbers = range(first, min(first + step, n_draws))
        draw = partial(function, numbers=numbers, seed=seed, max_lags=refit.max_lags)
        work = partial(with_one_blas_thread, draw)
        groups.append(labelled(work, inputs, outputs, result, {DRAW: len(numbers)}))
    bare = [group.drop_vars(list(group.coords)) for group in groups]
    return xr.concat(bare, DRAW) if len(bare) > 1 else bare[0]
