"""Diagnostics of a segment's tests and bootstrap draws, and the warnings that they give.

Band-limited data, unit roots and autocorrelated residuals are looked for here. Collinear channels
and trials that differ show in the fit itself.
"""

from collections.abc import Callable

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy.signal.windows import blackmanharris
from scipy.special import ndtri

from ..arrays import nanquantile
from .estimates import Fit
from .rows import Rows

# Takes a message and the segment that it is about, whose name is to replace "{segments}".
Notify = Callable[[str, int], None]

_AUTOCORRELATED = (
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

# In 99 of 100 random walks of n samples, the Dickey-Fuller statistic n (1 - root) is below this.
_MAX_DICKEY_FULLER = 20.0
_MIN_ROOT = 0.9  # for a warning, since in a short segment any root has so small a statistic

_EXTRA_LAGS = 8  # at which residuals are tested, past those of the model
_MIN_AUTOCORRELATION = 0.1  # a smaller one hardly moves a standard error
_AUTOCORRELATION_ALPHA = 1e-4  # the chance of finding some in a segment that has none

_MAX_SAMPLES, _MAX_SERIES = 8192, 256  # read for the spectra: more would not change the answer
_MIN_VALUES = 256  # over all series: with fewer, chance alone can make a cliff
_MIN_WINDOW, _MAX_WINDOW = 64, 1024  # samples
_MIN_ATTENUATION = 10**2.0  # the ratio of powers that makes a cliff: 20 decibels
_MIN_CUTOFF = 20  # bins, below which the window's own width hides the shape of the spectrum
_N_CUTOFFS = 48  # tried, on a geometric grid


def doubts_about(fit: Fit, rows: Rows, radius: float) -> list[str]:
    """The messages for a `fit` to these `rows`, whose sparse model has this spectral `radius`."""
    is_filtered = _is_band_limited(rows.values, rows.start, rows.stop, rows.channels)
    is_near_unit_root = radius > max(1 - _MAX_DICKEY_FULLER / (rows.stop - rows.start), _MIN_ROOT)
    # A filter also causes autocorrelation and roots near 1, whose usual cures then do not help.
    applies = {
        _BAND_LIMITED: is_filtered,
        _UNIT_ROOT: is_near_unit_root and not is_filtered,
        _AUTOCORRELATED: fit.is_autocorrelated and not is_filtered,
        _COLLINEAR: fit.is_collinear,
        _TRIALS_DIFFER: fit.trials_differ,
    }
    return [message for message in applies if applies[message]]


class ResidualAutocorrelation:
    """A test of each channel's residuals for autocorrelation, from sums taken block by block.

    At lag l, sum(e[t] e[t-l]) / sqrt(sum(e[t]^2 e[t-l]^2)) is taken as standard normal, with
    Bonferroni's correction over the lags and channels. No pair of rows spans two blocks.
    """

    def __init__(self, lags: int, n_channels: int, n_trials: int) -> None:
        self._step = n_trials  # rows from one sample of a trial to its next
        self._squares = np.zeros(n_channels)
        self._products, self._variances = np.zeros((2, lags + _EXTRA_LAGS, n_channels))

    def add(self, residuals: np.ndarray, complete: np.ndarray) -> None:
        """Take in (row, channel) `residuals`, of the consecutive samples that are `complete`."""
        errors = np.zeros((len(complete), residuals.shape[1]))
        errors[complete] = residuals
        squares = errors**2
        self._squares += squares.sum(axis=0)
        for row in range(len(self._products)):
            lag = (row + 1) * self._step
            self._products[row] += np.einsum("tc,tc->c", errors[lag:], errors[:-lag])
            # From the products themselves, so that the test is robust to swings of volatility.
            self._variances[row] += np.einsum("tc,tc->c", squares[lag:], squares[:-lag])

    def is_significant(self, channels: np.ndarray) -> bool:
        """Whether some autocorrelation of the marked `channels` is both large and beyond chance."""
        size = np.abs(self._products)
        is_sure = size > -ndtri(_AUTOCORRELATION_ALPHA / 2 / size.size) * np.sqrt(self._variances)
        return bool((is_sure & (size > _MIN_AUTOCORRELATION * self._squares))[:, channels].any())


def _is_band_limited(values: np.ndarray, start: int, stop: int, channels: np.ndarray) -> bool:
    """Whether a filter has emptied a band of frequencies, so that no autoregression can fit.

    A filter leaves a cliff in the spectra of most `channels` of (trial, time, variable) `values`.
    At each cutoff, the lower quartile of the power in a pass band is set against the mean power in
    a stop band. The power of a natural signal falls gradually, and a sharp rhythm is too narrow to
    raise that quartile.
    """
    samples = values[:, start : min(stop, start + _MAX_SAMPLES)][..., channels]
    power = _welch_spectra(samples[: max(_MAX_SERIES // len(channels), 1)])
    if not len(power):
        return False
    n_bins = power.shape[1]
    cutoffs = np.unique(np.geomspace(_MIN_CUTOFF, 0.975 * n_bins, _N_CUTOFFS).astype(int)).tolist()
    low_pass = [(slice(cut // 3, 4 * cut // 5), slice(cut, 5 * cut // 4)) for cut in cutoffs]
    high_pass = [(slice(cut, 2 * cut), slice(cut // 4, cut // 2)) for cut in cutoffs]
    attenuations = [
        nanquantile(power[:, passed], 0.25) / power[:, stopped].mean(axis=1)
        for passed, stopped in low_pass + high_pass
    ]
    return bool(np.median(attenuations, axis=1).max() > _MIN_ATTENUATION)


def _welch_spectra(samples: np.ndarray) -> np.ndarray:
    """Unnormalised (channel, bin) spectra of (trial, time, channel), by Welch's (1967) method.

    The Blackman-Harris windows overlap by half. A channel is left out unless it has a window with
    no gap.
    """
    n_trials, n_samples, _ = samples.shape
    length = min(int(np.clip(n_trials * n_samples // 3, _MIN_WINDOW, _MAX_WINDOW)), n_samples)
    if length < _MIN_WINDOW or samples.size < _MIN_VALUES:
        return np.empty((0, 0))
    windows = sliding_window_view(samples.astype(float), length, axis=1)[:, :: length // 2]
    windows = np.where(np.isfinite(windows), windows, np.nan)
    windows -= windows.mean(axis=-1, keepdims=True)
    size = np.fmax.reduce(np.abs(windows), axis=(0, 1, 3))
    windows /= np.where(size > 0, size, np.nan)[:, None]
    power = np.nansum(np.abs(np.fft.rfft(windows * blackmanharris(length))) ** 2, axis=(0, 1))
    return power[(power > 0).all(axis=1)]
