"""The weight of each row, which keeps outliers and swings of volatility from passing for breaks."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from ..kernel import kernel

_OUTLIER = 3.0  # local deviations, past which an error counts the less the larger it is
_NEIGHBOURS = 24  # rows on each side that give the local deviation
_ROOT_OF_NORMAL = 0.8825  # the mean of the fourth root of |z|, on which outliers have little pull
_MEMORY = 0.9  # of the running mean of the errors' sizes, from one sample to the next
_PERSISTENCE = (0.6, 0.8)  # the powers of that mean which the next deviation may follow
_ERRORS_COMPARED = 10_000


class Volatility(NamedTuple):
    """Each error's deviation follows a power of the recent sizes, as in a log-GARCH model."""

    usual: np.ndarray  # (target,) the mean log size, with which the weights keep the scale
    common: float  # the power of the part that all targets share
    own: float  # the power of the rest

    @classmethod
    def of(cls, squares: np.ndarray, sizes: np.ndarray, counted: np.ndarray) -> Volatility | None:
        """The likeliest law for (target, row) squared errors. None if a constant is likelier."""
        some = np.s_[:, :: 1 + squares.size // _ERRORS_COMPARED]
        squares, sizes, counted = squares[some], sizes[some], counted[some]
        n_rows = np.maximum(counted.sum(axis=1), 1)
        usual = (np.log(sizes) * counted).sum(axis=1) / n_rows
        laws = [cls(usual, power, power) for power in _PERSISTENCE]
        laws += [cls(usual, power, 0.0) for power in _PERSISTENCE if len(sizes) > 1]
        weights = np.array([np.ones_like(squares), *(law.weights(sizes) for law in laws)])
        log_weights = (np.log(weights) * counted).sum(axis=(1, 2))
        deviance = np.log((weights * squares).sum(axis=2) + 1e-300) @ n_rows - log_weights
        return [None, *laws][deviance.argmin()]

    def weights(self, sizes: np.ndarray) -> np.ndarray:
        """The (target, row) inverse variances, from `recent_sizes`."""
        swing = np.log(sizes) - self.usual[:, None]
        if self.common != self.own:
            return np.exp(-2 * (self.own * swing + (self.common - self.own) * swing.mean(axis=0)))
        return np.exp(-2 * self.own * swing)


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


def is_leap(weights: np.ndarray) -> np.ndarray:
    """Which `outlier_weights` are those of errors so large that they may be jumps."""
    return (weights > 0) & (weights < 0.1)


@kernel
def recent_sizes(
    errors: np.ndarray, weights: np.ndarray, floor: np.ndarray, n_trials: int
) -> np.ndarray:
    """The (target, row) running mean of the sizes of the weighted errors before each row."""
    sizes, size = np.zeros(errors.shape), np.zeros(errors.shape[1])
    for target in range(len(errors)):
        own, start, count = sizes[target], np.sqrt(floor[target]), 0
        for t in range(len(size)):
            size[t] = np.sqrt(weights[target, t] * errors[target, t] ** 2 + floor[target])
        for t in range(len(size)):
            if weights[target, t] > 0:
                count += 1
                start += (size[t] - start) / count
                if count == _NEIGHBOURS:
                    break
        for t in range(len(size)):
            before = t - n_trials
            own[t] = own[before] if before >= 0 else start
            if before >= 0 and weights[target, before] > 0:
                own[t] = _MEMORY * own[t] + (1 - _MEMORY) * size[before]
    return sizes
