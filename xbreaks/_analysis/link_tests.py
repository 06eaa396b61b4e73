"""Tests of links and of their changes, from labelled data."""

from collections.abc import Callable
from functools import partial
from numbers import Integral
from typing import Any

import numpy as np
import xarray as xr

from xbreaks._analysis.across import Across
from xbreaks._analysis.outputs import Output, labelled
from xbreaks._analysis.reading import (
    batch_dims,
    fields,
    n_segments,
    option,
    per_recording,
    segment_number,
    up_to_last_segment,
)
from xbreaks._analysis.regression import Regression
from xbreaks._core.inference import links
from xbreaks._core.inference.rows import FEWEST_BLOCK_ROWS
from xbreaks._inputs.recordings import Data
from xbreaks._result import check_format


def link_tests(
    result: xr.Dataset, data: Data, exog: Data | None, across: Any, groups: Any
) -> xr.Dataset:
    """See ``SegmentMethods.test_links``."""
    regression = Regression.of(result, data, exog, *_names(result, across))
    subjects = Across.of(regression.result, regression.recordings.data, across, groups)
    regression.require_room("Testing the links", _matrices(regression))
    result = regression.result
    test = partial(links.link_tests, most_lags=regression.most_lags)
    function, inputs = regression.feeding(test)
    inputs += fields(result, "spectral_radius")
    outputs = _outputs("segment", "effect")
    tests = labelled(function, inputs, outputs, result, {})
    return subjects.tests(tests["estimate"], result, outputs) if subjects else tests


def change_tests(
    result: xr.Dataset, data: Data, between: Any, exog: Data | None, across: Any, groups: Any
) -> xr.Dataset:
    """See ``SegmentMethods.test_changes``."""
    regression = Regression.of(result, data, exog, *_names(result, across), "break_index")
    subjects = Across.of(regression.result, regression.recordings.data, across, groups)
    regression.require_room("Testing the changes", _matrices(regression))
    result = regression.result
    test = partial(links.change_tests, most_lags=regression.most_lags)
    function, inputs = regression.feeding(test)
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
    inputs += [*fields(result, "spectral_radius"), (pairs, list(sizes))]
    outputs = _outputs("breakpoint", "change in the effect")
    tests = labelled(function, inputs, outputs, result, {"breakpoint": count})
    return subjects.tests(tests["estimate"], result, outputs) if subjects else tests


def _names(result: xr.Dataset, across: Any) -> list[str]:
    check_format(result)
    names = ["coefficients", "spectral_radius"]
    if across is not None or option(result, "share") is not None:
        names.append("n_breaks")
    return names


def _matrices(regression: Regression) -> int:
    """Six for the products, their inverse and the covariances, and more for two blocks of rows."""
    return 6 + 2 * FEWEST_BLOCK_ROWS // regression.recordings.n_channels


def _outputs(along: str, what: str) -> dict[str, Output]:
    by_lag, by_pair = (along, "lag", "target", "source"), (along, "target", "source")
    return {
        "estimate": Output(by_lag, f"{what} of source on target"),
        "standard_error": Output(by_lag, "standard error of the estimate"),
        "p_value": Output(by_pair, "p value of all lags together"),
        "q_value": Output(by_pair, "p value adjusted for false discoveries"),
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
