"""From samples to innovations: what a fitted model does not predict, whitened and clipped."""

from contextlib import suppress

import numpy as np

from ..data.stack import stack_of_one
from ..kernel import kernel
from ..outcomes import RecordingError
from ..pipeline import fit
from ..settings import Settings
from .differences import Differencer

_CLIP = 3.0  # deviations at which innovations are winsorised
_MIN_SHRINKAGE = 0.01  # of correlations, or a copied channel is whitened into rounding error
_RESOLUTION = 1e-6  # the share of a channel's spread below which an error is rounding
_MAX_DISTORTION = 0.05  # the share of an innovation's variance that missing values may explain


class Whitener:
    """A model of the first half of a regime's samples, scaled to suit the second half.

    Parameters
    ----------
    values : (sample, channel)
        NaN where missing. Channels that are not `watched` are never read.
    index : (sample,)
        Each sample's position, which jumps at a gap.
    watched : (channel,) of bool
        Each of these has values in both halves.
    """

    def __init__(
        self, values: np.ndarray, index: np.ndarray, watched: np.ndarray, settings: Settings
    ) -> None:
        """Difference and scale, fit the VAR, whiten its residuals, and standardise those."""
        half = len(values) // 2
        self.watched = watched
        self._differencer = Differencer(values, index)
        steady = np.where(watched, self._differencer(values, index), 0.0)
        self._center, self._spread = _center_and_spread(steady)
        self._spread = np.where(self._spread > 0, self._spread, np.spacing(abs(self._center)))
        scaled = self._scaled(steady)
        slopes = _slopes(scaled[:half], index[:half], settings)
        self.lags = len(slopes) // len(watched)

        errors = scaled - np.nan_to_num(_lag_matrix(scaled, self.lags)) @ slopes
        errors = errors[self.lags :]
        self._offset, noise = _center_and_spread(errors)
        noise = np.maximum(noise, _RESOLUTION)
        errors = np.nan_to_num((errors - self._offset) / noise)
        root = _zca_whitening(_shrunk_correlation(errors[: half - self.lags]))
        self._slopes, self._whitening = slopes, root / noise[:, None]
        # Of each value, now and at each lag: the variance that its absence puts in an innovation.
        self._distortion = np.vstack([root, slopes @ self._whitening]) ** 2
        self._shift, self._scale = np.zeros(len(watched)), np.ones(len(watched))

        self.restart()
        held_out = self.unclipped(values, index)[0][half:]
        self._shift, scale = _center_and_spread(held_out)
        self._scale = np.maximum(scale, 1e-3)
        self.restart()

    def restart(self) -> None:
        """Forget the samples seen."""
        self._differencer.restart()
        self._past, self._last = np.full(len(self._slopes), np.nan), -1

    def __call__(self, values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The next samples' innovations, NaN where unknown, and their whitened predictions."""
        innovations, predictions = self.unclipped(values, index)
        return np.clip(innovations, -_CLIP, _CLIP), predictions

    def _scaled(self, values: np.ndarray) -> np.ndarray:
        with np.errstate(over="ignore"):
            scaled = np.where(self.watched, (values - self._center) / self._spread, 0.0)
        return np.clip(scaled, -1 / _RESOLUTION, 1 / _RESOLUTION)

    def unclipped(self, values: np.ndarray, index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The same as a call, with outliers at their full size."""
        innovations, predictions = np.zeros((2, *values.shape))
        _whiten(
            self._scaled(self._differencer(values, index)), index, self._last, self._past,
            self._slopes, self._offset, self._whitening, self._distortion, innovations, predictions,
        )  # fmt: skip
        self._last = int(index[-1])
        innovations[:, ~self.watched] = np.nan
        return (innovations - self._shift) / self._scale, predictions


def _center_and_spread(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each column's median, and a robust standard deviation. 0 and 1 for an empty column.

    That is the 90th percentile of the absolute deviations, over its value for a standard normal.
    """
    center, spread = np.zeros(values.shape[1]), np.ones(values.shape[1])
    for channel, column in enumerate(values.T):
        known = column[column == column]
        if len(known):
            center[channel] = np.median(known)
            distance = np.abs(known - center[channel])
            # A channel of rare events is at its median nine times in ten.
            spread[channel] = np.quantile(distance, 0.9) / 1.645 or distance.max() / _CLIP
    return center, spread


def _slopes(values: np.ndarray, index: np.ndarray, settings: Settings) -> np.ndarray:
    """The sparse autoregression (lag * source, target)."""
    n_channels = values.shape[1]
    with_gaps = np.insert(values, np.flatnonzero(np.diff(index) > 1) + 1, np.nan, axis=0)
    with suppress(RecordingError):
        [fitted] = fit(stack_of_one(with_gaps), [{"break_index": np.empty(0, np.int64)}], settings)
        [coefficients] = fitted["coefficients"]
        return np.ascontiguousarray(coefficients.swapaxes(1, 2)).reshape(-1, n_channels)
    # A regime that is flat, or too gappy to fit, is watched for what it is without links.
    return np.zeros((n_channels * (1 if settings.lags == "auto" else settings.lags), n_channels))


def _lag_matrix(values: np.ndarray, lags: int) -> np.ndarray:
    """(sample, lag * channel). The first `lags` rows wrap around."""
    return np.hstack([np.roll(values, lag, axis=0) for lag in range(1, lags + 1)])


def _shrunk_correlation(errors: np.ndarray) -> np.ndarray:
    """The correlations of (sample, channel) `errors`, shrunk towards the identity.

    The intensity is the share of their squares that is sampling variance, as in Schäfer and
    Strimmer (2005). The errors come centred and scaled, and are winsorised here.
    """
    errors = np.clip(errors, -_CLIP, _CLIP)
    errors = errors / np.maximum(np.linalg.norm(errors, axis=0), _RESOLUTION)
    correlation, squares = errors.T @ errors, errors**2
    noise = squares.T @ squares - correlation**2 / len(errors)
    off_diagonal = ~np.eye(len(correlation), dtype=bool)
    shrinkage = noise[off_diagonal].sum() / max((correlation[off_diagonal] ** 2).sum(), _RESOLUTION)
    return np.where(off_diagonal, correlation * (1 - np.clip(shrinkage, _MIN_SHRINKAGE, 1)), 1.0)


def _zca_whitening(correlation: np.ndarray) -> np.ndarray:
    """The symmetric inverse root, under which each innovation stays closest to its own channel."""
    eigenvalues, vectors = np.linalg.eigh(correlation)
    return (vectors / np.sqrt(eigenvalues)) @ vectors.T


@kernel
def _whiten(
    values: np.ndarray,
    index: np.ndarray,
    last: int,
    past: np.ndarray,
    slopes: np.ndarray,
    offset: np.ndarray,
    whitening: np.ndarray,
    distortion: np.ndarray,
    innovations: np.ndarray,
    predictions: np.ndarray,
) -> None:
    """Add the whitened one-step errors and predictions of `values` to the last two arrays.

    All three are (sample, channel). `past` (lag * channel,) holds the samples up to `last`, latest
    first, and is overwritten. A missing value counts as zero, and adds its row of `distortion`
    ((1 + lag) * channel, channel). An innovation with too much of that becomes NaN.

    It goes row by row, since the rounding of a matrix product depends on the number of rows.
    """
    n_channels = values.shape[1]
    predicted, distorted = np.empty(n_channels), np.empty(n_channels)
    for t in range(len(values)):
        for i in range(n_channels):
            predicted[i] = distorted[i] = 0.0
        for j in range(len(past)):
            if index[t] != last + 1:
                past[j] = np.nan
            if past[j] == past[j]:
                _add_multiple(predicted, past[j], slopes[j])
            else:
                _add_multiple(distorted, 1.0, distortion[n_channels + j])
        for j in range(n_channels):
            _add_multiple(predictions[t], predicted[j], whitening[j])
            if values[t, j] == values[t, j]:
                _add_multiple(innovations[t], values[t, j] - predicted[j] - offset[j], whitening[j])
            else:
                _add_multiple(distorted, 1.0, distortion[j])
        for j in range(len(past) - 1, n_channels - 1, -1):
            past[j] = past[j - n_channels]
        for i in range(n_channels):
            past[i] = values[t, i]
            if distorted[i] > _MAX_DISTORTION:
                innovations[t, i] = np.nan
        last = index[t]


@kernel
def _add_multiple(total: np.ndarray, weight: float, row: np.ndarray) -> None:
    for i in range(len(total)):
        total[i] += weight * row[i]
