"""Scores: numbers for each sample, whose means move when the regime changes.

The terms are the innovations' levels, sizes, products and lagged products. The pooled scores add
terms up, so that a change which is spread thinly over many of them shows too.
"""

import itertools

import numpy as np

from ..kernel import kernel

_N_POOLED = 6
_BLOCK = 2**16  # scores held at once
_MEMORY = 50  # samples over which the direction of a change is learnt
_VOLATILITY_MEMORY = 12


def count_scores(n_channels: int, lags: int) -> int:
    """How many scores a sample has."""
    return _N_POOLED + 2 * n_channels + n_channels * (n_channels - 1) // 2 + lags * n_channels**2


class Scores:
    """Turns innovations into (sample, score), and remembers what the next samples need.

    Attributes
    ----------
    groups : tuple of slice
        The pooled scores, those of one channel, and those of a pair.
    families : list of slice
        Scores of one kind. Each pooled score is a kind of its own.
    channel : (score,)
        Whose each term is. A lagged product is its target's.
    """

    def __init__(self, n_channels: int, lags: int) -> None:
        each = np.arange(n_channels)
        owners = [each, each, np.repeat(each, each), np.tile(each, lags * n_channels)]
        self._edges = np.cumsum([_N_POOLED, *map(len, owners)])
        self.channel = np.concatenate([np.full(_N_POOLED, -1), *owners])
        edges = [*range(_N_POOLED), *self._edges]
        self.families = [slice(*pair) for pair in itertools.pairwise(edges) if pair[0] < pair[1]]
        pairs, end = self._edges[[2, 4]]
        self.groups = (slice(0, _N_POOLED), slice(_N_POOLED, pairs), slice(pairs, end))
        self._past = np.full(lags * n_channels, np.nan)
        self._volatility = np.ones(n_channels)
        self._count, self._mean, self._trend = np.zeros((3, len(self.channel)))

    def __call__(self, innovations: np.ndarray, predictions: np.ndarray) -> np.ndarray:
        """The scores of the next samples: NaN where an innovation that they need is."""
        scores = np.empty((len(innovations), len(self.channel)))
        _score(
            innovations, predictions, self._edges, self._past, self._volatility, self._count,
            self._mean, self._trend, scores,
        )  # fmt: skip
        return scores

    def blocks(self, start: int, stop: int) -> list[slice]:
        """Runs of samples whose scores stay in the processor's cache."""
        step = max(1, _BLOCK // len(self.channel))
        return [slice(first, first + step) for first in range(start, stop, step)]


@kernel
def _score(
    innovations: np.ndarray,
    predictions: np.ndarray,
    edges: np.ndarray,
    past: np.ndarray,
    volatility: np.ndarray,
    count: np.ndarray,
    mean: np.ndarray,
    trend: np.ndarray,
    scores: np.ndarray,
) -> None:
    n_channels = innovations.shape[1]
    levels, sizes, lagged, end = edges[0], edges[1], edges[3], edges[4]
    ones, now, centered = np.ones(n_channels), np.empty(n_channels), np.empty(end)
    for t in range(len(innovations)):
        row = scores[t]
        for i in range(n_channels):
            # High volatility is for the sizes to judge. It would inflate all the other terms.
            now[i] = innovations[t, i] / np.sqrt(max(volatility[i], 1.0))
            row[levels + i], row[sizes + i] = now[i], innovations[t, i] ** 2
        _follow(row[sizes:], volatility, 1 / _VOLATILITY_MEMORY)
        _products(now, past, row[sizes + n_channels :])
        _center(row[levels:], count[levels:], mean[levels:], centered[levels:])
        # All noise grows or shrinks; all links do; all channels gain or lose memory.
        row[0] = _along(centered[sizes : sizes + n_channels], ones)
        row[1] = _along(now, predictions[t])
        own = centered[lagged : lagged + n_channels**2 : n_channels + 1].copy()
        row[2] = _along(own, ones)
        # Any other change, along the way that the terms have gone of late.
        row[3] = _along(centered[levels:sizes], trend[levels:sizes])
        row[4] = _along(centered[sizes:lagged], trend[sizes:lagged])
        row[5] = _along(centered[lagged:], trend[lagged:])
        _follow(centered[levels:], trend[levels:], 1 / _MEMORY)
        for j in range(len(past) - 1, -1, -1):
            past[j] = past[j - n_channels] if j >= n_channels else now[j]


@kernel
def _products(now: np.ndarray, past: np.ndarray, terms: np.ndarray) -> None:
    n_channels, place = len(now), 0
    for i in range(n_channels):
        products = terms[place:]
        for j in range(i):
            products[j] = now[i] * now[j]
        place += i
    for earlier in past:
        products = terms[place:]
        for i in range(n_channels):
            products[i] = now[i] * earlier
        place += n_channels


@kernel
def _center(terms: np.ndarray, count: np.ndarray, mean: np.ndarray, centered: np.ndarray) -> None:
    """Recursive residuals: unlike deviations from a fixed estimate, they share no error."""
    for k in range(len(terms)):
        known = terms[k] == terms[k]
        deviation, weight = terms[k] - mean[k], 1 / (count[k] + 1)
        centered[k] = deviation * np.sqrt(1 - weight)
        mean[k] += deviation * weight if known else 0.0
        count[k] += 1.0 if known else 0.0


@kernel
def _along(terms: np.ndarray, direction: np.ndarray) -> float:
    """The known terms' component in a direction. NaN if they have none."""
    total = squares = 0.0
    for k in range(len(terms)):
        known = terms[k] == terms[k]
        total += terms[k] * direction[k] if known else 0.0
        squares += direction[k] * direction[k] if known else 0.0
    return total / np.sqrt(squares) if squares > 0 else np.nan


@kernel
def _follow(terms: np.ndarray, average: np.ndarray, rate: float) -> None:
    for k in range(len(average)):
        average[k] += (terms[k] - average[k]) * rate if terms[k] == terms[k] else 0.0
