"""The penalty for a break, after the slope heuristic of Birgé and Massart (2007).

What a further break gains, once there are too many, shows what chance and misfit can give in this
recording. A real break must gain several times that. Where the gains fade with no such drop, the
model fits nowhere exactly, and the penalty is several times the least instead.
"""

from __future__ import annotations

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

_ALARM_RATE = 0.02
_MISFIT = 0.75  # gained by each parameter beyond the Gaussian 1, as under a unit root or long tails
_DROP = 6.0  # from the last real break to those that are too many
RESTLESS = 4.0  # the penalty where there is no such drop, over the least


def least_penalty(n_parameters: ArrayLike, n_places: float) -> np.ndarray:
    """How far above its mean a chi-squared gain gets at the best of `n_places`, with some room."""
    return chdtri(n_parameters, _ALARM_RATE / n_places) - np.multiply(1 - _MISFIT, n_parameters)


def slope_penalty(
    gains: np.ndarray, n_samples: int, least: float, *, saturated: bool = False
) -> float:
    """The penalty, from the `gains` of all the merges, made to fall as breaks are added.

    A `saturated` model wanted more terms than it may have, so its misfit can wander far. Unless a
    drop shows one, it then takes twice the restless penalty to prove that there is any break.
    """
    # The other merges join a few blocks each, and gain little whatever the recording.
    gains = np.sort(gains)[::-1][: len(gains) // 3 + 1]
    if not len(gains):
        return least
    counts, last = np.arange(len(gains) + 1), len(gains) - 1
    too_many = np.minimum(counts * 5 // 4 + 4, last)
    far_too_many = min(round(np.sqrt(n_samples)), last)
    most = RESTLESS * max(least, gains[far_too_many])
    if saturated and gains[0] < 2 * most:
        most *= 2
    penalties = np.minimum(np.maximum(_DROP * gains[too_many], least), most)
    # The largest number of breaks that all pay the penalty which that number implies.
    return float(penalties[counts[1:][gains >= penalties[1:]].max(initial=0)])


def stands_out(gains: np.ndarray, least: np.ndarray) -> np.ndarray:
    """Whether each row of `gains` has a break that pays `least`, and that few others come near."""
    gains = np.sort(gains)[:, ::-1]
    return gains[:, 0] > np.maximum(least, RESTLESS * gains[:, min(4, gains.shape[1] - 1)])
