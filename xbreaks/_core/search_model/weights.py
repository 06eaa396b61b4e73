"""Weights for the rows that would pass for breaks: outliers, gaps and a recording's start."""

from __future__ import annotations

import numpy as np

from ..costs.equations import Equations, Signals, residuals
from ..kernel import kernel

_OUTLIER = 3.0  # local deviations, past which an error counts the less the larger it is
_NEIGHBOURS = 24  # rows on each side that give the local deviation
_ROOT_OF_NORMAL = 0.8825  # the mean of the fourth root of |z|, on which outliers have little pull
_LONG_GAP = 10  # samples, after which a forecast no longer stands in for a missing channel
_RESTARTS = 16  # places at which the cost of missing lags is measured


@kernel
def outlier_weights(errors: np.ndarray, known: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Weights that fall from 1 as a (target, row) error towers over the `known` ones around it.

    The louder side counts, so the start of a loud stretch is no outlier.
    """
    weights, rows = np.zeros(errors.shape), np.zeros(errors.shape[1], dtype=np.int64)
    squares, roots, around = np.zeros((3, len(rows) + _NEIGHBOURS + 1))
    for target in range(len(errors)):
        count = 0
        for t in range(len(rows)):
            rows[count], squares[count] = t, errors[target, t] ** 2 + 1e-300
            count += known[target, t]
        for i in range(count):
            roots[i] = np.sqrt(np.sqrt(np.sqrt(squares[i] + floor[target])))
        # around[i] is the sum before error i. Near an end the windows slide inwards.
        reach, total = min(_NEIGHBOURS, (count + 1) // 2), 0.0
        for i in range(reach):
            total += roots[i]
        for i in range(count + reach + 1):
            if reach < i <= count:
                total += roots[i - 1] - roots[i - 1 - reach]
            around[i] = total
        after, unit = around[reach + 1 :], 1 / (reach * _ROOT_OF_NORMAL)
        for i in range(count):
            deviation = (max(around[i], after[i]) * unit) ** 4
            roots[i] = min((_OUTLIER * deviation) ** 2 / squares[i], 1.0) ** 2
        for i in range(count):
            weights[target, rows[i]] = roots[i]
    return weights


def start_weights(
    signals: Signals, pilot: Equations, fit: np.ndarray, n_samples: int
) -> np.ndarray:
    """The (target, row) weights of a recording's first `n_samples`, which lack some of their lags.

    What that adds to the errors of this `fit` is measured by starting afresh at other places.
    """
    errors = residuals(signals, pilot, fit, 0, signals.known.shape[1])
    n_trials, length = signals.n_trials, n_samples * signals.n_trials
    last = errors.shape[1] // n_trials - n_samples
    starts = np.linspace(n_samples, last, _RESTARTS).astype(np.int64) * n_trials
    added = np.zeros((len(errors), length))
    for start in starts.tolist():
        afresh = residuals(signals.cut(start, start + length), pilot, fit, 0, length)
        added += (afresh - errors[:, start : start + length]) ** 2 / _RESTARTS
    variance = np.mean(errors[:, length:] ** 2, axis=1) + pilot.least_variance
    return 1 / (1 + added / variance[:, None])


def counted_rows(signals: Signals, equations: Equations) -> np.ndarray:
    """The (equation, row) that have their target, and no term of one that is deep in a gap."""
    counted = signals.known
    for lacking, gap in long_gaps(signals).items():
        is_of_it = equations.terms[:, 0] == signals.first_target + lacking
        users = np.logical_or.reduceat(is_of_it, equations.first_term[:-1])
        counted = counted & ~(users[:, None] & gap)
    return counted


def long_gaps(signals: Signals) -> dict[int, np.ndarray]:
    """For each target that has any, the rows deep in a gap of its own, and the row after it."""
    lacking = ~signals.known & signals.known.any(axis=0)
    gaps = {}
    for target in np.flatnonzero(lacking.sum(axis=1) >= _LONG_GAP).tolist():
        so_far = np.cumsum(lacking[target].reshape(-1, signals.n_trials), axis=0)
        deep = np.zeros(so_far.shape, dtype=bool)
        deep[_LONG_GAP:] = so_far[_LONG_GAP:] - so_far[:-_LONG_GAP] == _LONG_GAP
        if deep.any():
            deep[1:] |= deep[:-1].copy()
            gaps[target] = deep.ravel()
    return gaps
