"""Scores: numbers for each sample, whose means move when the regime changes.

The terms are the innovations' levels, sizes, products and lagged products. The pooled scores add
terms up, so that a change which is spread thinly over many of them shows too.
"""

import itertools

import numpy as np

from ..kernel import kernel

_N_POOLED = 6  # scores, which come first
_BLOCK_VALUES = 2**16  # scores held at once
_DIRECTION_TIME = 50  # samples: the time constant with which the direction of a change is learnt
_VOLATILITY_TIME = 12  # samples: that of each channel's running variance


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
        _write_scores(
            innovations, predictions, self._edges, self._past, self._volatility, self._count,
            self._mean, self._trend, scores,
        )  # fmt: skip
        return scores

    def blocks(self, start: int, stop: int) -> list[slice]:
        """Runs of samples whose scores stay in the processor's cache."""
        step = max(1, _BLOCK_VALUES // len(self.channel))
        return [slice(first, first + step) for first in range(start, stop, step)]


@kernel
def _write_scores(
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
    """Write the (sample, score) `scores` of (sample, channel) `innovations` and `predictions`.

    `edges` are where the levels, sizes, products and lagged products start, and where the last end.
    A pooled score is the projection of some terms on a direction, which is fixed, or is that of the
    predictions, or is their own `trend`.

    Overwrites the state: the (lag * channel,) `past`, the (channel,) `volatility`, and the (score,)
    `count`, `mean` and `trend`. The volatility and the trend are exponentially weighted means.
    """
    n_channels = innovations.shape[1]
    levels, sizes, lagged, end = edges[0], edges[1], edges[3], edges[4]
    ones, now, centered = np.ones(n_channels), np.empty(n_channels), np.empty(end)
    for t in range(len(innovations)):
        row = scores[t]
        for i in range(n_channels):
            # High volatility is for the sizes to judge. It would inflate all the other terms.
            now[i] = innovations[t, i] / np.sqrt(max(volatility[i], 1.0))
            row[levels + i], row[sizes + i] = now[i], innovations[t, i] ** 2
        _update_ewma(row[sizes:], volatility, 1 / _VOLATILITY_TIME)
        _write_products(now, past, row[sizes + n_channels :])
        _recursive_residuals(row[levels:], count[levels:], mean[levels:], centered[levels:])
        # All noise grows or shrinks; all links do; all channels gain or lose autocorrelation.
        row[0] = _projection(centered[sizes : sizes + n_channels], ones)
        row[1] = _projection(now, predictions[t])
        own = centered[lagged : lagged + n_channels**2 : n_channels + 1].copy()
        row[2] = _projection(own, ones)
        # Any other change, along the way that the terms have gone of late.
        row[3] = _projection(centered[levels:sizes], trend[levels:sizes])
        row[4] = _projection(centered[sizes:lagged], trend[sizes:lagged])
        row[5] = _projection(centered[lagged:], trend[lagged:])
        _update_ewma(centered[levels:], trend[levels:], 1 / _DIRECTION_TIME)
        for j in range(len(past) - 1, -1, -1):
            past[j] = past[j - n_channels] if j >= n_channels else now[j]


@kernel
def _write_products(now: np.ndarray, past: np.ndarray, terms: np.ndarray) -> None:
    """Write each pair's product in `now`, and then those of `now` with each value in `past`."""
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
def _recursive_residuals(
    terms: np.ndarray, count: np.ndarray, mean: np.ndarray, centered: np.ndarray
) -> None:
    """Write the recursive residuals of `terms` into `centered`, and update `count` and `mean`.

    Each is (term - mean) sqrt(n / (n + 1)) after n earlier terms (Brown, Durbin and Evans, 1975).
    Unlike deviations from a fixed estimate, they share no error.
    """
    for k in range(len(terms)):
        known = terms[k] == terms[k]
        deviation, weight = terms[k] - mean[k], 1 / (count[k] + 1)
        centered[k] = deviation * np.sqrt(1 - weight)
        mean[k] += deviation * weight if known else 0.0
        count[k] += 1.0 if known else 0.0


@kernel
def _projection(terms: np.ndarray, direction: np.ndarray) -> float:
    """The known terms' component in a direction. NaN if they have none."""
    total = squares = 0.0
    for k in range(len(terms)):
        known = terms[k] == terms[k]
        total += terms[k] * direction[k] if known else 0.0
        squares += direction[k] * direction[k] if known else 0.0
    return total / np.sqrt(squares) if squares > 0 else np.nan


@kernel
def _update_ewma(terms: np.ndarray, average: np.ndarray, rate: float) -> None:
    """Move an exponentially weighted moving `average` towards the known `terms`, in place."""
    for k in range(len(average)):
        average[k] += (terms[k] - average[k]) * rate if terms[k] == terms[k] else 0.0
