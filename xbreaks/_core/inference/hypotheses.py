"""Wald tests of links and of their changes, within one recording or across subjects.

Each returns the estimate and its standard error (test, lag, target, source), and the p and q values
(test, target, source). What the user should be warned of goes to `notify`.
"""

import numpy as np

from ..arrays import diagonals
from .diagnostics import Notify, doubts_about
from .estimates import COLLINEAR, Estimates, q_values
from .least_squares import double_selection, hc3_estimates, is_long_enough, solve_ols
from .rows import Rows, min_rows

_Tests = tuple[np.ndarray, ...]

_TOO_FEW_SUBJECTS = (
    "There are too few subjects for some of these tests, whose p values are NaN. The mean, or each "
    "group, takes two subjects more than there are lags."
)
_NO_OVERLAP = (
    "The times of {segments} do not overlap from one subject to another. These tests pair segments "
    "by their numbers, so make sure that a number means the same in all."
)


def link_tests(
    values: np.ndarray,
    lags: int,
    start: np.ndarray,
    stop: np.ndarray,
    used: np.ndarray,
    radius: np.ndarray,
    *,
    max_lags: int,
    notify: Notify,
) -> _Tests:
    """Granger causality tests of every pair of channels, in each segment.

    `values` is (trial, time, variable), and `used` (channel,) marks the channels of the model.
    `start`, `stop` and the spectral `radius` are (segment,), with the result's padding.
    """
    tests = _blank_tests(len(start), max_lags, len(used))
    for segment in np.flatnonzero(start >= 0).tolist():
        rows = Rows.of(values, start[segment], stop[segment], lags, used)
        found = _segment_estimates(rows.with_channels(rows.varying), segment, radius, notify)
        if found is not None:
            _set_test(tests, segment, found, rows.varying)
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
    max_lags: int,
    notify: Notify,
) -> _Tests:
    """Tests of the second segment's links less the first's, for (test, 2) `pairs` padded with -1.

    The two estimates count as independent. The other arguments are those of `link_tests`.
    """
    tests = _blank_tests(len(pairs), max_lags, len(used))
    last: dict[tuple[int, bytes], Estimates | None] = {}  # a segment serves two breaks in a row
    for test in np.flatnonzero((pairs >= 0).all(axis=1)).tolist():
        sides = [Rows.of(values, start[one], stop[one], lags, used) for one in pairs[test]]
        # A link means the same on both sides only beside the same other channels.
        channels = np.intersect1d(sides[0].varying, sides[1].varying)
        keys = [(segment, channels.tobytes()) for segment in pairs[test]]
        last = {
            key: last[key]
            if key in last
            else _segment_estimates(rows.with_channels(channels), key[0], radius, notify)
            for key, rows in zip(keys, sides, strict=True)
        }
        before, after = (last[key] for key in keys)
        if before is not None and after is not None:
            _set_test(tests, test, after.minus(before), channels)
    return tests


def tests_across(
    count: np.ndarray,
    total: np.ndarray,
    products: np.ndarray,
    lags: np.ndarray,
    n_breaks: np.ndarray,
    names: np.ndarray,
    start: np.ndarray,
    stop: np.ndarray,
    *,
    dim: str,
    notify: Notify,
) -> _Tests:
    """The tests of one group's mean, or of the second's less the first's.

    The subjects are the random sample, so each one's estimate counts as one observation. With one
    lag these are Student's and Welch's t tests, and with more they are Hotelling's.

    `count` is (group, test, target, source), the subjects that have an estimate. `total` and
    `products` are their sums, with one and with two further axes of lags. The rest run along the
    subjects, and `start` and `stop` along the segments too.
    """
    _, n_tests, n_channels, _, max_lags = total.shape
    tests = _blank_tests(n_tests, max_lags, n_channels)
    if not check_correspond(lags, n_breaks, names, dim=dim).any():
        return tests
    earliest_stop = np.where(stop >= 0, stop, np.inf).min(axis=0)
    for segment in np.flatnonzero(start.max(axis=0) >= earliest_stop).tolist():
        notify(_NO_OVERLAP, segment)

    order = slice(int(lags.max()))
    for test in np.flatnonzero(count.any(axis=(0, 2, 3))).tolist():
        sums = (count[:, test], total[:, test, ..., order], products[:, test, ..., order, order])
        *first, last = map(_mean_over_subjects, *sums, strict=True)
        _set_test(tests, test, last.minus(*first) if first else last, np.arange(n_channels))
        if np.isnan(tests[2][test]).all():
            notify(_TOO_FEW_SUBJECTS, test)
    return tests


