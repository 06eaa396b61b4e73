"""Isolated spikes, which a Gaussian likelihood would take for a pair of breaks."""

import numpy as np

from ..kernel import lean_kernel

_NEIGHBOURS = 24  # on each side
_WIDEST = 3  # samples
_GRAINS = 4  # about twice a usual move: among zeros, a few counts or a day's rain is no spike

# Heights are in upper quartiles of the neighbours' sizes: 1.15 deviations of Gaussian noise.
# These ratios are just off round, since whole numbers would tie, and their unit would then decide.
_LEAP_HEIGHT = 4.0003
_SPIKE_HEIGHT = 5.0003  # higher, since a spike is also kept out of the fitted models
_AWAY = 0.60003  # of its leap, by which a spike must be off the running median


def driver_leaps(drivers: np.ndarray) -> np.ndarray:
    """The (recording * trial, step) at which a driver leaps, as on a holiday, or has just done so.

    `drivers` is (recording, trial, driver, sample).
    """
    n_recordings, n_trials, n_drivers, n_samples = drivers.shape
    explained = np.zeros((n_recordings * n_trials, max(n_samples - 1, 0)), dtype=bool)
    if n_drivers and explained.size:
        sizes = np.abs(np.diff(drivers)).reshape(-1, n_samples - 1)
        leaps = _isolated(sizes, _LEAP_HEIGHT, np.zeros(len(sizes)))
        leaps = leaps.reshape(len(explained), n_drivers, -1).max(axis=1)
        for delay in range(min(_WIDEST + 1, n_samples - 1)):
            explained[:, delay:] |= leaps[:, : n_samples - 1 - delay]
    return explained


def blank_spikes(
    samples: np.ndarray, grain: np.ndarray, explained: np.ndarray | None = None
) -> bool:
    """Set to NaN the (series, sample) that leap away from the running median, and say if any may.

    A lasting step stays, and so does a leap at one of the (series, step) that are `explained`.
    """
    n_samples, sizes = samples.shape[1], np.abs(np.diff(samples))
    is_leap = _isolated(sizes, _SPIKE_HEIGHT, grain)
    if explained is not None:
        is_leap &= ~explained
    if not is_leap.any():
        return False
    series, leaps = np.divmod(np.flatnonzero(is_leap)[:, None], n_samples - 1)
    suspects = np.clip(leaps + np.arange(1 - _WIDEST, 1 + _WIDEST), 0, n_samples - 1)
    first = np.clip(suspects - _WIDEST, 0, n_samples - 2 * _WIDEST - 1)
    around = samples[series[..., None], first[..., None] + np.arange(2 * _WIDEST + 1)]
    around.sort()  # NaN sorts last
    middle = np.isfinite(around).sum(axis=-1, keepdims=True) // 2
    away = np.abs(samples[series, suspects] - np.take_along_axis(around, middle, axis=-1)[..., 0])
    leap, suspect = np.nonzero(away > _AWAY * sizes[series, leaps])
    samples[series[leap, 0], suspects[leap, suspect]] = np.nan
    return True


def _isolated(sizes: np.ndarray, height: float, grain: np.ndarray) -> np.ndarray:
    """Mark the (series, step) `sizes` that are far above their neighbours on both sides.

    The start of a noisy stretch has large neighbours on one side, so it is not marked.
    """
    marked = np.zeros(sizes.shape, dtype=bool)
    _mark_isolated(sizes, height, grain, np.zeros((2, sizes.shape[1])), marked)
    return marked


@lean_kernel
def _mark_isolated(
    sizes: np.ndarray, height: float, grain: np.ndarray, scratch: np.ndarray, marked: np.ndarray
) -> None:
    n, of_three, reached = sizes.shape[1], scratch[0], scratch[1]
    for series in range(len(sizes)):
        size = sizes[series]
        # A first test that vectorises, and that nearly every step fails: a size that seven of the
        # next neighbours reach, one in each three, is too noisy a background.
        for t in range(n - 2):
            largest = 0.0
            for ahead in range(3):
                largest = size[t + ahead] if size[t + ahead] > largest else largest
            of_three[t] = largest
        for t in range(n - _NEIGHBOURS):
            least = np.inf
            for three in range(_NEIGHBOURS // 4 + 1):
                largest = of_three[t + 1 + 3 * three]
                least = largest if largest < least else least
            reached[t] = height * least
        for t in range(n):
            if not size[t] > reached[t]:
                continue
            bar = size[t] / height
            is_isolated = bar > _GRAINS * grain[series]
            # Near an end the windows slide inwards, so that they stay full.
            for first in (t + 1, t - _NEIGHBOURS):
                start = max(0, min(first, n - _NEIGHBOURS))
                window = size[start : start + _NEIGHBOURS * is_isolated]
                n_below = n_above = 0
                for i in range(len(window)):
                    n_below += window[i] < bar
                    n_above += window[i] >= bar
                is_isolated = n_below >= max(3 * n_above, _NEIGHBOURS // 3)
            marked[series, t] = is_isolated
