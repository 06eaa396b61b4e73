"""Outliers and the local scale of the errors, both measured so that a step cannot move them."""

from typing import NamedTuple

import numpy as np

from ..arrays import ragged_arange
from ..data.samples import Numbering
from ..kernel import lean_kernel
from .least_squares import Fit, fit_segments
from .observations import Observations

REACH = 3  # samples on each side in the running median, and so the longest run of outliers
_WINDOWS = (
    (REACH, 7),
    (5, 5),
    (-1, 5),
)  # of the medians: how far before each starts, and its width
_MAX_DEVIATION = 2.8  # local standard deviations from the running median
# Of outliers. Where more are found they are the noise's own tail, as of rainfall, and the limit is
# raised in proportion. Otherwise a chance run of them would pass for a segment.
_USUAL_SHARE = 0.06
_BLOCK = 32  # differences from which a local scale is measured
_KEPT_SHARE = 0.8  # of a block's absolute differences: the smallest
_TRIMMED_MEAN = 0.79  # of those, in standard deviations of white Gaussian noise
_LOG_SCALE_ERROR = 0.19  # the standard error of the log of a block's scale
_MAX_SHRINKAGE = 2.0  # of that log towards the mean of all blocks, in standard errors
_ROUNDS = 2  # of fitting and rejecting; a gross outlier hides lesser ones from the first


class Series(NamedTuple):
    """The known entries of a (channel, sample) array. A series is one channel of one recording."""

    shape: tuple[int, ...]
    place: np.ndarray  # (entry,) into the flattened array
    number: np.ndarray  # (entry,) of its series, which is channel * n_recordings + recording
    start: np.ndarray  # (series,) its first entry
    length: np.ndarray  # (series,)

    @classmethod
    def of(cls, known: np.ndarray, numbering: Numbering) -> Series:
        length = known.reshape(-1, numbering.n_samples + 1).sum(axis=1)
        number = np.arange(len(length)).repeat(length)
        return cls(known.shape, np.flatnonzero(known), number, length.cumsum() - length, length)

    @property
    def counts(self) -> np.ndarray:
        """The lengths, to divide by."""
        return np.maximum(self.length, 1)

    def of_entries(self, array: np.ndarray) -> np.ndarray:
        return array.take(self.place)

    def laid_out(self, entries: np.ndarray) -> np.ndarray:
        """The (channel, sample) array of the `entries`, with zeros between."""
        array = np.zeros(self.shape, entries.dtype)
        array.ravel()[self.place] = entries
        return array

    def sums(self, entries: np.ndarray) -> np.ndarray:
        return np.bincount(self.number, entries, len(self.start))


def fit_without_outliers(observations: Observations, ranges: np.ndarray) -> tuple[Fit, np.ndarray]:
    """Least squares in the `ranges`, and the (channel, sample) inliers that it used.

    The classical fit uses all. The robust one lets a short segment share its neighbour's season.
    """
    values, numbering = observations.values, observations.numbering
    inliers, robust = ~np.isnan(values), observations.terms.is_robust
    fit = fit_segments(observations, values, inliers, ranges, borrows=robust)
    for _ in range(_ROUNDS * robust):
        before = inliers
        inliers, _ = screened(values - fit.fitted, numbering, observations.resolution)
        if (inliers == before).all():
            break
        fit = fit_segments(observations, values, inliers, ranges, borrows=True)
    return fit, inliers & ~np.isnan(fit.fitted)


