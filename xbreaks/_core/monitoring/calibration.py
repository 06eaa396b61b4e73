"""How far the scores of a calm stretch stray by chance."""

import math
from typing import NamedTuple

import numpy as np

from ..kernel import kernel
from .scores import Scores

# A score of Gaussian innovations has a deviation near 1. One of rare events may not have moved yet.
_LEAST_DEVIATION = 0.5
_BATCHES, _OVERLAP = 20, 4
_STANDARD_ERROR = math.sqrt(2 / _BATCHES)  # of the inflation of an independent score
# Batches miss the slowest part of a dependence, and scores that come in bursts stray further than
# their variance says. So dependence that is evident counts this many times.
_MARGIN = 2.0


class Calibration(NamedTuple):
    """Each is (score,)."""

    center: np.ndarray
    deviation: np.ndarray
    inflation: np.ndarray  # a cautious ratio of the long-run variance to the variance


def calibrate(innovations: np.ndarray, predictions: np.ndarray, lags: int) -> Calibration:
    """From what the `Whitener` makes of the samples that it learnt from."""
    n_samples, n_channels = innovations.shape
    step = round(max(math.sqrt(n_samples), n_samples / _BATCHES) / _OVERLAP)
    moments = []
    # Each half has means of its own, since the model is closer to the one that it was fitted to.
    for half in np.s_[: n_samples // 2, n_samples // 2 :]:
        scores = Scores(n_channels, lags)
        moments.append(_moments(scores, innovations[half], predictions[half], step))
    _, variance, long_run = np.mean(moments, axis=0)
    variance = np.maximum(variance, _LEAST_DEVIATION**2)
    excess = long_run / variance - 1
    for family in scores.families:
        # One score's estimate is rough, so it gets at least what its kind has.
        shared = excess[family].mean() - _STANDARD_ERROR / math.sqrt(len(excess[family]))
        excess[family] = np.maximum(excess[family] - _STANDARD_ERROR, max(shared, 0))
    return Calibration(moments[1][0], np.sqrt(variance), 1 + _MARGIN * excess)


def _moments(
    scores: Scores, innovations: np.ndarray, predictions: np.ndarray, step: int
) -> tuple[np.ndarray, ...]:
    """Each score's mean, variance and long-run variance, by batches `step` samples apart."""
    starts = range(0, len(innovations), step)
    sums, counts = np.zeros((2, len(starts), len(scores.channel)))
    squares = np.zeros(len(scores.channel))
    for place, start in enumerate(starts):
        rows = slice(start, start + step)
        _tally(scores(innovations[rows], predictions[rows]), counts[place], sums[place], squares)
    count = np.maximum(counts.sum(axis=0), 1)
    mean = sums.sum(axis=0) / count
    spread, expected = np.zeros((2, len(mean)))
    for first in range(len(starts) - _OVERLAP + 1):
        batch = slice(first, first + _OVERLAP)
        size = counts[batch].sum(axis=0)
        spread += (sums[batch].sum(axis=0) - size * mean) ** 2
        expected += size * (1 - size / count)
    variance = (squares - count * mean**2) / np.maximum(count - 1, 1)
    return mean, variance, spread / np.maximum(expected, 1)


@kernel
def _tally(scores: np.ndarray, count: np.ndarray, total: np.ndarray, squares: np.ndarray) -> None:
    for t in range(len(scores)):
        row = scores[t]
        for k in range(len(row)):
            value = row[k] if row[k] == row[k] else 0.0
            count[k] += 1.0 if row[k] == row[k] else 0.0
            total[k] += value
            squares[k] += value * value
