"""Weights that damp swings of volatility, which would pass for changes of noise.

As in a log-GARCH model, an error's deviation follows a power of the recent errors' size. That power
grows smoothly with the evidence that volatility clusters, and is 0 for steady noise.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.ndimage import uniform_filter1d

from ..kernel import kernel

_MEMORY = 0.9  # of the running mean of the errors' sizes, from one sample to the next
_FIRST_ROWS = 24  # which give that mean its start
_WINDOW = 201  # samples: a change that lasts longer is no evidence of clustering
_SLOPES = (0.1, 0.5)  # of an error's size on the recent size: slight, and that of a wild GARCH
_MOST_POWER = 0.5  # enough to calm GARCH noise, while a lasting change keeps a quarter of its gain
_MOST_TRIALS = 64  # that are learnt from, since this takes several copies of their errors
_FEW_TARGETS = 4  # among more, separate swings average out, and need less damping


class Volatility(NamedTuple):
    power: float
    usual: np.ndarray  # (target,) the mean log size, with which the weights keep the scale
    floor: np.ndarray  # (target,)
    n_trials: int

    @classmethod
    def of(
        cls, errors: np.ndarray, weights: np.ndarray, floor: np.ndarray, n_trials: int
    ) -> Volatility:
        """Regress the size of the (target, row) errors on their recent size."""
        n_used = min(n_trials, _MOST_TRIALS)
        used = np.arange(errors.shape[1]) % n_trials < n_used
        errors, weights = errors.compress(used, axis=1), weights.compress(used, axis=1)
        counted = weights > 0

        def local_mean(values: np.ndarray) -> np.ndarray:
            total, count = uniform_filter1d([values * counted, counted], _WINDOW * n_used, -1)
            return total / np.maximum(count, 1e-9)

        size = np.sqrt(weights * errors**2 + floor[:, None])
        log_recent = np.log(_recent_sizes(size, counted, n_used))
        excess = _unshared(size / np.maximum(local_mean(size), 1e-150) - 1)[counted]
        swing = _unshared(log_recent - local_mean(log_recent))[counted]
        squares = swing @ swing + 1e-9
        slope = swing @ excess / squares
        standard_error = np.sqrt(np.mean(excess**2) / squares)
        power = np.interp(slope - standard_error, _SLOPES, [0, _MOST_POWER])
        power *= min(_FEW_TARGETS / len(errors), 1)
        usual = (log_recent * counted).sum(axis=1) / np.maximum(counted.sum(axis=1), 1)
        return cls(float(power), usual, floor, n_trials)

    def damping(self, errors: np.ndarray, weights: np.ndarray) -> np.ndarray | float:
        """Factors for the weights: below 1 where a target has lately been loud, above if quiet."""
        if self.power == 0:
            return 1.0
        size = np.sqrt(weights * errors**2 + self.floor[:, None])
        swing = np.log(_recent_sizes(size, weights > 0, self.n_trials)) - self.usual[:, None]
        return np.exp(-2 * self.power * _unshared(swing))


def _unshared(swing: np.ndarray) -> np.ndarray:
    """A swing that the targets share, as in a quake or a crash, is an event and is not damped."""
    return swing - swing.mean(axis=0) * (1 - 1 / len(swing))


@kernel
def _recent_sizes(size: np.ndarray, counted: np.ndarray, n_trials: int) -> np.ndarray:
    """The (target, row) running mean of the `counted` sizes before each row."""
    recent = np.zeros(size.shape)
    for target in range(len(size)):
        own, start, count = recent[target], size[target, 0], 0
        for t in range(len(own)):
            if counted[target, t]:
                count += 1
                start += (size[target, t] - start) / count
                if count == _FIRST_ROWS:
                    break
        for t in range(len(own)):
            before = t - n_trials
            own[t] = own[before] if before >= 0 else start
            if before >= 0 and counted[target, before]:
                own[t] = _MEMORY * own[t] + (1 - _MEMORY) * size[target, before]
    return recent