def screened(
    residuals: np.ndarray, numbering: Numbering, resolution: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Which (channel, sample) `residuals` pass a Hampel filter, and the local scale of each.

    An outlier is far from the running median, which follows a step. At a step's very edge that
    median lags, so it must also be far from the medians before it and after it. Rounded values may
    lie one step of their (recording, channel) `resolution` further out.
    """
    series = Series.of(~np.isnan(residuals), numbering)
    errors, resolution = series.of_entries(residuals), resolution.T.ravel()
    scale = _local_scale(errors, series, resolution)
    limit = _MAX_DEVIATION * scale + resolution[series.number]
    suspects, excess = np.arange(len(errors)), np.full(len(errors), np.inf)
    for before, width in _WINDOWS:
        number = series.number[suspects]
        start, length = series.start[number], series.length[number]
        widths = np.minimum(width, length)
        first = np.clip(suspects - before, start, start + length - widths)
        median = _trimmed_means(errors, first, widths, (widths - 1) // 2, widths // 2 + 1)
        excess = np.minimum(excess, np.abs(errors[suspects] - median) / limit[suspects])
        suspects, excess = suspects[excess > 1], excess[excess > 1]
    number, is_inlier = series.number[suspects], np.ones(len(errors), dtype=bool)
    share = np.bincount(number, minlength=len(series.start)) / series.counts
    is_inlier[suspects] = excess <= share[number] / _USUAL_SHARE
    return series.laid_out(is_inlier), series.laid_out(scale)


def _local_scale(errors: np.ndarray, series: Series, resolution: np.ndarray) -> np.ndarray:
    """The (entry,) standard deviation of the `errors` nearby, if they were white.

    Each block's is a trimmed mean of the absolute differences. Its log is shrunk towards that of
    the series, by the limited translation rule of Efron and Morris (1972). A block then takes the
    largest of its own and its neighbours', since the variance may change anywhere in it.
    """
    differences = np.abs(np.diff(errors, prepend=0))
    has_entries = series.length > 0
    differences[series.start[has_entries]] = np.inf  # which the trimming leaves out
    n_blocks = np.maximum(series.length // _BLOCK, has_entries)
    number = np.arange(len(n_blocks)).repeat(n_blocks)
    place = ragged_arange(0 * n_blocks, n_blocks)
    first = series.start[number] + place * series.length[number] // n_blocks[number]
    width = np.diff(first, append=len(errors))
    n_kept = (_KEPT_SHARE * width).astype(np.int64)
    scale = _trimmed_means(differences, first, width, 0 * width, n_kept) / _TRIMMED_MEAN
    logs = np.log(np.maximum(scale, resolution[number] / np.sqrt(12)))

    deviation = logs - (np.bincount(number, logs, len(n_blocks)) / np.maximum(n_blocks, 1))[number]
    variance = np.bincount(number, deviation**2, len(n_blocks)) / np.maximum(n_blocks - 1, 1)
    shrinkage = _LOG_SCALE_ERROR**2 / np.maximum(variance, _LOG_SCALE_ERROR**2)
    limit = _MAX_SHRINKAGE * _LOG_SCALE_ERROR
    logs -= np.clip(shrinkage[number] * deviation, -limit, limit)
    earlier = np.where(place > 0, np.roll(logs, 1), logs)
    later = np.where(place < n_blocks[number] - 1, np.roll(logs, -1), logs)
    return np.exp(np.max([earlier, logs, later], axis=0)).repeat(width)


def _trimmed_means(
    values: np.ndarray, first: np.ndarray, width: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray:
    """For each window of `values`, the mean of its order statistics from `low` up to `high`."""
    means = np.empty(len(first))
    _sort_and_average(values, first, width, low, high, np.empty(width.max(initial=0)), means)
    return means


@lean_kernel
def _sort_and_average(
    values: np.ndarray,
    first: np.ndarray,
    width: np.ndarray,
    low: np.ndarray,
    high: np.ndarray,
    ordered: np.ndarray,
    means: np.ndarray,
) -> None:
    """The work of `_trimmed_means`: a branchless insertion sort into the scratch `ordered`."""
    for window in range(len(first)):
        for i in range(width[window]):
            value = values[first[window] + i]
            for j in range(i):
                ordered[j], value = min(ordered[j], value), max(ordered[j], value)
            ordered[i] = value
        total = 0.0
        for i in range(low[window], high[window]):
            total += ordered[i]
        means[window] = total / max(high[window] - low[window], 1)
