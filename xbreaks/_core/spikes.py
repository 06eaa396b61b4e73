"""Isolated spikes, which a Gaussian likelihood would take for a pair of breaks."""

from __future__ import annotations

import numpy as np

from .kernel import kernel

_NEIGHBOURS = 24  # on each side
_HEIGHT = 4.0  # in upper quartiles of the neighbours' sizes: 4.6 deviations of Gaussian noise
_WIDEST = 3  # samples


@kernel
def isolated(errors: np.ndarray, grain: float) -> np.ndarray:
    """Mark the errors that tower over their neighbours on both sides.

    The start of a loud stretch has loud neighbours on one side, so it is not marked.
    """
    n = len(errors)
    marked = np.zeros(n, dtype=np.bool_)
    for t in range(n):
        bar = abs(errors[t]) / _HEIGHT
        if not bar > grain:
            continue
        marked[t] = True
        # Near an end the windows slide inwards, so that they stay full.
        for first in (t + 1, t - _NEIGHBOURS):
            start = max(0, min(first, n - _NEIGHBOURS))
            window = errors[start : start + _NEIGHBOURS]
            quiet = loud = 0
            for i in range(len(window)):
                quiet += abs(window[i]) < bar
                loud += abs(window[i]) >= bar
            if quiet < max(3 * loud, _NEIGHBOURS // 3):
                marked[t] = False
                break
    return marked


def blank_spikes(samples: np.ndarray, grain: float) -> None:
    """Set to NaN each excursion that leaps away and is back within a few samples."""
    steps = samples[1:] - samples[:-1]
    leaps = np.flatnonzero(isolated(steps, grain))
    if len(leaps) < 2:
        return
    away, back = leaps[:-1], leaps[1:]
    returns = np.abs(steps[away] + steps[back]) < np.abs(steps[away] - steps[back]) / 3
    done = -1
    for pair in np.flatnonzero(returns & (back - away <= _WIDEST)):
        if away[pair] > done:  # the way back from one spike is not the start of another
            samples[away[pair] + 1 : back[pair] + 1] = np.nan
            done = back[pair]
