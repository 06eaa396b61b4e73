"""Reading a result: its variables, labels and segments, with the padding dropped or masked."""

import math
from collections.abc import Collection, Hashable, Mapping, Sequence
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xbreaks._core.outcomes import Status
from xbreaks._execution.graphs import with_leaf_layers
from xbreaks._inputs.dates import DECODE_AS
from xbreaks._inputs.options import option
from xbreaks._inputs.stored import as_made, batch_dims
from xbreaks._result import FIELDS, TIME_FIELDS, check_format

EDGES = ("segment_start", "segment_stop", "segment_start_time", "segment_end_time")
MODEL = ("coefficients", "intercept", "noise_covariance", "channel_used")
DYNAMICS = ("coefficients", "noise_covariance", "channel_used")  # what spectra and responses need
NUMBERING = ("n_breaks", "break_index")  # tell a segment's number in a selection
DRAW = "draw"  # the dimension of a bootstrap
SEED = "xbreaks_seed"  # the attribute that marks a result as one
# The variable that tells, for each padded dimension, which places are real.
_POSITIONS = {
    "breakpoint": "break_index",
    "segment": "segment_start",
    "candidate": "candidate_index",
}
_NEVER_MISSING = ("status", "channel_used")


def select(result: xr.Dataset, *names: str, optional: Sequence[str] = ()) -> xr.Dataset:
    """The variables that a method needs, so that no others are read or computed."""
    check_format(result)
    if "penalty_lower" in result.data_vars:
        raise ValueError(
            "This is a path of penalties, which has no models. Draw it with plot_path, or fit "
            "one step, as in data.breaks.fit(path.isel(step=2))."
        )
    _check_model(result, names)
    names = ("status", "lags", *names)
    require_variables(result, *names)
    names += tuple(name for name in optional if name in result)
    for name in FIELDS.keys() & names:
        lost = [dim for dim in FIELDS[name].dims if dim not in result[name].dims]
        if lost:
            raise ValueError(
                f"This result has lost its dimension {lost[0]!r}. "
                "Select only along the dimensions that count recordings."
            )
    part = as_made(result, names)
    if "source" in part.dims and not part["source"].to_index().equals(part["target"].to_index()):
        raise ValueError("Select the same channels along 'target' and 'source', in one order.")
    return part


def is_regression(result: xr.Dataset) -> bool:
    """Whether the result is of a stated model, and not of a VAR."""
    check_format(result)
    return option(result, "model") is not None


def _check_model(result: xr.Dataset, names: Collection[str]) -> None:
    """Refuse a method that needs the variables `names`, if only the other model has them."""
    if is_regression(result) and "coefficients" in names:
        raise ValueError(
            "This method needs the links between channels that an autoregression has, and this "
            "result is of a Regression. Use test_terms for its coefficients, test_changes for "
            "their changes, and components for its curves. For links, detect without model=."
        )
    if not is_regression(result) and "term_coefficients" in names:
        raise ValueError(
            "This method needs the terms of a Regression, and this result is of an autoregression. "
            "Use test_links or residuals, or fit the terms at the same breaks, as in "
            "data.breaks.fit(result['break_index'], model=xbreaks.Regression(trend=True))."
        )


def require_variables(result: xr.Dataset, *names: str) -> None:
    """Raise unless the result has these variables."""
    lacking = [name for name in names if name not in result]
    if lacking:
        raise ValueError(
            f"This result has no {lacking[0]!r}. Use the whole result of detect() or fit(); "
            "candidates() and screen() stop short of it."
        )


def has_offsets(result: xr.Dataset) -> bool:
    """Whether the model is of pooled trials that each keep an offset of their own."""
    return option(result, "pool") is not None and option(result, "tuning")["standardize"]


def is_bootstrap(result: xr.Dataset) -> bool:
    """Whether the result is a batch of bootstrap draws, which all come from the same data."""
    return SEED in result.attrs and DRAW in result.dims


def labels_along(result: xr.Dataset | xr.DataArray, dim: Hashable) -> pd.Index:
    """The labels of a dimension, or its positions where it has none."""
    labels = result[dim].to_index()
    # Text has one type in a fresh result and another in a reopened one.
    return pd.Index(labels.tolist(), name=dim) if labels.inferred_type == "string" else labels


def coords_along(labelled: xr.Dataset | xr.DataArray, *dims: Hashable) -> Mapping[Any, Any]:
    """The coordinates that have no dimension but these."""
    coords = labelled.coords.to_dataset()
    return coords.drop_dims([dim for dim in coords.dims if dim not in dims]).coords


def check_free(result: xr.Dataset | xr.DataArray, *names: str) -> None:
    """Raise if the recordings have a dimension or coordinate of a name that the output needs."""
    for name in names:
        if name in result.dims or name in result.coords:
            raise ValueError(
                f"The result has a dimension or coordinate {name!r}, and this method needs that "
                f"name for itself. Rename it first, in the data too: .rename({name}='{name}_')."
            )


