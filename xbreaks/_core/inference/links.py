"""Tests of one recording's links, and of their changes.

The functions take `values` (trial, time, variable) and the padded variables of the result. They
return the estimate and its standard error (test, lag, target, source), and the p and q values
(test, target, source). What the user should be warned of goes to `notify`.
"""

import numpy as np

from .double_selection import double_selection
from .doubts import Notify, doubts_about
from .estimates import Estimates, q_values
from .least_squares import is_long_enough, least_squares, solve
from .rows import Rows, fewest_rows

Tests = tuple[np.ndarray, ...]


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
        found = _estimates(rows.with_channels(rows.varying), segment, radius, notify)
        if found is not None:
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
            else _estimates(rows.with_channels(channels), key[0], radius, notify)
            for key, rows in zip(keys, sides, strict=True)
        }
        before, after = (last[key] for key in keys)
        if before is not None and after is not None:
            enter_tests(tests, test, after.less(before), channels)
    return tests


def _estimates(rows: Rows, segment: int, radius: np.ndarray, notify: Notify) -> Estimates | None:
    """In the input's units, or None if there are too few rows."""
    products, count = rows.products()
    if not len(rows.channels) or count < fewest_rows(rows.lags):
        return None
    if is_long_enough(rows, count):
        fit = least_squares(rows, solve(rows, products, count))
    else:
        fit = double_selection(rows, products, count)
    for message in doubts_about(fit, rows, radius[segment]):
        notify(message, int(segment))
    return fit.estimates.in_units(rows.scale[rows.channels])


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
