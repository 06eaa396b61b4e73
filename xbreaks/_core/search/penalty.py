"""The penalty for a break: what noise can gain, and more where the model does not quite fit.

The penalty is ``least * ratio ** misfit``, in units of deviance, as gains are.

- The *least penalty* is a Bonferroni bound on the gain of a needless break.
- The *misfit*, from 0 to 1, rises with the count of *near misses*: merges that gain more than noise
  usually does, but hardly the least penalty. As in the slope heuristic of Birgé and Massart (2007),
  the surplus breaks show how much misfit there is.
- The *ratio*, from 1 to `MAX_PENALTY_RATIO`, grows with the number of values.

Every count is soft: a merge's share in it is piecewise linear in its gain, so that a small change
of the data cannot make the penalty jump. The constants were chosen on the cases and recordings of
the accuracy page.
"""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import chdtri

# The chance that Gaussian noise gives a recording a false break, before the margin is added.
_FALSE_ALARM_RATE = 0.02
_MARGIN_PER_PARAMETER = 0.75  # deviance, against false breaks under a unit root or long tails

# A gain's *nearness* is 0 at the usual gain of noise, and 1 at the least penalty.
_USUAL_RANK = 20  # merges of noise that exceed the usual gain; those below it show no misfit
_MIN_USUAL_GAIN = 0.1  # least penalties, or among few merges even no gain would be a near miss
# In nearness: a merge's share as a near miss rises from 0 to 1, stays there, and falls to 0. What
# it loses in that fall counts as a break, so that clear breaks do not pass for misfit.
_NEAR_MISS_KNOTS = (0.0, 0.55, 0.8, 1.5)
# Breaks that halve the count of near misses: among hundreds of true ones, some fall short.
_BREAKS_HALVING_MISSES = 24
# Near misses for a misfit of 0 and of 1: as many as noise gives, and as many as leave no doubt.
_MISFIT_RAMP = (2.3, 5.8)

# The penalty at full misfit, in deviance for each sample and channel. It is more than resting EEG
# or a steady gait gains, which would otherwise be cut up.
_PENALTY_PER_VALUE = 0.05
_MAX_CHANNELS = 28  # that count towards it: more add no misfit of their own, and would hide breaks
# The bound on the penalty, in least penalties, so that a brief event in a long recording shows.
MAX_PENALTY_RATIO = 12.0
# Strong breaks that halve that bound's excess over 1, as short segments gain too little to pay it.
_STRONG_HALVING_RATIO = 6
_STRONG_RAMP = (4.0, 12.0)  # gains in least penalties, at which a break is 0 and 1 strong break


def min_penalty(n_parameters: ArrayLike, n_places: float) -> np.ndarray:
    """The least penalty for a break between segments of d = `n_parameters`, in the shape of d.

    In Gaussian noise a needless break gains a chi-squared(d) amount less its mean d. This is the
    upper quantile of that gain, with Bonferroni's correction for `n_places`, plus a margin.
    """
    quantile = chdtri(n_parameters, _FALSE_ALARM_RATE / n_places)
    return quantile - np.multiply(1 - _MARGIN_PER_PARAMETER, n_parameters)


def break_penalty(
    gains: np.ndarray, owner: np.ndarray, n_parameters: np.ndarray, n_samples: int, n_channels: int
) -> np.ndarray:
    """The (recording,) penalty, by the module's rule. It is continuous in the `gains`.

    `gains` and their recordings `owner` are (merge,), from bottom-up merging. `n_parameters` is
    (recording,), and counts those of one segment.
    """

    def count(shares: np.ndarray) -> np.ndarray:
        return np.bincount(owner, shares, minlength=len(n_parameters))

    least = min_penalty(n_parameters, n_samples)
    n_merges = count(np.ones(len(gains)))
    usual = chdtri(n_parameters, _USUAL_RANK / np.maximum(n_merges, _USUAL_RANK)) - n_parameters
    usual = np.maximum(usual, _MIN_USUAL_GAIN * least)
    nearness = (gains - usual[owner]) / (least - usual)[owner]
    n_near_misses = count(np.interp(nearness, _NEAR_MISS_KNOTS, [0, 1, 1, 0]))
    n_breaks = count(np.interp(nearness, _NEAR_MISS_KNOTS[2:], [0, 1]))
    n_strong = count(np.interp(gains / least[owner], _STRONG_RAMP, [0, 1]))
    n_near_misses = n_near_misses / (1 + n_breaks / _BREAKS_HALVING_MISSES)
    misfit = np.interp(n_near_misses, _MISFIT_RAMP, [0, 1])
    # Unlike chance, misfit gains in proportion to the number of values.
    ratio = _PENALTY_PER_VALUE * n_samples * min(n_channels, _MAX_CHANNELS) / least
    ratio = np.minimum(ratio, 1 + (MAX_PENALTY_RATIO - 1) / (1 + n_strong / _STRONG_HALVING_RATIO))
    return least * np.maximum(ratio, 1) ** misfit
