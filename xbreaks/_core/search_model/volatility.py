"""Weights that damp swings of volatility, which would pass for changes of noise.

As in a log-GARCH model, an error's deviation follows a power of the recent errors' size. That power
grows smoothly with the evidence that volatility clusters, and is 0 for steady noise.
"""

from typing import NamedTuple

import numpy as np

from ..costs.equations import STORED
from ..kernel import lean_kernel

_MEMORY = 0.9  # of the running mean of the errors' sizes, from one sample to the next
_FIRST_ROWS = 24  # which give that mean its start
_WINDOW = 201  # samples: a change that lasts longer is no evidence of clustering
_SLOPES = (0.1, 0.5)  # of an error's size on the recent size: slight, and that of a wild GARCH
_MOST_POWER = 0.5  # enough to calm GARCH noise, while a lasting change keeps a quarter of its gain
_MOST_TRIALS = 64  # that are learnt from, since this takes several copies of their errors
_FEW_TARGETS = 4  # among more, separate swings average out, and need less damping


class Volatility(NamedTuple):
    power: np.ndarray  # (recording,)
    usual: np.ndarray  # (recording, target) the mean log size, with which weights keep the scale
    floor: np.ndarray  # (recording, target)
    n_trials: int

    @classmethod
    def of(
        cls, errors: np.ndarray, weights: np.ndarray, floor: np.ndarray, n_trials: int
    ) -> Volatility:
        """Regress the size of the (recording, target, row) errors on their recent size."""
        n_used = min(n_trials, _MOST_TRIALS)
        if n_used < n_trials:
            used = np.arange(errors.shape[2]) % n_trials < n_used
            errors, weights = errors.compress(used, axis=2), weights.compress(used, axis=2)
        counted = weights > 0
        size, recent = _sizes(errors, weights, floor, n_used)
        log_recent = np.log(recent, out=recent)

        local_size = np.maximum(_local_means(size, counted, n_used), 1)
        excess = _unshared(size / local_size - 1) * counted
        swing = _unshared(log_recent - _local_means(log_recent, counted, n_used)) * counted
        n_counted = np.maximum(counted.sum(axis=2), 1)
        squares = np.vecdot(swing, swing).sum(axis=1, dtype=float) + 1e-9
        slope = np.vecdot(swing, excess).sum(axis=1, dtype=float) / squares
        variance = np.vecdot(excess, excess).sum(axis=1, dtype=float) / n_counted.sum(axis=1)
        power = np.interp(slope - np.sqrt(variance / squares), _SLOPES, [0, _MOST_POWER])
        power *= min(_FEW_TARGETS / errors.shape[1], 1)
        usual = (log_recent * counted).sum(axis=2, dtype=float) / n_counted
        return cls(power, usual, floor, n_trials)

    def damp(self, errors: np.ndarray, weights: np.ndarray) -> None:
        """Lower the `weights` after a target's large errors, and raise them after small ones."""
        some = np.flatnonzero(self.power)
        if len(some):
            _, recent = _sizes(errors[some], weights[some], self.floor[some], self.n_trials)
            swing = np.log(recent, out=recent) - self.usual[some, :, None].astype(STORED)
            exponent = -2 * self.power[some, None, None].astype(STORED)
            weights[some] *= np.exp(exponent * _unshared(swing))


def _unshared(swing: np.ndarray) -> np.ndarray:
    """A swing that the targets share, as in a quake or a crash, is an event and is not damped."""
    swing -= swing.mean(axis=1, keepdims=True) * (1 - 1 / swing.shape[1])
    return swing


def _sizes(
    errors: np.ndarray, weights: np.ndarray, floor: np.ndarray, n_trials: int
) -> tuple[np.ndarray, np.ndarray]:
    """The size of each error, and the running mean of the sizes before it that have a weight."""
    size, recent = np.empty((2, *errors.shape), STORED)
    _fill_sizes(errors, weights, floor, n_trials, size, recent)
    return size, recent


@lean_kernel
def _fill_sizes(
    errors: np.ndarray,
    weights: np.ndarray,
    floor: np.ndarray,
    n_trials: int,
    sizes: np.ndarray,
    recent: np.ndarray,
) -> None:
    for recording in range(len(errors)):
        for target in range(errors.shape[1]):
            at = recording, target
            error, weight, size, mean = errors[at], weights[at], sizes[at], recent[at]
            unit = 1 / floor[at]  # sizes are in units of the floor
            for t in range(len(size)):
                size[t] = np.sqrt(weight[t] * error[t] ** 2 * unit + 1)
            start, count = np.float64(size[0]), 0
            for t in range(len(size)):
                if weight[t] > 0:
                    count += 1
                    start += (size[t] - start) / count
                    if count == _FIRST_ROWS:
                        break
            for trial in range(n_trials):
                running = start
                for t in range(trial, len(size), n_trials):
                    mean[t] = running
                    if weight[t] > 0:
                        running = _MEMORY * running + (1 - _MEMORY) * size[t]


def _local_means(values: np.ndarray, counted: np.ndarray, n_trials: int) -> np.ndarray:
    """The mean of the `counted` values in the window around each row, mirrored at the ends."""
    n_rows, width = values.shape[2], _WINDOW * n_trials
    rows = np.arange(-(width // 2), n_rows + width - width // 2) % (2 * n_rows)
    rows, means = np.minimum(rows, 2 * n_rows - 1 - rows), np.empty_like(values)
    values, counted, by_series = (one.reshape(-1, n_rows) for one in (values, counted, means))
    _slide(values, counted, by_series, rows.astype(np.uint64))
    return means


@lean_kernel
def _slide(values: np.ndarray, counted: np.ndarray, means: np.ndarray, rows: np.ndarray) -> None:
    width = len(rows) - values.shape[1]
    for series in range(len(values)):
        own, counts, total, count = values[series], counted[series], 0.0, 0
        for i in range(width):
            total += own[rows[i]] * counts[rows[i]]
            count += counts[rows[i]]
        for t in range(len(own)):
            means[series, t] = total / count if count else 0.0
            old, new = rows[t], rows[t + width]
            total += np.float64(own[new]) * counts[new] - np.float64(own[old]) * counts[old]
            count += int(counts[new]) - int(counts[old])