def check_correspond(
    lags: np.ndarray, n_breaks: np.ndarray, names: np.ndarray, *, dim: str
) -> np.ndarray:
    """Raise unless the subjects that have a result agree in their numbers of breaks and lags.

    The arrays are (subject,), and so is the mask that is returned, of those that have a result.
    """
    has_result = np.asarray(lags) >= 0
    cures = {
        "breaks": f"Detect with share={dim!r} or n_breaks=, or fit the same breaks to all.",
        "lags": "Fit them all with one order, as in data.breaks.fit(result, lags=2).",
    }
    for what, counts in (("breaks", n_breaks), ("lags", lags)):
        values, first = np.unique(np.asarray(counts)[has_result], return_index=True)
        if len(values) > 1:
            one, other = np.asarray(names)[has_result][first[:2]]
            raise ValueError(
                f"The segments do not correspond across {dim!r}: the number of {what} is "
                f"{values[0]} in {one} and {values[1]} in {other}. {cures[what]}"
            )
    return has_result


def _segment_estimates(
    rows: Rows, segment: int, radius: np.ndarray, notify: Notify
) -> Estimates | None:
    """The links in the input's units, or None if there are too few rows."""
    products, count = rows.products()
    if not len(rows.channels) or count < min_rows(rows.lags):
        return None
    if is_long_enough(rows, count):
        fit = hc3_estimates(rows, solve_ols(rows, products, count))
    else:
        fit = double_selection(rows, products, count)
    for message in doubts_about(fit, rows, radius[segment]):
        notify(message, int(segment))
    return fit.estimates.rescaled(rows.scale[rows.channels])


def _mean_over_subjects(count: np.ndarray, total: np.ndarray, products: np.ndarray) -> Estimates:
    """The mean and its covariance, from the sums of one group and test in `tests_across`."""
    mean = total / np.where(count > 0, count, np.nan)[..., None]
    scatter = products - total[..., None] * mean[..., None, :]
    # Of identical estimates, the subtraction leaves only rounding.
    varies = (diagonals(scatter - COLLINEAR * products) > 0).all(axis=-1)
    freedom = np.where(varies & (count > 1), count - 1, np.nan)
    return Estimates(mean, scatter / (count * freedom)[..., None, None], freedom)


def _blank_tests(count: int, lags: int, n_channels: int) -> _Tests:
    """So many tests, all NaN."""
    by_lag, by_pair = (count, lags, n_channels, n_channels), (count, n_channels, n_channels)
    return tuple(np.full(shape, np.nan) for shape in (by_lag, by_lag, by_pair, by_pair))


def _set_test(tests: _Tests, test: int, found: Estimates, channels: np.ndarray) -> None:
    """Fill in one test of the links among `channels`."""
    estimate, standard_error, p_value, q_value = (array[test] for array in tests)
    cells = np.ix_(np.arange(found.value.shape[-1]), channels, channels)
    estimate[cells] = np.moveaxis(found.value, -1, 0)
    standard_error[cells] = np.moveaxis(found.standard_error(), -1, 0)
    p_value[np.ix_(channels, channels)] = found.p_value()
    q_value[:] = q_values(p_value)
