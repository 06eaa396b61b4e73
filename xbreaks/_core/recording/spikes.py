"""Isolated spikes, which a Gaussian likelihood would take for a pair of breaks."""

from __future__ import annotations

import numpy as np

from ..kernel import kernel

_NEIGHBOURS = 24  # on each side
_WIDEST = 3  # samples
_GRAINS = 4  # about twice a usual move: among zeros, a few counts or a day's rain is no spike

# Heights are in upper quartiles of the neighbours' sizes: 1.15 deviations of Gaussian noise.
# These ratios are just off round, since whole numbers would tie, and their unit would then decide.
_LEAP_HEIGHT = 4.0003
_SPIKE_HEIGHT = 5.0003  # higher, since a spike is also kept out of the fitted models
_AWAY = 0.60003  # of its leap, by which a spike must be off the running median


@kernel
def _count_loud_after(errors: np.ndarray, height: float) -> np.ndarray:
    """A first test in a form that vectorises. Nearly every sample fails it."""
    counts = np.zeros(len(errors), dtype=np.uint8)
    for t in range(len(errors) - _NEIGHBOURS):
        bar, count = abs(errors[t]) / height, 0
        for ahead in range(1, _NEIGHBOURS + 1):
            count += abs(errors[np.uint64(t + ahead)]) >= bar  # unsigned: no test for wrap-around
        counts[t] = count
    return counts


@kernel
def isolated(errors: np.ndarray, height: float, grain: float) -> np.ndarray:
    """Mark the errors that tower over their neighbours on both sides.

    The start of a loud stretch has loud neighbours on one side, so it is not marked.
    """
    n = len(errors)
    marked, loud_after = np.zeros(n, dtype=np.bool_), _count_loud_after(errors, height)
    for t in range(n):
        bar = abs(errors[t]) / height
        if 4 * loud_after[t] > _NEIGHBOURS or not bar > _GRAINS * grain:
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


def driver_leaps(drivers: np.ndarray) -> np.ndarray:
    """The steps at which some of the (driver, sample) values leap, as on a holiday."""
    marked = [isolated(steps, _LEAP_HEIGHT, 0.0) for steps in np.diff(drivers)]
    return np.flatnonzero(np.any(marked, axis=0))


def blank_spikes(samples: np.ndarray, grain: float, explained: np.ndarray) -> None:
    """Set to NaN the samples that leap away from the running median. A lasting step does not.

    A leap at one of the `explained` steps, or just after, is a driver's effect and stays.
    """
    steps = samples[1:] - samples[:-1]
    leaps = np.flatnonzero(isolated(steps, _SPIKE_HEIGHT, grain))
    if len(leaps) and len(explained):
        leaps = np.setdiff1d(leaps, explained[:, None] + np.arange(_WIDEST + 1))
    if not len(leaps):
        return
    suspects = np.clip(leaps[:, None] + np.arange(1 - _WIDEST, 1 + _WIDEST), 0, len(samples) - 1)
    first = np.clip(suspects - _WIDEST, 0, len(samples) - 2 * _WIDEST - 1)
    around = np.sort(samples[first[..., None] + np.arange(2 * _WIDEST + 1)])  # NaN sorts last
    middle = np.isfinite(around).sum(axis=-1, keepdims=True) // 2
    away = np.abs(samples[suspects] - np.take_along_axis(around, middle, axis=-1)[..., 0])
    samples[suspects[away > _AWAY * np.abs(steps[leaps, None])]] = np.nan
