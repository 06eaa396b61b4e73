"""What is normal in one regime, and the evidence that the samples have left it."""

from copy import copy, deepcopy
from typing import NamedTuple

import numpy as np

from ..settings import Settings
from .calibration import calibrate
from .cusums import Cusums
from .innovations import Whitener
from .scores import Scores

_SUSPECT = 0.7  # the share of the strongest channel's evidence that makes another a suspect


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