def only_recording(result: xr.Dataset, but: Collection[Hashable] = ()) -> xr.Dataset:
    """A single recording's result, in memory and padded, with no batch dimension `but` these."""
    dims = [dim for dim in batch_dims(result) if dim not in but]
    count = math.prod(result.sizes[dim] for dim in dims)
    if count != 1:
        example = ", ".join(f"{dim}=0" for dim in dims)
        raise ValueError(
            f"This result holds {count} recordings. Select one first, as in result.isel({example})."
        )
    return result.squeeze(dims).compute()


def one_recording(result: xr.Dataset) -> xr.Dataset:
    """The result of a single recording, in memory and without padding."""
    result = only_recording(result)
    lags = int(result["lags"])
    if lags < 0:
        status = Status(int(result["status"])).name.lower()
        raise ValueError(f"This recording has no result: its status is {status!r}.")
    kept: dict[str, Any] = {"lag": slice(lags)}
    for dim, name in _POSITIONS.items():
        if name in result.data_vars:
            steps = set(result[name].dims) - {dim}  # of a path
            kept[dim] = (result[name] >= 0).any(steps).values
    order = ("segment", "lag", "target", "source")
    return result.isel(kept, missing_dims="ignore").transpose(..., *order, missing_dims="ignore")


def up_to_last_segment(recording: xr.Dataset) -> xr.Dataset:
    """Without the padding at its end. With shared breaks, an earlier segment may be padding too."""
    return recording.isel(segment=slice(n_segments(recording["segment_start"].values)))


def n_segments(starts: np.ndarray) -> int:
    """The number of segments up to the last that is no padding, from starts (..., segment)."""
    return int(np.nonzero(starts >= 0)[-1].max(initial=-1)) + 1


def segment_number(recording: xr.Dataset, segment: Any) -> int:
    """`segment` as a position, where negative numbers count from the end."""
    count = recording.sizes["segment"]
    if not isinstance(segment, Integral):
        raise TypeError(f"A segment is named by its number, from 0, not by {segment!r}.")
    if not -count <= int(segment) < count:
        raise ValueError(f"There is no segment {segment}: they run from 0 to {count - 1}.")
    return int(segment) % count


def segment_numbers(start: np.ndarray, n_breaks: Any, breaks: np.ndarray) -> np.ndarray | None:
    """Each segment's number in the whole result, which is the number of breaks before it.

    A selection along `segment` leaves no trace but keeps the breaks. If some of those are gone
    too, the numbers are not known.
    """
    breaks = np.unique(breaks[breaks >= 0])
    if len(breaks) < n_breaks:
        return None
    return np.searchsorted(breaks, start, side="right")


def masked(result: xr.Dataset, as_text: bool) -> xr.Dataset:
    """See ``ResultMethods.masked``."""
    check_format(result)
    result = as_made(result, result.data_vars)
    if as_text:
        dates = [name for name in TIME_FIELDS if name in result and _needs_cftime(result[name])]
        result = result.assign({name: _in_iso_format(result[name].variable) for name in dates})
    real = {dim: result[name].variable >= 0 for dim, name in _POSITIONS.items() if name in result}
    if "lag" in result.dims and "lags" in result:
        real["lag"] = result["lag"].variable.to_base_variable() <= result["lags"].variable
    names = [name for name in result.data_vars if name not in _NEVER_MISSING]
    return with_leaf_layers(result.assign({name: _masked(name, result, real) for name in names}))


def _needs_cftime(times: xr.DataArray) -> bool:
    """Whether xarray would read these times back as cftime dates."""
    return times.dtype == object or DECODE_AS in times.attrs


def _in_iso_format(dates: xr.Variable) -> xr.Variable:
    """xarray can save text with gaps, but no cftime dates with gaps."""
    as_text = np.frompyfunc(lambda date: date.isoformat() if hasattr(date, "year") else date, 1, 1)
    values = dates.data if dates.dtype == object else dates.data.astype("M8[us]").astype(object)
    attrs = {name: value for name, value in dates.attrs.items() if name != DECODE_AS}
    return xr.Variable(dates.dims, as_text(values), attrs)


def _masked(name: Hashable, result: xr.Dataset, real: dict[str, xr.Variable]) -> xr.Variable:
    """One variable with NaN or NaT for padding. `real` marks the other places of each dimension."""
    variable = result[name].variable
    masks = [mask for dim, mask in real.items() if dim in variable.dims]
    if name in TIME_FIELDS and TIME_FIELDS[name][0] in result:
        masks.append(result[TIME_FIELDS[name][0]].variable >= 0)
    is_own = name in FIELDS or name in TIME_FIELDS
    if is_own and "status" in result:
        masks.append(result["status"].variable <= int(Status.NOT_CONVERGED))
    if variable.dtype.kind == "i" and (is_own or "flag_values" in variable.attrs):
        masks.append(variable != -1)
    if not masks:
        return variable
    # Small integers would otherwise become single precision, and text the word "nan".
    kind = variable.dtype.kind
    kept = variable.astype(float if kind in "biu" else variable.dtype if kind in "fcmM" else object)
    for mask in masks:
        kept = kept.where(mask)
    kept = kept.transpose(..., *variable.dims)
    # The encoding of integers would turn NaN back into a number.
    encoding = variable.encoding if kind in "mM" else {}
    return xr.Variable(kept.dims, kept.data, variable.attrs, encoding)
