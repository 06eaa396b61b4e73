"""The result format: the one place that knows each variable's dimensions, type and padding.

A *record* is one recording's result, as a dict of plain arrays with no padding. Whatever a record
lacks is padding, so a skipped recording has its `status`, and -1 even for `n_breaks`.
"""

import math
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from enum import IntEnum
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._core.outcomes import Kind, Record, Status
from xbreaks._core.settings import Settings

FORMAT = 2  # the latest
TIME = "<time>"  # stands for the input's own time dimension


@dataclass(frozen=True)
class Field:
    """A variable of the result. `dims` come after the batch dimensions."""

    dims: tuple[str, ...]
    dtype: type
    padding: float
    long_name: str
    name: str | None = None  # of the variable, where that is not the field's own


def _integer(dims: str, long_name: str) -> Field:
    return Field(tuple(dims.split()), np.int64, -1, long_name)


def _real(dims: str, long_name: str) -> Field:
    return Field(tuple(dims.split()), np.float64, np.nan, long_name)


_BREAK_INDEX = "position of the first sample after the break"

FIELDS = {
    "n_breaks": _integer("", "number of breaks"),
    "lags": _integer("", "order of the autoregression"),
    "status": Field((), np.int8, int(Status.PENDING), "how the recording fared"),
    "break_index": _integer("breakpoint", _BREAK_INDEX),
    "break_score": _real("breakpoint", "gain in fit over the penalty for a break"),
    "break_lower": _integer("breakpoint", "first position in the 95% interval of the break"),
    "break_upper": _integer("breakpoint", "last position in the 95% interval of the break"),
    "break_kind": Field(("breakpoint",), np.int8, -1, "what changed most at the break"),
    "break_magnitude": _real("breakpoint target", "change of level at the break"),
    "break_contribution": _real("breakpoint target", "share of the channel in the gain"),
    "break_share": _real("breakpoint", "share of the recording in the gain of a shared break"),
    "segment_start": _integer("segment", "position of the first sample of the segment"),
    "segment_stop": _integer("segment", "position after the last sample of the segment"),
    "fit_start": _integer("segment", "position of the first sample left after trimming"),
    "fit_stop": _integer("segment", "position after the last sample left after trimming"),
    "coefficients": _real("segment lag target source", "effect of source on target"),
    "low_rank_coefficients": _real("segment lag target source", "low-rank part of the effect"),
    "intercept": _real("segment target", "intercept"),
    "term_coefficients": _real("segment target term", "coefficient of the term"),
    "slope": _real("segment target", "slope of the trend"),
    "trend_origin": _real("segment", "time at which the trend line is at the level"),
    "exog_coefficients": _real("segment target regressor", "effect of the driver on target"),
    "noise_covariance": _real("segment target source", "covariance of the noise"),
    "outlier_share": _real("segment target", "share of the samples left out as outliers"),
    "spectral_radius": _real("segment", "spectral radius of the companion matrix"),
    "residual_autocorrelation": _real("segment", "memory that the model leaves in its residuals"),
    "channel_used": Field(("target",), np.bool_, False, "whether the channel is in the model"),
    "lambda1": _real("", "penalty on changes of the coefficients in stage one"),
    "lambda2": _real("", "penalty on the coefficients in stage one"),
    "eta": _real("", "penalty on the coefficients in stage two"),
    "omega": _real("", "penalty for a break"),
    "rho": _real("", "penalty on the coefficients in stage three"),
    "radius": _integer("", "samples trimmed on each side of a break"),
    "candidate_index": _integer("candidate", "position of the candidate break"),
    "cv_lambda1": _real("cv_step", "lambda1"),
    "cv_error": _real("cv_step", "cross-validated prediction error"),
    "ic_n_breaks": _integer("ic_step", "number of breaks"),
    "ic": _real("ic_step", "information criterion"),
    "bic_rho": _real("bic_step", "rho"),
    "bic": _real("bic_step", "Bayesian information criterion"),
    "path": _real(f"{TIME} lag target source", "effect of source on target in stage one"),
    "statistic": _real("", "sup-F statistic"),
    "p_value": _real("", "p value of no break"),
    "best_index": Field((), np.int64, -1, _BREAK_INDEX, "break_index"),
    "step_n_breaks": Field(("step",), np.int64, -1, "number of breaks", "n_breaks"),
    "penalty_lower": _real("step", "penalty below which there are more breaks"),
    "penalty_upper": _real("step", "penalty above which there are fewer breaks"),
    "step_break_index": Field(("step", "breakpoint"), np.int64, -1, _BREAK_INDEX, "break_index"),
}

