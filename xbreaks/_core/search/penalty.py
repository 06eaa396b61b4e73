"""The penalty for a break: what noise can gain, and more where the model does not quite fit.

As in the slope heuristic of Birgé and Massart (2007), the breaks that are too many show how much
misfit there is. The constants were chosen on the cases and recordings of the accuracy page.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

_ALARM_RATE = 0.02  # of Gaussian noise, by Bonferroni's bound over all places
_ROOM = 0.75  # gained by each parameter beyond the Gaussian 1, as under a unit root or long tails

# A near miss is a gain between what noise often gives, at 0, and the least penalty, at 1.
_OFTEN, _MIN_USUAL = 20, 0.1  # the merges of noise that gain that much, and a floor under it
_NEAR_MISS = (0.0, 0.55, 0.8, 1.5)  # counted in full between the inner two, and not past the outer
_STRONG = (4.0, 12.0)  # least penalties: a break that counts not at all, and in full

_NEAR_MISSES = (2.3, 5.8)  # as many as noise gives, and as many as leave no doubt of misfit
_BREAKS_PER_NEAR_MISS = 24  # among hundreds of true breaks, some fall short
_MISFIT_PER_VALUE = 0.05  # more than resting EEG or a steady gait gains, per sample and channel
_MAX_CHANNELS = 28  # further channels share their misfit with these
MAX_PENALTY_RATIO = 12.0  # least ones, so that a brief event in a long recording still shows
_HALVING_BREAKS = 6  # so many strong breaks halve that limit, as the segments are then short


def min_penalty(n_parameters: ArrayLike, n_places: float) -> np.ndarray:
    """How far above its mean a chi-squared gain gets at the best of `n_places`, with some room."""
    return chdtri(n_parameters, _ALARM_RATE / n_places) - np.multiply(1 - _ROOM, n_parameters)


def break_penalty(
    gains: np.ndarray, owner: np.ndarray, n_parameters: np.ndarray, n_samples: int, n_channels: int
) -> np.ndarray:
    """Each recording's penalty, from the `gains` of its merges. It moves continuously with them."""

    def count(shares: np.ndarray) -> np.ndarray:
        return np.bincount(owner, shares, minlength=len(n_parameters))

    least, n_merges = min_penalty(n_parameters, n_samples), count(np.ones(len(gains)))
    usual = chdtri(n_parameters, _OFTEN / np.maximum(n_merges, _OFTEN)) - n_parameters
    usual = np.maximum(usual, _MIN_USUAL * least)
    nearness = (gains - usual[owner]) / (least - usual)[owner]
    n_near_misses = count(np.interp(nearness, _NEAR_MISS, [0, 1, 1, 0]))
    n_breaks = count(np.interp(nearness, _NEAR_MISS[2:], [0, 1]))
    n_strong = count(np.interp(gains / least[owner], _STRONG, [0, 1]))
    n_near_misses = n_near_misses / (1 + n_breaks / _BREAKS_PER_NEAR_MISS)
    misfit = np.interp(n_near_misses, _NEAR_MISSES, [0, 1])
    # Unlike chance, misfit gains in proportion to the number of values.
    ratio = _MISFIT_PER_VALUE * n_samples * min(n_channels, _MAX_CHANNELS) / least
    ratio = np.minimum(ratio, 1 + (MAX_PENALTY_RATIO - 1) / (1 + n_strong / _HALVING_BREAKS))
    return least * np.maximum(ratio, 1) ** misfit
