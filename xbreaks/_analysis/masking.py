"""A result whose padding xarray knows to be missing."""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xbreaks._core.outcomes import Status
from xbreaks._execution.graphs import with_leaf_layers
from xbreaks._inputs.dates import DECODE_AS
from xbreaks._inputs.stored import as_made
from xbreaks._result import FIELDS, TIME_FIELDS, check_format

# The variable that tells, for each padded dimension, which places are real.
_POSITIONS = {
    "breakpoint": "break_index",
    "segment": "segment_start",
    "candidate": "candidate_index",
}
_NEVER_MISSING = ("status", "channel_used")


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