_FLAGS: dict[str, type[IntEnum]] = {"status": Status, "break_kind": Kind}
_FIRST_FLAG_OF_FORMAT_2 = {"status": Status.COLLINEAR_TERMS, "break_kind": Kind.TREND}

# Variables that hold the input's time labels: (positions, offset from them, long name).
TIME_FIELDS = {
    "break_time": ("break_index", 0, "time of the first sample after the break"),
    "break_lower_time": ("break_lower", 0, "first time in the 95% interval of the break"),
    "break_upper_time": ("break_upper", 0, "last time in the 95% interval of the break"),
    "segment_start_time": ("segment_start", 0, "time of the first sample of the segment"),
    "segment_end_time": ("segment_stop", -1, "time of the last sample of the segment"),
}

# Inputs that use these names were accepted by 0.1.0, and must stay so. A variable that only an
# option asks for reserves its name in those calls alone. Any other gives way to the input's.
_STEPS = ("step_n_breaks", "penalty_lower", "penalty_upper", "step_break_index")
_OF_REGRESSION = ("term_coefficients", "slope", "trend_origin", "outlier_share")
_OF_STABILITY = ("statistic", "p_value", "best_index")
_ON_REQUEST = {
    *("low_rank_coefficients", "exog_coefficients", "break_share"),
    *(*_STEPS, *_OF_REGRESSION, *_OF_STABILITY),
}
_GIVING_WAY = {
    *("break_lower_time", "break_upper_time", "break_kind", "break_magnitude"),
    "residual_autocorrelation",
}

NEWER_THAN_0_3_0 = {"break_magnitude", *_OF_REGRESSION, *_OF_STABILITY}

# What the search of a study knows of a break, and a recording alone cannot.
OF_SHARED_BREAKS = ("break_share", "break_lower", "break_upper")

# The fields that any model has, by the stage that brings them.
_EVERY_STAGE = ("status", "channel_used")
_SCREENED = ("n_breaks", "break_index", "break_score", "break_contribution", "omega")
_SCREENING_DIAGNOSTICS = ("candidate_index", "ic_n_breaks", "ic")
_FITTED = ("break_lower", "break_upper", "break_kind", "break_magnitude", "radius")
_RANGES = ("segment_start", "segment_stop", "fit_start", "fit_stop")


def format_of(settings: Settings) -> int:
    """A regression's result has format 2, since the readers of format 1 would take it for a VAR."""
    return 1 if settings.model is None else 2


def field_names(stage: str, *, diagnostics: bool, further: Iterable[str]) -> tuple[str, ...]:
    """The fields in the result of a `stage`, in order, with the `further` ones of this call."""
    names = {*_EVERY_STAGE, *further}
    if stage == "candidates":
        names.add("candidate_index")
    elif stage == "stability":
        names.update(_OF_STABILITY)
    elif stage == "penalty_path":
        names.update(("omega", *_STEPS))
    else:
        names.update(_SCREENED, _SCREENING_DIAGNOSTICS if diagnostics else ())
    if stage in ("fit", "detect"):
        names.update(_FITTED, _RANGES)
    return tuple(name for name in FIELDS if name in names)


def reserved_names(fields: Iterable[str]) -> set[str]:
    """The names that the input's batch dimensions and coordinates may not have in such a call."""
    names = (FIELDS.keys() - _ON_REQUEST).union(fields)
    dims = {dim for name in names for dim in FIELDS[name].dims}
    return {*names, *dims, *TIME_FIELDS} - _GIVING_WAY


