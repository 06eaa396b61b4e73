"""Tests of Granger causality, of a regression's terms, and of their changes, from labelled data.

Each recording is tested alone. With ``across=``, its estimates then become one observation in a
test of the mean over subjects, or of two groups.
"""

from collections.abc import Callable, Hashable, Mapping, Sequence
from functools import partial
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import stdtr

from xbreaks._analysis.apply import (
    Input,
    Inputs,
    Output,
    fields,
    labelled,
    nonempty,
    per_recording,
    whole_recordings,
)
from xbreaks._analysis.forecasts import model_inputs, model_variables, predictor_at
from xbreaks._analysis.pairing import RefitInputs, matched, with_own_drivers
from xbreaks._analysis.reading import (
    check_free,
    is_regression,
    n_segments,
    segment_number,
    up_to_last_segment,
)
from xbreaks._core.inference import hypotheses
from xbreaks._core.inference.estimates import q_values
from xbreaks._core.inference.rows import MIN_BLOCK_ROWS
from xbreaks._inputs.matching import some
from xbreaks._inputs.options import option
from xbreaks._inputs.recordings import Data
from xbreaks._inputs.stored import batch_dims
from xbreaks._result import check_format

_GROUP, _OTHER_LAG = "<group>", "<other lag>"
_ADJUSTED = "p value adjusted for false discoveries"
_OF_TERMS = {
    "estimate": "coefficient of the term",
    "standard_error": "standard error of the estimate",
    "p_value": "p value",
    "q_value": _ADJUSTED,
}


def link_tests(
    result: xr.Dataset, data: Data, exog: Data | None, across: Any, groups: Any
) -> xr.Dataset:
    """See ``SegmentMethods.test_links``."""
    refit, subjects = _prepare("Testing the links", result, data, exog, across, groups)
    result = refit.result
    function, inputs = refit.bind(partial(hypotheses.link_tests, max_lags=refit.max_lags))
    inputs += fields(result, "spectral_radius")
    outputs = _outputs("segment", "effect")
    tests = labelled(function, inputs, outputs, result, {})
    return subjects.tests(tests["estimate"], result, outputs) if subjects else tests


def change_tests(
    result: xr.Dataset, data: Data, between: Any, exog: Data | None, across: Any, groups: Any
) -> xr.Dataset:
    """See ``SegmentMethods.test_changes``."""
    if is_regression(result):
        return term_tests(result, data, exog, across, groups, "breakpoint", between)
    refit, subjects = _prepare(
        "Testing the changes", result, data, exog, across, groups, "break_index"
    )
    result = refit.result
    function, inputs = refit.bind(partial(hypotheses.change_tests, max_lags=refit.max_lags))
    result, pairs, count = _compared_segments(result, between)
    inputs += [*fields(result, "spectral_radius"), pairs]
    outputs = _outputs("breakpoint", "change in the effect")
    tests = labelled(function, inputs, outputs, result, {"breakpoint": count})
    return subjects.tests(tests["estimate"], result, outputs) if subjects else tests


def term_tests(
    result: xr.Dataset,
    data: Data,
    exog: Data | None,
    across: Any,
    groups: Any,
    along: str = "segment",
    between: Any = None,
) -> xr.Dataset:
    """See ``SegmentMethods.test_terms``. `along` "breakpoint", it tests the changes."""
    result, recordings = matched(result, data, "term_coefficients", *model_variables(result))
    recordings = with_own_drivers(result, recordings, exog)
    subjects = Across.of(result, recordings.data, across, groups)
    # With `between`, the tests have a dimension of breaks that is not the result's.
    model = [_apart(*one) for one in model_inputs(result, recordings)]
    contrasts = predictor_at(result, recordings).contrasts
    pairs: Any = (xr.DataArray(np.array(None)), ())
    sizes, what = {}, _OF_TERMS["estimate"]
    if along == "breakpoint":
        result, pairs, sizes[along] = _compared_segments(result, between)
        what = f"change in the {what}"
    outputs = {
        name: Output((along, "target", "term"), long_name)
        for name, long_name in (_OF_TERMS | {"estimate": what}).items()
    }
    inputs = [whole_recordings(recordings), pairs, *model]
    tests = labelled(partial(_t_tests_within, contrasts), inputs, outputs, result, sizes)
    if subjects:
        dim, dims = subjects.dim, outputs["estimate"].dims
        estimate = tests["estimate"].variable.where(tests["standard_error"].variable > 0)
        inputs = [
            (nonempty(xr.DataArray(estimate), np.nan, float), (dim, *dims)),
            (subjects.members, subjects.members.dims),
            *_must_correspond(result, dim),
        ]
        outputs["estimate"] = Output(dims, subjects.mean_of(what))
        labels = result.isel({dim: 0}, drop=True)
        tests = labelled(partial(_t_tests_across, dim=dim), inputs, outputs, labels, sizes)
    return tests


