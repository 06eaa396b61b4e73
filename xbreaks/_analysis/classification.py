"""The segment or state whose model fits each sample of any recording."""

from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.chunks import overlapping, per_chunk
from xbreaks._analysis.labels import state_of_each_segment
from xbreaks._analysis.matching import check_has_exog
from xbreaks._analysis.new_recordings import matched_anew
from xbreaks._analysis.prediction import model_of
from xbreaks._analysis.reading import (
    MODEL,
    VARIABLE,
    chunk_bytes,
    fields,
    has_offsets,
    per_recording,
    whole_recordings,
)
from xbreaks._core.inference import classification
from xbreaks._execution.blas import single_threaded_blas
from xbreaks._inputs.drivers import with_drivers
from xbreaks._inputs.recordings import Data, Recordings
from xbreaks._warnings import warn

_MEMORY = "residual_autocorrelation"  # which results of 0.1.0 lack


def classify(
    result: xr.Dataset, data: Data, states: Any, penalty: float, exog: Data | None
) -> xr.DataArray:
    """Labels (batch..., time). See ``PredictionMethods.classify``."""
    if not isinstance(penalty, Real) or not 0 <= float(penalty) < np.inf:
        raise ValueError(f"penalty must be a finite number, 0 or more, not {penalty!r}.")
    result, recordings = matched_anew(result, data, *MODEL, optional=[_MEMORY])
    check_has_exog(result, exog)
    recordings = with_drivers(recordings, exog)
    if _MEMORY not in result.data_vars:
        result = result.drop_vars(_MEMORY, errors="ignore")
        result[_MEMORY] = xr.zeros_like(result["segment_start"], float)
    inputs = [
        (_names(result, states), ["segment"]),
        *fields(result, "noise_covariance", _MEMORY),
        *model_of(result, recordings),
    ]
    options = {"penalty": float(penalty), "own_offset": has_offsets(result), "notify": warn}
    dim, rows = recordings.dim, [*recordings.batch, *recordings.trials]
    if recordings.is_lazy:
        values, chunks = _in_tiles(recordings)
        work = partial(_of_tile, **options)
        labels = per_chunk(work, [(values, (dim, VARIABLE)), *inputs], rows, dim, chunks, {}, int)
    else:
        work = partial(classification.classify, **options)
        sizes: dict[Any, int] = {dim: recordings.n_samples}
        labels = per_recording(work, [whole_recordings(recordings), *inputs], sizes, int)
    coords = recordings.data.coords.to_dataset()
    coords = coords.drop_dims([one for one in coords.dims if one not in labels.dims])
    name = "segment" if states is None else "state"
    labels = labels.transpose(*rows, dim).assign_coords(coords.coords)
    return labels.rename(name).assign_attrs(long_name=name)


def _names(result: xr.Dataset, states: Any) -> xr.DataArray:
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
    values = overlapping(values, chunks, classification.OVERLAP, classification.OVERLAP)
    dims = (*recordings.batch, *recordings.trials, recordings.dim, VARIABLE)
    return xr.DataArray(xr.Variable(dims, values)), chunks


def _of_tile(*arguments: Any, **options: Any) -> np.ndarray:
    # The threads of BLAS would otherwise fight those of dask.
    with single_threaded_blas():
        return classification.classify_tile(*arguments, **options)
