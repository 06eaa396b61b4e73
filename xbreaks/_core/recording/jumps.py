"""Shifts of level that happen in one step.

A persistent model takes such a shift for one large residual, which is clipped as an outlier. So
the jump is all the evidence that there is, and it is judged on its own.
"""

import numpy as np

from ..arrays import quantile_of

_REACH = 32  # samples on each side, over which the level must move by half the jump
_CERTAIN = 100  # times a channel's median step: a jump this large needs no test
_RISK = 0.003  # that the tail of a recording's steps passes for a jump
_TAIL_STEPS = 24  # the largest ordinary steps, which show how heavy that tail is
_LIGHTEST_TAIL = 0.1  # 1 / index, about the Gaussian's: rounded steps would show none at all
_LEAST_RATIO = 2.5  # of a jump to the next step: whole numbers leave gaps of up to 2


def are_jumps(values: np.ndarray, leaps: np.ndarray, grain: float, n_series: int) -> np.ndarray:
    """Which `leaps` of one of `n_series` series last, and are too large for its tail of steps."""
    steps = np.diff(values)
    drift = _median(steps)
    step = values[leaps] - values[leaps - 1] - drift
    lasting = (_shift(values, leaps) - _REACH * drift) * step > step**2 / 2
    if not lasting.any():
        return lasting
    sizes = np.maximum(np.abs(steps - drift), grain)
    certain = _CERTAIN * _median(sizes)
    ordinary = _largest_ordinary(sizes, int(lasting.sum()), _RISK / n_series)
    # A leap is no jump if a larger one has died away. Near an end, none has had the time to.
    ordinary = np.abs(step[~lasting]).max(initial=ordinary)
    near_end = np.minimum(leaps, len(values) - leaps) < _REACH
    return lasting & (np.abs(step) > np.where(near_end, certain, min(certain, ordinary)))


def _median(values: np.ndarray) -> float:
    """Several times as fast as `np.median`, which partitions at three places."""
    middle = len(values) // 2
    parted = np.partition(values, middle)
    return (parted[: len(values) - middle].max() + parted[middle]) / 2


def _shift(values: np.ndarray, samples: np.ndarray) -> np.ndarray:
    """The median level after each sample, less that before it."""
    reach = np.arange(_REACH)
    before, after = samples[:, None] - 1 - reach, samples[:, None] + reach
    level = quantile_of(values.take([before, after], mode="clip"), 0.5)
    return level[1] - level[0]


def _largest_ordinary(sizes: np.ndarray, n_suspects: int, risk: float) -> float:
    """The size past which steps stand apart from the tail of the rest.

    In a power-law tail of any index, the log of the ratio of each step to the next smaller one,
    times its rank, is exponential with one mean. So each such gap is tested against those below.
    """
    n_tail = min(_TAIL_STEPS, len(sizes) // 3)
    n_tested = min(max(n_tail, n_suspects), len(sizes) // 3)
    count = n_tested + n_tail + 1
    largest = np.sort(np.partition(sizes, -count)[-count:])[::-1]
    rank, ratio = np.arange(1, count), largest[:-1] / largest[1:]
    gap = rank * np.log(ratio)
    below = np.convolve(gap[1:], np.ones(n_tail), "valid")
    chance = (1 + gap[:n_tested] / np.maximum(below, n_tail * _LIGHTEST_TAIL)) ** -n_tail
    rank, ratio = rank[:n_tested], ratio[:n_tested]
    apart = (chance < risk / (rank * (rank + 1))) & (ratio > _LEAST_RATIO)
    return float(largest[rank[apart].max(initial=0)])
