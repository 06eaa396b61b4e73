"""Whether data can be those that a result was fitted to.

On its own data, a segment's model has the errors that the result recorded. The fit left out spikes,
so the errors may be larger with them, but not without them.
"""

from typing import NamedTuple

import numpy as np

from ..arrays import diagonals
from ..data.artefacts import blank_spikes
from ..regression.fitted import FittedRegression
from ..var.prediction import FittedVar, chunk_residuals

_MAX_RATIO, _MIN_RATIO = 1.3, 0.5  # of the errors' variance to the recorded one
_POOLED_SLACK = 2  # the factor that widens both, since a few of the pooled trials will do
_MAX_SQUARE = 9.0  # variances: the most that one squared error counts towards too large a mean
_MIN_ERRORS = 20  # that a channel needs in a segment, to be judged
_ROUNDING = 1e-10  # of a channel's largest square or variance: a smaller variance says nothing
_BLOCK_VALUES = 2**21  # read at once


class _ErrorSums(NamedTuple):
    """For each channel. The squares are of the errors, over their recorded variance."""

    n_errors: np.ndarray
    squares: np.ndarray
    n_robust: np.ndarray  # the same without spikes, and clipped
    robust_squares: np.ndarray
    largest: np.ndarray  # of the values themselves


def check_fits(
    values: np.ndarray, covariance: np.ndarray, model: FittedVar, *, own_offset: bool
) -> None:
    """Raise if the errors in some segment of (trial, time, variable) `values` plainly differ.

    The segments of `model` are the ranges that were fitted, and `covariance` (segment, channel,
    channel) is the noise that the result recorded for them.
    """
    variances = diagonals(covariance)
    variances = np.where(variances > _ROUNDING * np.fmax.reduce(variances), variances, 0)
    slack = _POOLED_SLACK if own_offset else 1
    for segment in np.flatnonzero(model.segment_start >= 0).tolist():
        lower, upper = _ratio_bounds(values, model, segment, variances[segment], own_offset)
        if lower > _MAX_RATIO * slack or upper < _MIN_RATIO / slack:
            raise _not_fitting(segment, "larger" if lower > 1 else "smaller")


def check_curves_fit(errors: np.ndarray, covariance: np.ndarray, model: FittedRegression) -> None:
    """Raise if most (time, channel) `errors` of some segment and channel are too large.

    That is over two deviations, which by Chebyshev's inequality holds for a quarter at most.
    """
    size = np.fmax.reduce(np.abs(model.term_coefficients), axis=(0, 2), initial=0)
    limits = 4 * diagonals(covariance) + _ROUNDING * size**2
    for segment in np.flatnonzero(model.fit_start >= 0).tolist():
        excess = errors[model.fit_start[segment] : model.fit_stop[segment]] ** 2 - limits[segment]
        if ((excess > 0).sum(axis=0) > np.maximum((excess <= 0).sum(axis=0), _MIN_ERRORS)).any():
            raise _not_fitting(segment, "larger")


def _not_fitting(segment: int, how: str) -> ValueError:
    return ValueError(
        f"These data do not fit the result: the errors of segment {segment}'s model are far {how} "
        "than those it recorded. states() takes the recording that the result came from. To label "
        "another one by these segments or states, use result.breaks.classify(other, states)."
    )


def _ratio_bounds(
    values: np.ndarray, model: FittedVar, segment: int, variance: np.ndarray, own_offset: bool
) -> tuple[float, float]:
    """Cautious bounds on the errors' variance over the recorded one, as a mean over channels.

    The recorded `variance` is (channel,). The lower bound is from winsorised errors without spikes.
    The upper one is from all the errors, and is infinite if any is missing.
    """
    sums = _error_sums(values, model, segment, variance, own_offset)
    judged = (sums.n_robust >= _MIN_ERRORS) & (variance > _ROUNDING * sums.largest**2)
    if not judged.any():
        return 0.0, np.inf
    # Gaps can leave these a mere sample of the fitted rows, so allow three standard errors.
    margin = 3 * np.sqrt(2 / sums.n_robust[judged].sum())
    lower = np.mean(sums.robust_squares[judged] / sums.n_robust[judged]) - margin

    # The fit also had the rows after a gap, whose errors are larger, so it may have recorded more.
    start = max(model.segment_start[segment], model.lags)
    n_rows = len(values) * (model.segment_stop[segment] - start)
    if (sums.n_errors[judged] < n_rows).any():
        return lower, np.inf
    n_links = np.count_nonzero(model.coefficients[segment, : model.lags], axis=(0, 2))
    return lower, np.mean((sums.squares / np.maximum(n_rows - n_links - 1, 1))[judged]) + margin


def _error_sums(
    values: np.ndarray, model: FittedVar, segment: int, variance: np.ndarray, own_offset: bool
) -> _ErrorSums:
    """Count and sum a segment's squared errors over the (channel,) `variance`, in all trials.

    With `own_offset`, the errors of each trial are first centred, block by block.
    """
    n_trials, _, n_variables = values.shape
    start, stop = max(model.segment_start[segment], model.lags), model.segment_stop[segment]
    length = max(_BLOCK_VALUES // (n_trials * n_variables), 256)
    alone = np.where(np.arange(len(model.segment_start)) == segment, 0, -1)
    variance = np.where(variance > 0, variance, np.inf)

    def count_and_sum(samples: np.ndarray, first: int, last: int, cap: float) -> list[np.ndarray]:
        errors = chunk_residuals(samples, *model._replace(segment_start=alone), first, last)
        known = np.isfinite(errors)
        if own_offset:
            errors -= errors.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        return [known.sum(axis=0), np.minimum(errors**2 / variance, cap).sum(axis=0, where=known)]

    sums, largest = np.zeros((4, len(variance))), np.zeros(len(variance))
    for first in range(start, stop, length):
        last = min(first + length, stop)
        for trial in values[:, first - model.lags : last]:
            despiked = np.array(trial.T, dtype=float, order="C")
            if last - first >= _MIN_ERRORS:
                blank_spikes(despiked[: len(variance)], np.zeros(len(variance)))
            sums[:2] += count_and_sum(trial, first, last, np.inf)
            sums[2:] += count_and_sum(despiked.T, first, last, _MAX_SQUARE)
            largest = np.fmax(largest, np.fmax.reduce(np.abs(despiked[: len(variance)]), axis=1))
    return _ErrorSums(sums[0], sums[1], sums[2], sums[3], largest)
