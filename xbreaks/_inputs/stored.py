"""Bringing a result that was stored or masked back to the form in which it was made."""

import operator
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial, reduce
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._core.outcomes import Status
from xbreaks._environment import warn
from xbreaks._inputs.dates import DECODE_AS, in_own_form
from xbreaks._inputs.labels import INPUT_NAME, without_slashes
from xbreaks._result import FIELDS, TIME_FIELDS

# What is never all padding in a finished recording, unless it has no break.
_ALWAYS_FILLED = {
    *("n_breaks", "lags", "channel_used", "break_index", "break_lower", "break_upper"),
    *("segment_start", "segment_stop", "fit_start", "fit_stop"),
    *("coefficients", "intercept", "term_coefficients", "exog_coefficients", "noise_covariance"),
}
# Positions that tell which places of a selection are real.
_WITNESSES = {
    "breakpoint": ("break_index", "break_lower"),
    "segment": ("segment_start", "segment_stop"),
}
_RESUME = "call detect_to_store again with the same input and options"


def as_made(result: xr.Dataset, names: Iterable[Hashable]) -> xr.Dataset:
    """The variables `names`, with their integers, dates and labels back.

    Warns if they come from a store that is unfinished or damaged. Lazy ones warn when computed.
    """
    part = result[[name for name in names if name in result.data_vars]]
    if "status" in result:
        status = result["status"].variable
        warnings = _StoreWarnings()
        if status.chunks is None:
            warnings.check_finished(status.values)
        stored = [name for name in _ALWAYS_FILLED if name in part and _is_as_read(result, name)]
        if stored:
            part = part.assign({name: warnings.checked(result, name) for name in stored})
        part = _with_batch_labels(part, status.dims)
    dated = [name for name in TIME_FIELDS if name in part and DECODE_AS in part[name].attrs]
    dates = {name: with_own_dates(result[name].variable) for name in dated}
    return _with_padding(part.assign(dates) if dates else part)


def batch_dims(result: xr.Dataset) -> tuple[Hashable, ...]:
    """The dimensions that count recordings."""
    return result["status"].dims if "status" in result else ()


def with_own_dates(times: xr.Variable) -> xr.Variable:
    """A result's times as the input had them. xarray decodes by the years, and each chunk anew."""
    form = times.attrs.get(DECODE_AS)
    if form is None or times.dtype.kind not in "MO":
        return times
    own = xr.apply_ufunc(
        partial(in_own_form, form=form),
        times,
        dask="parallelized",
        output_dtypes=[form if form.startswith("datetime64") else object],
    )
    return xr.Variable(own.dims, own.data, times.attrs, times.encoding, fastpath=True)


def lazily_checked(
    check: Callable[..., np.ndarray], *inputs: tuple[xr.Variable, Sequence[Hashable]]
) -> xr.Variable:
    """The first of `inputs`, passed through `check`: now, or when it is computed if any is lazy.

    `check` takes the values of all, each with its listed dimensions whole and last. It raises or
    warns, and returns the first.
    """
    variables, dims = zip(*inputs, strict=True)
    return xr.apply_ufunc(
        check,
        *variables,
        input_core_dims=dims,
        output_core_dims=dims[:1],
        dask="parallelized",
        output_dtypes=[variables[0].dtype],
        dask_gufunc_kwargs={"allow_rechunk": True},
        keep_attrs="override",
    )


def _with_padding(result: xr.Dataset) -> xr.Dataset:
    """The result with its integers back, where ``masked`` or ``where`` has made them floats."""
    padded = {
        name: result[name].variable.fillna(field.padding).astype(field.dtype)
        for name, field in FIELDS.items()
        if name in result and result[name].dtype.kind == "f" and field.dtype is not np.float64
    }
    return result.assign(padded) if padded else result


def _is_as_read(result: xr.Dataset, name: str) -> bool:
    """Whether a variable has its dimensions and values from a file. Arithmetic drops encoding."""
    variable = result[name].variable
    is_whole = set(variable.dims) == {*result["status"].dims, *FIELDS[name].dims}
    return is_whole and variable.size > 0 and bool(variable.encoding.keys() & {"chunks", "source"})


class _StoreWarnings:
    """Warns of what a store lacks, once for all the variables and chunks of one call.

    zarr reads a missing chunk as padding, which would pass for "no breaks" or "no links".
    """

    def __init__(self) -> None:
        self._said: set[str] = set()

    def checked(self, result: xr.Dataset, name: str) -> xr.Variable:
        """A stored variable, which is checked as it is read."""
        variable, status, dims = result[name].variable, result["status"].variable, FIELDS[name].dims
        is_due = (status <= int(Status.NOT_CONVERGED)) & ("chunks" in variable.encoding)  # zarr's
        for dim in dims:
            is_due = is_due & _has_real_place(result, variable, dim)
        check = partial(self._check_values, name=name)
        checked = lazily_checked(check, (variable, dims), (status, ()), (is_due, ()))
        return checked.transpose(*variable.dims)

    def check_finished(self, status: np.ndarray) -> None:
        if np.any(status == Status.PENDING):
            self._say(
                "This result is unfinished, so the recordings whose status is 'pending' are "
                f"missing here. To finish it, {_RESUME}."
            )

    def _check_values(
        self, values: np.ndarray, status: np.ndarray, is_due: np.ndarray, *, name: str
    ) -> np.ndarray:
        self.check_finished(status)
        field = FIELDS[name]
        is_padding = np.isnan(values) if values.dtype.kind == "f" else values == field.padding
        if np.any(is_due & np.all(is_padding, axis=tuple(range(-len(field.dims), 0)))):
            self._say(
                f"This result is damaged: {name!r} is missing for a finished recording, as when "
                f"its store has lost a file. Copy the store again, or {_RESUME}."
            )
        return values

    def _say(self, message: str) -> None:
        if message not in self._said:
            self._said.add(message)
            warn(message)


def _has_real_place(result: xr.Dataset, variable: xr.Variable, dim: str) -> Any:
    """Whether each finished recording is known to have more than padding along `dim`."""
    if variable.encoding.get("preferred_chunks", {}).get(dim) == variable.sizes[dim]:  # unselected
        return dim != "breakpoint" or ("n_breaks" in result and result["n_breaks"].variable > 0)
    witnesses = [result[name].variable for name in _WITNESSES.get(dim, ()) if name in result]
    return reduce(operator.or_, [(one >= 0).any(dim) for one in witnesses], False)


def _with_batch_labels(result: xr.Dataset, batch: Iterable[Hashable]) -> xr.Dataset:
    """With the labels of each batch dimension whose name a store cannot hold."""
    renamed = {coord.attrs.get(INPUT_NAME): name for name, coord in result.coords.items()}
    for dim in set(batch) - set(result.coords):
        name = renamed.get(dim, without_slashes(dim))  # 0.3.0 did not record the input's name
        if name in result.coords and result[name].dims == (dim,):
            labels = result[name].variable.compute()
            labels.attrs.pop(INPUT_NAME, None)
            result = result.drop_vars([name]).assign_coords({dim: labels})
    return result
