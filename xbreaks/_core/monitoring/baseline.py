"""What is normal in one regime, and the evidence that the samples have left it.

How far the scores of a calm stretch stray by chance.
"""

import math
from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from ..kernel import kernel
from ..settings import Settings
from .cusums import Cusums
from .innovations import Whitener
from .scores import Scores

_SUSPECT = 0.7  # the share of the strongest channel's evidence that makes another a suspect


# A score of Gaussian innovations has a deviation near 1. One of rare events may not have moved yet.
_MIN_DEVIATION = 0.5
_BATCHES, _OVERLAP = 20, 4
_STANDARD_ERROR = math.sqrt(2 / _BATCHES)  # of the inflation of an independent score
# Batches miss the slowest part of a dependence, and scores that come in bursts stray further than
# their variance says. So dependence that is evident counts this many times.
_MARGIN = 2.0


class Alarm(NamedTuple):
    """Indices count from the history's first sample."""

    raised: int
    onset: int
    score: float
    channel: int


class Baseline:
    """Learns a regime from (sample, channel) `values` at the positions `index`.

    The model is of the first half, and the CUSUMs compare new samples with the second. Those are
    as new to the model as later ones are, so its errors raise no alarm.

    Attributes
    ----------
    inflation : (score,)
        What each score's threshold is multiplied by, for its dependence over time.
    """

    def __init__(
        self,
        values: np.ndarray,
        index: np.ndarray,
        watched: np.ndarray,
        settings: Settings,
        run_length: float,
        least_inflation: np.ndarray | None,
    ) -> None:
        self._whitener = Whitener(values, index, watched, settings)
        self.watched, half = watched, len(values) // 2
        innovations, predictions = self._whitener(values, index)
        center, deviation, self.inflation = calibrate(innovations, predictions, self._whitener.lags)
        if least_inflation is not None and least_inflation.shape == self.inflation.shape:
            self.inflation = np.maximum(self.inflation, least_inflation)

        self._scores = Scores(len(watched), self._whitener.lags)
        self.cusums = Cusums(center, deviation, self.inflation, self._scores.groups, run_length)
        for rows in self._scores.blocks(half, len(values)):
            self.cusums.learn(self._scores(innovations[rows], predictions[rows]))

    def watch(self, values: np.ndarray, index: np.ndarray) -> int:
        """Take in the next samples, and return how many came before an alarm."""
        return self.weigh(*self.whiten(values, index), index)

    def whiten(self, values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The first half of `watch`: the innovations and the predictions of the next samples."""
        return self._whitener(values, index)

    def weigh(self, innovations: np.ndarray, predictions: np.ndarray, index: np.ndarray) -> int:
        """The second half of `watch`."""
        for rows in self._scores.blocks(0, len(index)):
            block = self._scores(innovations[rows], predictions[rows])
            calm = self.cusums.advance(block, index[rows])
            if calm < len(block):
                return rows.start + calm
        return len(index)

    @property
    def own_scores(self) -> np.ndarray:
        """The places of each channel's level among the scores, and then those of its size."""
        return np.arange(len(self._scores.channel))[self._scores.groups[1]]

    def started_anew(self, fresh: Baseline, kept: np.ndarray) -> Baseline:
        """At the same sample, with the evidence of a `fresh` baseline but for the `kept` scores."""
        baseline = copy(self)
        baseline._scores, baseline.cusums = deepcopy((fresh._scores, fresh.cusums))
        baseline.cusums.keep_from(self.cusums, kept)
        return baseline

    def alarm(self, values: np.ndarray, index: np.ndarray) -> Alarm:
        """Describe the alarm that the last of these samples raised."""
        evidence, owners = self.cusums.evidence().max(axis=0), self._scores.channel
        by_channel = np.zeros(len(self.watched))
        np.maximum.at(by_channel, owners[owners >= 0], evidence[owners >= 0])
        onset = max(self.cusums.onset(), int(index[0]))
        # A large change in one channel spills into those that it is correlated with, and clipping
        # makes them look alike. So the sizes before clipping decide among the suspects.
        whitener = deepcopy(self._whitener)
        whitener.restart()
        innovations = whitener.unclipped(values, index)[0][index >= onset]
        known = np.maximum((innovations == innovations).sum(axis=0), 1)
        oddity = np.abs(np.log(np.nansum(innovations**2, axis=0) / known + 1e-9))
        channel = np.where(by_channel >= _SUSPECT * by_channel.max(), oddity, -1).argmax()
        return Alarm(int(index[-1]), onset, float(evidence.max()), int(channel))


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
    variance = np.maximum(variance, _MIN_DEVIATION**2)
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
