"""The in-control model of one regime: its whitener, and CUSUMs calibrated on its scores."""

import math
from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from ..kernel import kernel
from ..settings import Settings
from .cusums import Cusums
from .innovations import Whitener
from .scores import Scores

_MIN_SUSPECT_SHARE = 0.7  # of the strongest channel's evidence, for another to be a suspect too
# A score of Gaussian innovations has a deviation near 1. One of rare events may not have moved yet.
_MIN_DEVIATION = 0.5
_MAX_BATCHES = 20  # that fit in a regime end to end, which sets their length
_STEPS_PER_BATCH = 4  # batches overlap, and start a step apart
_STANDARD_ERROR = math.sqrt(2 / _MAX_BATCHES)  # of the inflation of an independent score
# Batches miss the slowest part of a dependence, and scores that come in bursts stray further than
# their variance says. So dependence that is evident counts this many times.
_SAFETY_FACTOR = 2.0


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
        min_inflation: np.ndarray | None,
    ) -> None:
        """`watched` is a (channel,) mask, and `min_inflation` counts only if it is (score,)."""
        self._whitener = Whitener(values, index, watched, settings)
        self.watched = watched
        half = len(values) // 2
        innovations, predictions = self._whitener(values, index)
        center, deviation, self.inflation = calibrate(innovations, predictions, self._whitener.lags)
        if min_inflation is not None and min_inflation.shape == self.inflation.shape:
            self.inflation = np.maximum(self.inflation, min_inflation)

        self._scores = Scores(len(watched), self._whitener.lags)
        self.cusums = Cusums(center, deviation, self.inflation, self._scores.groups, run_length)
        for rows in self._scores.blocks(half, len(values)):
            self.cusums.learn(self._scores(innovations[rows], predictions[rows]))

    def whiten(self, values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The innovations and predictions of the next (sample, channel), for `advance`."""
        return self._whitener(values, index)

    def advance(self, innovations: np.ndarray, predictions: np.ndarray, index: np.ndarray) -> int:
        """Run the CUSUMs on the next samples, and return how many came before an alarm."""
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

    def restarted(self, fresh: Baseline, kept: np.ndarray) -> Baseline:
        """At the same sample, with the evidence of a `fresh` baseline but for the `kept` scores."""
        baseline = copy(self)
        baseline._scores, baseline.cusums = deepcopy((fresh._scores, fresh.cusums))
        baseline.cusums.keep_from(self.cusums, kept)
        return baseline

    def alarm(self, values: np.ndarray, index: np.ndarray) -> Alarm:
        """Date the alarm that the last of these (sample, channel) raised, and name its channel."""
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
        size = np.abs(np.log(np.nansum(innovations**2, axis=0) / known + 1e-9))
        channel = np.where(by_channel >= _MIN_SUSPECT_SHARE * by_channel.max(), size, -1).argmax()
        return Alarm(int(index[-1]), onset, float(evidence.max()), int(channel))


class Calibration(NamedTuple):
    """Each is (score,)."""

    center: np.ndarray
    deviation: np.ndarray
    inflation: np.ndarray  # a cautious ratio of the long-run variance to the variance


def calibrate(innovations: np.ndarray, predictions: np.ndarray, lags: int) -> Calibration:
    """Each score's in-control mean, standard deviation and variance inflation.

    The (sample, channel) `innovations` and `predictions` are what the `Whitener` makes of the
    samples that it learnt from. The mean is that of their second half. The inflation is
    1 + `_SAFETY_FACTOR` * excess, where the excess is the long-run variance over the variance,
    less 1 and less a standard error, and is never negative.
    """
    n_samples, n_channels = innovations.shape
    step = round(max(math.sqrt(n_samples), n_samples / _MAX_BATCHES) / _STEPS_PER_BATCH)
    moments = []
    # Each half has means of its own, since the model is closer to the one that it was fitted to.
    for half in np.s_[: n_samples // 2, n_samples // 2 :]:
        scores = Scores(n_channels, lags)
        moments.append(_batch_moments(scores, innovations[half], predictions[half], step))
    _, variance, long_run = np.mean(moments, axis=0)
    variance = np.maximum(variance, _MIN_DEVIATION**2)
    excess = long_run / variance - 1
    for family in scores.families:
        # One score's estimate is rough, so it gets at least what its kind has.
        shared = excess[family].mean() - _STANDARD_ERROR / math.sqrt(len(excess[family]))
        excess[family] = np.maximum(excess[family] - _STANDARD_ERROR, max(shared, 0))
    return Calibration(moments[1][0], np.sqrt(variance), 1 + _SAFETY_FACTOR * excess)


def _batch_moments(
    scores: Scores, innovations: np.ndarray, predictions: np.ndarray, step: int
) -> tuple[np.ndarray, ...]:
    """The (score,) means, variances and long-run variances, from (sample, channel) arrays.

    The last are by a variant of overlapping batch means (Meketon and Schmeiser, 1984), whose
    batches start `step` samples apart, and not at every sample.
    """
    starts = range(0, len(innovations), step)
    sums, counts = np.zeros((2, len(starts), len(scores.channel)))
    squares = np.zeros(len(scores.channel))
    for place, start in enumerate(starts):
        rows = slice(start, start + step)
        block = scores(innovations[rows], predictions[rows])
        _add_moments(block, counts[place], sums[place], squares)
    count = np.maximum(counts.sum(axis=0), 1)
    mean = sums.sum(axis=0) / count
    spread, expected = np.zeros((2, len(mean)))
    for first in range(len(starts) - _STEPS_PER_BATCH + 1):
        batch = slice(first, first + _STEPS_PER_BATCH)
        size = counts[batch].sum(axis=0)
        spread += (sums[batch].sum(axis=0) - size * mean) ** 2
        expected += size * (1 - size / count)
    variance = (squares - count * mean**2) / np.maximum(count - 1, 1)
    return mean, variance, spread / np.maximum(expected, 1)


@kernel
def _add_moments(
    scores: np.ndarray, count: np.ndarray, total: np.ndarray, squares: np.ndarray
) -> None:
    """Add the known (sample, score) `scores` to the three (score,) sums."""
    for t in range(len(scores)):
        row = scores[t]
        for k in range(len(row)):
            value = row[k] if row[k] == row[k] else 0.0
            count[k] += 1.0 if row[k] == row[k] else 0.0
            total[k] += value
            squares[k] += value * value
