"""Whether a filter has emptied a band of frequencies, so that no autoregression can fit.

A filter leaves a cliff in the spectrum. The power of a natural signal falls gradually, and a sharp
rhythm is too narrow to raise the level beside it.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal.windows import blackmanharris

from ..arrays import quantile_of

_MOST_SAMPLES, _MOST_SERIES = 8192, 256  # more would not change the answer
_FEWEST_VALUES = 256  # with fewer, chance alone can make a cliff
_WINDOWS = (64, 1024)  # the shortest and the longest, in samples
_CLIFF = 10**2.0  # the fall in power: 20 decibels
_FIRST_EDGE = 20  # bins, below which the window's own width hides the shape of the spectrum
_N_EDGES = 48


def is_band_limited(values: np.ndarray, start: int, stop: int, channels: np.ndarray) -> bool:
    """Whether the spectra of most `channels` of (trial, time, variable) `values` have a cliff."""
    samples = values[:, start : min(stop, start + _MOST_SAMPLES)][..., channels]
    power = _spectra(samples[: max(_MOST_SERIES // len(channels), 1)])
    if not len(power):
        return False
    n_bins = power.shape[1]
    edges = np.unique(np.geomspace(_FIRST_EDGE, 0.975 * n_bins, _N_EDGES).astype(int)).tolist()
    low_pass = [(slice(edge // 3, 4 * edge // 5), slice(edge, 5 * edge // 4)) for edge in edges]
    high_pass = [(slice(edge, 2 * edge), slice(edge // 4, edge // 2)) for edge in edges]
    falls = [
        quantile_of(power[:, passed], 0.25) / power[:, stopped].mean(axis=1)
        for passed, stopped in low_pass + high_pass
    ]
    return bool(np.median(falls, axis=1).max() > _CLIFF)


def _spectra(samples: np.ndarray) -> np.ndarray:
    """Welch's (channel, bin) spectra, of those channels that have a window with no gap."""
    n_trials, n_samples, _ = samples.shape
    length = min(int(np.clip(n_trials * n_samples // 3, *_WINDOWS)), n_samples)
    if length < _WINDOWS[0] or samples.size < _FEWEST_VALUES:
        return np.empty((0, 0))
    windows = sliding_window_view(samples.astype(float), length, axis=1)[:, :: length // 2]
    windows = np.where(np.isfinite(windows), windows, np.nan)
    windows -= windows.mean(axis=-1, keepdims=True)
    size = np.fmax.reduce(np.abs(windows), axis=(0, 1, 3))
    windows /= np.where(size > 0, size, np.nan)[:, None]
    power = np.nansum(np.abs(np.fft.rfft(windows * blackmanharris(length))) ** 2, axis=(0, 1))
    return power[(power > 0).all(axis=1)]
