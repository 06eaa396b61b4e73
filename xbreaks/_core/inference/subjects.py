"""Tests of the mean link over subjects, who are the random sample.

Each subject's estimate counts as one observation. With one lag these are Student's and Welch's t
tests, and with more they are Hotelling's.
"""

import numpy as np

from .doubts import Notify
from .estimates import COLLINEAR, Estimates
from .links import Tests, blank_tests, enter_tests

_TOO_FEW = (
    "There are too few subjects for some of these tests, whose p values are NaN. The mean, or each "
    "group, takes two subjects more than there are lags."
)
_APART = (
    "The times of {segments} do not overlap from one subject to another. These tests pair segments "
    "by their numbers, so make sure that a number means the same in all."
)


def check_correspond(
    lags: np.ndarray, n_breaks: np.ndarray, names: np.ndarray, *, dim: str
) -> np.ndarray:
    """Raise unless the subjects that have a result are alike. Returns which those are."""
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
) -> Tests:
    """The tests of one group's mean, or of the second's less the first's.

    `count` is (group, test, target, source), the subjects that have an estimate. `total` and
    `products` are their sums, with one and with two further axes of lags. The rest run along the
    subjects, and `start` and `stop` along the segments too.
    """
    _, n_tests, n_channels, _, most_lags = total.shape
    tests = blank_tests(n_tests, most_lags, n_channels)
    if not check_correspond(lags, n_breaks, names, dim=dim).any():
        return tests
    earliest_stop = np.where(stop >= 0, stop, np.inf).min(axis=0)
    for segment in np.flatnonzero(start.max(axis=0) >= earliest_stop).tolist():
        notify(_APART, segment)

    order = slice(int(lags.max()))
    for test in np.flatnonzero(count.any(axis=(0, 2, 3))).tolist():
        sums = (count[:, test], total[:, test, ..., order], products[:, test, ..., order, order])
        *first, last = map(_mean, *sums, strict=True)
        enter_tests(tests, test, last.less(*first) if first else last, np.arange(n_channels))
        if np.isnan(tests[2][test]).all():
            notify(_TOO_FEW, test)
    return tests


def _mean(count: np.ndarray, total: np.ndarray, products: np.ndarray) -> Estimates:
    mean = total / np.where(count > 0, count, np.nan)[..., None]
    scatter = products - total[..., None] * mean[..., None, :]
    # Of identical estimates, the subtraction leaves only rounding.
    varies = (np.einsum("tsll->tsl", scatter - COLLINEAR * products) > 0).all(axis=-1)
    freedom = np.where(varies & (count > 1), count - 1, np.nan)
    return Estimates(mean, scatter / (count * freedom)[..., None, None], freedom)