def _compared_segments(result: xr.Dataset, between: Any) -> tuple[xr.Dataset, Input, int]:
    """The result to label tests of changes by, their (breakpoint, 2) segments, and their count."""
    find: Callable[..., np.ndarray]
    if between is None:
        find, sources = _around_breaks, ["segment_start", "segment_stop", "break_index"]
        count = result.sizes["breakpoint"]
    else:
        find, sources = partial(_between, pair=_checked_pair(result, between)), ["segment_start"]
        if option(result, "share") is not None:
            sources.append("n_breaks")
        result, count = result.drop_dims("breakpoint"), 1
    sizes: dict[Any, int] = {"breakpoint": max(count, 1), "<side>": 2}
    pairs = per_recording(find, fields(result, *sources), sizes, np.int64)
    return result, (pairs, list(sizes)), count


def with_q_values(tests: xr.Dataset) -> xr.Dataset:
    """With each recording's `p_value` adjusted for false discoveries over the whole batch."""
    check_free(tests, "q_value")
    p_value = tests["p_value"]
    sizes = dict(p_value.sizes)
    q_value = per_recording(q_values, [(p_value, p_value.dims)], sizes, float)
    return tests.assign(q_value=q_value.assign_attrs(long_name=_ADJUSTED))


class Across(NamedTuple):
    """The dimension of the subjects, and the group that each is in."""

    dim: str
    members: xr.DataArray  # (group, subject) 1 or 0; a single group has them all
    groups: list  # the two labels in sorted order, or none

    @classmethod
    def of(cls, result: xr.Dataset, data: Data, dim: Any, groups: Any) -> Across | None:
        """Check the options, for a `result` that is matched with `data`."""
        if dim is None:
            if groups is not None:
                raise ValueError("groups= compares subjects. Name their dimension with across=.")
            return None
        _check_dim(result, dim)
        if result["lags"].chunks is None:  # or else it is checked when it is computed
            arguments = [array.transpose(..., dim) for array, _ in _must_correspond(result, dim)]
            lags, n_breaks, names = np.broadcast_arrays(*arguments)
            for where in np.ndindex(lags.shape[:-1]):
                hypotheses.check_correspond(lags[where], n_breaks[where], names[where], dim=dim)
        if groups is None:
            return cls(dim, xr.DataArray(np.ones((1, result.sizes[dim])), dims=(_GROUP, dim)), [])
        codes, labels = pd.factorize(_group_labels(result, data, dim, groups), sort=True)
        if len(labels) != 2:
            raise ValueError(
                f"groups={groups!r} must have two values, and has {len(labels)}: "
                f"{some(pd.Index(labels))}. Select two groups of the data first."
            )
        members = xr.DataArray(codes == [[0], [1]], dims=(_GROUP, dim)).astype(float)
        return cls(dim, members, list(labels))

    def mean_of(self, what: str) -> str:
        """Words for the estimate."""
        which = ", {1} less {0}".format(*self.groups) if self.groups else ""
        return f"mean {what}{which}"

    def tests(
        self, estimate: xr.DataArray, result: xr.Dataset, outputs: Mapping[str, Output]
    ) -> xr.Dataset:
        """Test the mean of the subjects' `estimate`, or the difference of two groups' means.

        Only the sufficient statistics are joined: each group's count, sum and cross-products.
        """
        dims, long_name = outputs["estimate"]
        dim, along = self.dim, dims[0]
        n_tests = estimate.sizes[along]
        estimate = nonempty(xr.DataArray(estimate.variable), np.nan, float)
        known = estimate.isel(lag=0).notnull()
        values = estimate.fillna(0)
        products = xr.dot(self.members, values, values.rename(lag=_OTHER_LAG), dim=dim)
        edges = fields(result, "segment_start", "segment_stop")
        pairs = [_GROUP, along, "target", "source"]
        inputs: Inputs = [
            (xr.dot(self.members, known.astype(float), dim=dim), pairs),
            (xr.dot(self.members, values, dim=dim), [*pairs, "lag"]),
            (products, [*pairs, "lag", _OTHER_LAG]),
            *_must_correspond(result, dim),
            *((edge, [dim, "segment"]) for edge, _ in edges),
        ]
        mean = Output(dims, self.mean_of(long_name))
        test = partial(hypotheses.tests_across, dim=dim)
        sizes = {"breakpoint": n_tests} if along == "breakpoint" else {}
        labels = result.isel({dim: 0}, drop=True)
        return labelled(test, inputs, {**outputs, "estimate": mean}, labels, sizes)


