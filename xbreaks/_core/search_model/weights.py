"""Weights for the rows that would pass for breaks: outliers, gaps and a recording's start."""

import numpy as np

from ..costs.equations import STORED, Equations, Signals, residuals
from ..kernel import lean_kernel

_OUTLIER = 3.0  # local deviations, past which an error counts the less the larger it is
_NEIGHBOURS = 24  # rows on each side that give the local deviation
_ROOT_OF_NORMAL = 0.8825  # the mean of the fourth root of |z|, on which outliers have little pull
_LONG_GAP = 10  # samples, after which a forecast no longer stands in for a missing channel
_RESTARTS = 16  # places at which the cost of missing lags is measured


def outlier_weights(errors: np.ndarray, known: np.ndarray, floor: np.ndarray) -> np.ndarray:
    """Weights that fall from 1 as a (..., row) error grows beyond the `known` ones around it.

    The noisier side counts, so the start of a noisy stretch is no outlier.
    """
    n_rows, weights = errors.shape[-1], np.zeros(errors.shape, STORED)
    scratch = np.zeros((2, n_rows), STORED), np.zeros(n_rows + _NEIGHBOURS + 1)
    errors, known, by_series = (one.reshape(-1, n_rows) for one in (errors, known, weights))
    _weigh_outliers(errors, known, floor.ravel(), *scratch, by_series)
    return weights


@lean_kernel
def _weigh_outliers(
    errors: np.ndarray,
    known: np.ndarray,
    floor: np.ndarray,
    scratch: np.ndarray,
    around: np.ndarray,
    weights: np.ndarray,
) -> None:
    squares, roots = scratch[0], scratch[1]
    for series in range(len(errors)):
        # The squares of the known errors alone, in units of the floor.
        error, is_known, unit, count = errors[series], known[series], 1 / floor[series], 0
        for t in range(len(error)):
            squares[np.uint64(count)] = error[t] ** 2 * unit
            count += is_known[t]
        for i in range(count):
            roots[i] = np.sqrt(np.sqrt(np.sqrt(squares[i] + STORED(1))))
        # around[i] is the sum before error i. Near an end the windows slide inwards.
        reach, total = min(_NEIGHBOURS, (count + 1) // 2), 0.0
        for i in range(reach):
            total += roots[i]
        for i in range(count + reach + 1):
            if reach < i <= count:
                total += np.float64(roots[np.uint64(i - 1)]) - roots[np.uint64(i - 1 - reach)]
            around[i] = total
        after, unit = around[reach + 1 :], 1 / (reach * _ROOT_OF_NORMAL)
        for i in range(count):
            deviation = (max(around[i], after[i]) * unit) ** 4
            roots[i] = min((_OUTLIER * deviation) ** 2 / (squares[i] + 1e-30), 1.0) ** 2
        count = 0
        for t in range(len(error)):
            weights[series, t] = roots[np.uint64(count)] * is_known[t]
            count += is_known[t]


def start_weights(
    signals: Signals, pilot: Equations, fit: np.ndarray, errors: np.ndarray, n_samples: int
) -> np.ndarray:
    """The (recording, target, row) weights of the first `n_samples`, which lack some of their lags.

    What that adds to the `errors` of this `fit` is measured by starting afresh at other places.
    """
    n_trials, length = signals.n_trials, n_samples * signals.n_trials
    last = signals.n_rows // n_trials - n_samples
    starts = np.linspace(n_samples, last, _RESTARTS).astype(np.int64) * n_trials
    added = np.zeros((*errors.shape[:2], length))
    for start in starts.tolist():
        afresh = residuals(signals.cut(start, start + length), pilot, fit)
        added += (afresh - errors[..., start : start + length]) ** 2 / _RESTARTS
    later = errors[..., length:]
    variance = np.vecdot(later, later) / later.shape[2] + pilot.least_variance
    return 1 / (1 + added / variance[..., None])


def counted_rows(signals: Signals, pilot: Equations) -> np.ndarray:
    """The (recording, target, row) that are known, and have no term that is deep in a gap."""
    gaps = long_gaps(signals)
    counted = signals.known.copy() if gaps else signals.known
    for (recording, lacking), gap in gaps.items():
        signal = pilot.terms[pilot.chosen[recording], 0]
        users = (signal == signals.first_target + lacking).any(axis=1)
        counted[recording, users] &= ~gap
    return counted


def long_gaps(signals: Signals) -> dict[tuple[int, int], np.ndarray]:
    """For each recording's target that has any, the rows deep in its own gaps, and the next."""
    lacking = ~signals.known & signals.known.any(axis=1, keepdims=True)
    series = np.flatnonzero(lacking) // signals.n_rows
    gaps = {}
    for number in np.flatnonzero(np.bincount(series) >= _LONG_GAP).tolist():
        recording, target = divmod(number, lacking.shape[1])
        so_far = np.cumsum(lacking[recording, target].reshape(-1, signals.n_trials), axis=0)
        deep = np.zeros(so_far.shape, dtype=bool)
        deep[_LONG_GAP:] = so_far[_LONG_GAP:] - so_far[:-_LONG_GAP] == _LONG_GAP
        if deep.any():
            deep[1:] |= deep[:-1].copy()
            gaps[recording, target] = deep.ravel()
    return gaps
