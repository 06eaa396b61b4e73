"""Tests of one recording's links, and of their changes.

The functions take `values` (trial, time, variable) and the padded variables of the result. They
return the estimate and its standard error (test, lag, target, source), and the p and q values
(test, target, source). What the user should be warned of goes to `notify`.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .double_selection import double_selection
from .estimates import Estimates, q_values
from .least_squares import least_squares
from .rows import Rows

Notify = Callable[[str], None]
Tests = tuple[np.ndarray, ...]

_MEMORY = (
    "The residuals of a segment are autocorrelated, so lags is too low for these tests, and their "
    "p values may be too small. Fit again with more, as in data.breaks.fit(result, lags='auto')."
)
_COLLINEAR = (
    "Some channels are exact combinations of others, as after an average reference, so their "
    "links cannot be told apart and are NaN. Leave one of them out, and fit again."
)
_TRIALS_DIFFER = (
    "The pooled recordings differ in their links by more than chance, so these p values are too "
    "small. If they are subjects, detect with share= in place of pool=, and test with across=."
)
_UNIT_ROOT = (
    "A segment is near a unit root, as random walks and trends are, so the p values of these tests "
    "may be far too small. Difference the data, as in data.diff('time'), and fit again."
)
# In 99 of 100 random walks of n samples, the fitted root is within this many nths of one. That is
# the Dickey-Fuller quantile. A short segment is that close with any root, so it must be large too.
_WALK_WITHIN, _LEAST_ROOT = 20.0, 0.9


def link_tests(
    values: np.ndarray,
    lags: int,
    start: np.ndarray,
    stop: np.ndarray,
    used: np.ndarray,
    radius: np.ndarray,
    *,
    most_lags: int,
    notify: Notify,
) -> Tests:
    """The tests of each segment."""
    tests = blank_tests(len(start), most_lags, len(used))
    for segment in np.flatnonzero(start >= 0).tolist():
        rows = Rows.of(values, start[segment], stop[segment], lags, used)
        if (
            found := _estimates(rows.with_channels(rows.varying), radius[segment], notify)
        ) is not None:
            enter_tests(tests, segment, found, rows.varying)
    return tests


def change_tests(
    values: np.ndarray,
    lags: int,
    start: np.ndarray,
    stop: np.ndarray,
    used: np.ndarray,
    radius: np.ndarray,
    pairs: np.ndarray,
    *,
    most_lags: int,
    notify: Notify,
) -> Tests:
    """The tests of the second segment less the first, for (test, 2) `pairs` padded with -1."""
    tests = blank_tests(len(pairs), most_lags, len(used))
    last: dict[tuple[int, bytes], Estimates | None] = {}  # a segment serves two breaks in a row
    for test in np.flatnonzero((pairs >= 0).all(axis=1)).tolist():
        sides = [Rows.of(values, start[one], stop[one], lags, used) for one in pairs[test]]
        # A link means the same on both sides only beside the same other channels.
        channels = np.intersect1d(sides[0].varying, sides[1].varying)
        keys = [(segment, channels.tobytes()) for segment in pairs[test]]
        last = {
            key: last[key]
            if key in last
            else _estimates(rows.with_channels(channels), radius[key[0]], notify)
            for key, rows in zip(keys, sides, strict=True)
        }
        before, after = (last[key] for key in keys)
        if before is not None and after is not None:
            enter_tests(tests, test, after.less(before), channels)
    return tests


def _estimates(rows: Rows, radius: float, notify: Notify) -> Estimates | None:
    """In the input's units, or None if there are too few rows."""
    products, count = rows.products()
    if not len(rows.channels) or count < 16 + 4 * rows.lags:
        return None
    estimate = least_squares if count >= 2 * rows.n_predictors else double_selection
    found, has_memory, is_collinear, trials_differ = estimate(rows, products, count)
    if radius > max(1 - _WALK_WITHIN / (rows.stop - rows.start), _LEAST_ROOT):
        notify(_UNIT_ROOT)
    if has_memory:
        notify(_MEMORY)
    if is_collinear:
        notify(_COLLINEAR)
    if trials_differ:
        notify(_TRIALS_DIFFER)
    return found.in_units(rows.scale[rows.channels])


def blank_tests(count: int, lags: int, n_channels: int) -> Tests:
    """So many tests, all NaN."""
    by_lag, by_pair = (count, lags, n_channels, n_channels), (count, n_channels, n_channels)
    return tuple(np.full(shape, np.nan) for shape in (by_lag, by_lag, by_pair, by_pair))


def enter_tests(tests: Tests, test: int, found: Estimates, channels: np.ndarray) -> None:
    """Fill in one test of the links among `channels`."""
    estimate, standard_error, p_value, q_value = (array[test] for array in tests)
    cells = np.ix_(np.arange(found.value.shape[-1]), channels, channels)
    estimate[cells] = np.moveaxis(found.value, -1, 0)
    standard_error[cells] = np.moveaxis(found.standard_error(), -1, 0)
    p_value[np.ix_(channels, channels)] = found.p_value()
    q_value[:] = q_values(p_value)
