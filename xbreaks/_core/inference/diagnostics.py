"""What stands against a segment's tests and bootstrap draws, in words for the user.

Whether a filter has emptied a band of frequencies, so that no autoregression can fit.

A filter leaves a cliff in the spectrum. The power of a natural signal falls gradually, and a sharp
rhythm is too narrow to raise the level beside it.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal.windows import blackmanharris

from ..arrays import nanquantile
from .estimates import Fit
from .rows import Rows

# Takes a message and the segment that it is about, whose name is to replace "{segments}".
Notify = Callable[[str, int], None]

_MEMORY = (
    "The residuals are autocorrelated in {segments}, so lags is too low, and p values may be too "
    "small and bands too narrow. Fit again with more, as in data.breaks.fit(result, lags='auto')."
)
_BAND_LIMITED = (
    "The data are band-limited in {segments}: a filter has emptied part of the spectrum. No test "
    "or band of a VAR holds on such data, with any number of lags, and many absent links will look "
    "significant. Fit and test the unfiltered recording at the same breaks. A notch, or a "
    "high-pass against slow drift, does no harm."
)
_COLLINEAR = (
    "Some channels are exact combinations of others in {segments}, as after an average reference. "
    "Their links cannot be told apart, so their tests are NaN, and a bootstrap splits their effect "
    "among them. Leave one of them out, and fit again."
)
_TRIALS_DIFFER = (
    "The pooled recordings differ in their links by more than chance in {segments}, so p values "
    "are too small and bands too narrow. If they are subjects, detect with share= in place of "
    "pool=, and test with across=."
)
_UNIT_ROOT = (
    "The model is near a unit root in {segments}, as for random walks and trends, so p values may "
    "be far too small, and bands misplaced. Difference the data, as in data.diff('time'), and fit "
    "again."
)
# In 99 of 100 random walks of n samples, the fitted root is within this many nths of one. That is
# the Dickey-Fuller quantile. A short segment is that close with any root, so it must be large too.
_WALK_WITHIN, _MIN_ROOT = 20.0, 0.9


_MAX_SAMPLES, _MAX_SERIES = 8192, 256  # more would not change the answer
_MIN_VALUES = 256  # with fewer, chance alone can make a cliff
_WINDOWS = (64, 1024)  # the shortest and the longest, in samples
_CLIFF = 10**2.0  # the fall in power: 20 decibels
_FIRST_EDGE = 20  # bins, below which the window's own width hides the shape of the spectrum
_N_EDGES = 48


def doubts_about(fit: Fit, rows: Rows, radius: float) -> list[str]:
    """The messages for a `fit` to these `rows`, whose sparse model has this spectral `radius`."""
    is_filtered = is_band_limited(rows.values, rows.start, rows.stop, rows.channels)
    is_near_unit_root = radius > max(1 - _WALK_WITHIN / (rows.stop - rows.start), _MIN_ROOT)
    # A filter also causes memory and roots near 1, and then their usual cures do not help.
    applies = {
        _BAND_LIMITED: is_filtered,
        _UNIT_ROOT: is_near_unit_root and not is_filtered,
        _MEMORY: fit.has_memory and not is_filtered,
        _COLLINEAR: fit.is_collinear,
        _TRIALS_DIFFER: fit.trials_differ,
    }
    return [message for message in applies if applies[message]]


def is_band_limited(values: np.ndarray, start: int, stop: int, channels: np.ndarray) -> bool:
    """Whether the spectra of most `channels` of (trial, time, variable) `values` have a cliff."""
    samples = values[:, start : min(stop, start + _MAX_SAMPLES)][..., channels]
    power = _spectra(samples[: max(_MAX_SERIES // len(channels), 1)])
    if not len(power):
        return False
    n_bins = power.shape[1]
    edges = np.unique(np.geomspace(_FIRST_EDGE, 0.975 * n_bins, _N_EDGES).astype(int)).tolist()
    low_pass = [(slice(edge // 3, 4 * edge // 5), slice(edge, 5 * edge // 4)) for edge in edges]
    high_pass = [(slice(edge, 2 * edge), slice(edge // 4, edge // 2)) for edge in edges]
    falls = [
        nanquantile(power[:, passed], 0.25) / power[:, stopped].mean(axis=1)
        for passed, stopped in low_pass + high_pass
    ]
    return bool(np.median(falls, axis=1).max() > _CLIFF)


def _spectra(samples: np.ndarray) -> np.ndarray:
    """Welch's (channel, bin) spectra, of those channels that have a window with no gap."""
    n_trials, n_samples, _ = samples.shape
    length = min(int(np.clip(n_trials * n_samples // 3, *_WINDOWS)), n_samples)
    if length < _WINDOWS[0] or samples.size < _MIN_VALUES:
        return np.empty((0, 0))
    windows = sliding_window_view(samples.astype(float), length, axis=1)[:, :: length // 2]
    windows = np.where(np.isfinite(windows), windows, np.nan)
    windows -= windows.mean(axis=-1, keepdims=True)
    size = np.fmax.reduce(np.abs(windows), axis=(0, 1, 3))
    windows /= np.where(size > 0, size, np.nan)[:, None]
    power = np.nansum(np.abs(np.fft.rfft(windows * blackmanharris(length))) ** 2, axis=(0, 1))
    return power[(power > 0).all(axis=1)]