def longest(records: Iterable[Record], names: Iterable[str]) -> dict[str, int]:
    """The size that each dimension needs to hold these records."""
    arrays = {name: FIELDS[name].dims for name in names if FIELDS[name].dims}
    sizes = {dim: 0 for dims in arrays.values() for dim in dims}
    for record in records:
        for name in arrays.keys() & record.keys():
            for dim, size in zip(arrays[name], record[name].shape, strict=True):
                sizes[dim] = max(sizes[dim], size)
    return sizes


def result_bytes(names: Iterable[str], sizes: Mapping[str, int]) -> int:
    """The size of one recording's fields, at 8 bytes a value."""
    return sum(8 * math.prod(sizes[dim] for dim in FIELDS[name].dims) for name in names)


def pad(records: np.ndarray, name: str, sizes: Mapping[str, int]) -> np.ndarray:
    """One field of an object array of records (*batch), as an array (*batch, *dims)."""
    field = FIELDS[name]
    shape = tuple(sizes[dim] for dim in field.dims)
    if records.ndim == 0 and name in records.item():
        whole: np.ndarray = np.asarray(records.item()[name], field.dtype)
        if whole.shape == shape:
            return whole
    padded: np.ndarray = np.full((records.size, *shape), field.padding, field.dtype)
    for row, record in enumerate(records.flat):
        if name in record:
            value = record[name]
            corner: list[Any] = [slice(size) for size in value.shape] if shape else []
            padded[(row, *corner)] = value
    return padded.reshape(records.shape + shape)


def field_variable(
    name: str, values: Any, batch: Iterable[Hashable], dim: str, result_format: int = 1
) -> xr.Variable:
    """A padded array with its dimensions, attributes and encoding."""
    field = FIELDS[name]
    dims = (*batch, *(dim if one == TIME else one for one in field.dims))
    attrs: dict[str, Any] = {"long_name": field.long_name}
    if name in _FLAGS:
        end = _FIRST_FLAG_OF_FORMAT_2[name] if result_format == 1 else math.inf
        flags = [flag for flag in _FLAGS[name] if flag < end]
        attrs["flag_values"] = np.array(flags, field.dtype)  # CF wants the variable's type
        attrs["flag_meanings"] = " ".join(flag.name.lower() for flag in flags)
    # What zarr reads where nothing was written. Unlike `_FillValue`, it leaves integers alone.
    variable = xr.Variable(dims, values, attrs, {"fill_value": field.padding})
    if batch and field.dims and variable.size:
        variable.encoding |= _compression(variable)
    return variable


def lag_coords(variables: Iterable[xr.Variable]) -> dict[Hashable, xr.Variable]:
    """The coordinate that counts the lags from 1, if any of the `variables` has that dimension."""
    for variable in variables:
        if "lag" in variable.dims:
            lags = np.arange(1, variable.sizes["lag"] + 1)
            return {"lag": xr.Variable("lag", lags, {"long_name": "lag in samples"})}
    return {}


def _compression(variable: xr.Variable) -> dict[str, Any]:
    """Padding compresses to next to nothing, but netCDF compresses only when asked."""
    encoding: dict[str, Any] = {"zlib": True, "complevel": 1}
    if variable.chunks is not None:
        # With `original_shape`, xarray forgets these chunks once the user selects a part.
        encoding |= {"chunksizes": variable.data.chunksize, "original_shape": variable.shape}
    return encoding


def check_format(result: xr.Dataset) -> None:
    """Raise unless `result` is a result that this version of xbreaks can read."""
    found = result.attrs.get("xbreaks_format")
    if not isinstance(found, Integral) or "xbreaks_options" not in result.attrs:
        raise ValueError(
            "This Dataset is not an xbreaks result: it lacks the attributes 'xbreaks_format' and "
            "'xbreaks_options'. Use what data.breaks.detect() returns, and keep its attributes."
        )
    if int(found) > FORMAT:
        writer = result.attrs.get("xbreaks_version", "of a later date")
        raise ValueError(
            f"This result has format {found}, from xbreaks {writer}, and the installed xbreaks "
            f"reads formats up to {FORMAT}. Upgrade xbreaks to use it."
        )