def _prepare(
    what: str, result: xr.Dataset, data: Data, exog: Any, across: Any, groups: Any, *names: str
) -> tuple[RefitInputs, Across | None]:
    """Match the result with the data, and check the options and the memory for `what`."""
    check_format(result)
    if across is not None or option(result, "share") is not None:
        names = ("n_breaks", *names)
    refit = RefitInputs.of(result, data, exog, "coefficients", "spectral_radius", *names)
    subjects = Across.of(refit.result, refit.recordings.data, across, groups)
    # Six for the products, their inverse and the covariances, and more for two blocks of rows.
    refit.require_room(what, 6 + 2 * MIN_BLOCK_ROWS // refit.recordings.n_channels)
    return refit, subjects


def _outputs(along: str, what: str) -> dict[str, Output]:
    by_lag, by_pair = (along, "lag", "target", "source"), (along, "target", "source")
    return {
        "estimate": Output(by_lag, f"{what} of source on target"),
        "standard_error": Output(by_lag, "standard error of the estimate"),
        "p_value": Output(by_pair, "p value of all lags together"),
        "q_value": Output(by_pair, _ADJUSTED),
    }


def _checked_pair(result: xr.Dataset, between: Any) -> tuple[int, int]:
    pair = np.asarray(between, dtype=object)
    if pair.shape != (2,) or not all(isinstance(one, Integral) for one in pair):
        raise TypeError(
            f"between takes the numbers of two segments, as in (0, 2), not {between!r}."
        )
    positions = pair
    if not batch_dims(result):
        positions = np.array([segment_number(up_to_last_segment(result), one) for one in pair])
    if positions[0] == positions[1]:
        raise ValueError(f"between={between!r} names one segment twice. Name two different ones.")
    return int(pair[0]), int(pair[1])


def _between(
    start: np.ndarray, n_breaks: int | None = None, *, pair: tuple[int, int]
) -> np.ndarray:
    """The two segments as (1, 2), or padding if this recording does not have both.

    With shared breaks, -1 is the study's last segment, also in a recording that ends before it.
    """
    count = n_segments(start)
    count = count if n_breaks is None else min(n_breaks + 1, len(start))
    if all(-count <= one < count for one in pair):
        positions = np.array(pair) % count
        if positions[0] != positions[1] and (start[positions] >= 0).all():
            return positions[None]
    return np.full((1, 2), -1)


def _around_breaks(start: np.ndarray, stop: np.ndarray, index: np.ndarray) -> np.ndarray:
    """The segments before and after each break, found by position since either may be selected."""
    sides = [(index[:, None] == edge) & (edge >= 0) for edge in (stop, start)]
    return np.column_stack([np.where(side.any(axis=1), side.argmax(axis=1), -1) for side in sides])


def _check_dim(result: xr.Dataset, dim: Any) -> None:
    if not isinstance(dim, str):
        raise TypeError(f"across must be the name of one dimension, not {dim!r}.")
    if dim == option(result, "pool"):
        raise ValueError(
            f"The recordings along {dim!r} were pooled, so they have a single model. "
            f"To give each its own, detect with share={dim!r} and pool=None."
        )
    if dim not in batch_dims(result):
        raise ValueError(
            f"across={dim!r} is no dimension that counts this result's recordings. "
            f"Those are {list(batch_dims(result))}."
        )


def _must_correspond(result: xr.Dataset, dim: str) -> Inputs:
    """What must be the same in all subjects, and their names."""
    names = [f"{dim}={label}" for label in result.get_index(dim)]
    return [
        (one, [dim]) for one in (result["lags"], result["n_breaks"], xr.DataArray(names, dims=dim))
    ]


def _group_labels(result: xr.Dataset, data: Data, dim: str, name: Hashable) -> np.ndarray:
    coords = {
        name: coord
        for source in (result, data)
        for name, coord in source.coords.items()
        if coord.dims == (dim,)
    }
    if not isinstance(name, str) or name not in coords:
        raise ValueError(
            f"groups must be the name of a coordinate along {dim!r}, and there are {list(coords)}. "
            f"Add one, as in data.assign_coords(group=({dim!r}, labels))."
        )
    return coords[name].values


def _apart(array: xr.DataArray, dims: Sequence[Hashable]) -> Input:
    renamed = {dim: "<break>" if dim == "breakpoint" else dim for dim in array.dims}
    return xr.DataArray(array.data, dims=[*renamed.values()]), [renamed[dim] for dim in dims]


def _t_tests_within(
    contrasts: Callable, *arguments: Any, notify: Callable
) -> tuple[np.ndarray, ...]:
    return _t_tests(*contrasts(*arguments))


def _t_tests_across(
    estimates: np.ndarray, members: np.ndarray, *corresponding: Any, dim: str, notify: Callable
) -> tuple[np.ndarray, ...]:
    """Student's test of the mean of (subject, ...) `estimates`, or Welch's of two groups' means."""
    hypotheses.check_correspond(*corresponding, dim=dim)
    groups = [np.ma.masked_invalid(estimates[group > 0]) for group in members]
    means = [group.mean(axis=0) for group in groups]
    variances = [group.var(axis=0, ddof=1) / group.count(axis=0) for group in groups]
    spread = sum(
        one**2 / (group.count(axis=0) - 1) for one, group in zip(variances, groups, strict=True)
    )
    found = means[-1] - sum(means[:-1]), sum(variances), sum(variances) ** 2 / spread
    return _t_tests(*(np.ma.filled(one, np.nan) for one in found))


def _t_tests(
    estimate: np.ndarray, variance: np.ndarray, freedom: np.ndarray
) -> tuple[np.ndarray, ...]:
    """The four variables, each (test, target, term). False discoveries count within a test."""
    error = np.sqrt(np.where(variance > 0, variance, np.nan))
    p_value = 2 * stdtr(freedom, -np.abs(estimate) / error)
    return estimate, error, p_value, np.array([q_values(one) for one in p_value])
