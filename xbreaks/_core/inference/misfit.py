"""Whether data can be those that a result was fitted to.

On its own data, a segment's model has the errors that the result recorded. The fit left out spikes,
so the errors may be larger with them, but not without them.
"""

from typing import NamedTuple

import numpy as np

from ..data.artefacts import blank_spikes
from ..var.prediction import FittedVar, chunk_residuals

_TOO_LARGE, _TOO_SMALL = 1.3, 0.5  # times the recorded variance
_TRIALS_DIFFER = 2  # so much further, since a few of the pooled trials will do
_CLIP = 9.0  # variances: the most that one squared error counts towards too large a mean
_MIN_ERRORS = 20  # in a channel of a segment
_ROUNDING = 1e-10  # of a channel's largest square or variance: a smaller variance says nothing
_BLOCK_VALUES = 2**21


class _Sums(NamedTuple):
    """For each channel. The squares are of the errors, over their recorded variance."""

    n_errors: np.ndarray
    squares: np.ndarray
    n_calm: np.ndarray  # the same without spikes, and clipped
    calm_squares: np.ndarray
    largest: np.ndarray  # of the values themselves


def check_fits(
    values: np.ndarray, covariance: np.ndarray, model: FittedVar, *, own_offset: bool
) -> None:
    """Raise if the errors in some segment of (trial, time, variable) `values` plainly differ.

    The segments of `model` are the ranges that were fitted.
    """
    variances = np.einsum("scc->sc", covariance)
    variances = np.where(variances > _ROUNDING * np.fmax.reduce(variances), variances, 0)
    slack = _TRIALS_DIFFER if own_offset else 1
    for segment in np.flatnonzero(model.segment_start >= 0).tolist():
        at_least, at_most = _bounds(values, model, segment, variances[segment], own_offset)
        if at_least > _TOO_LARGE * slack or at_most < _TOO_SMALL / slack:
            raise ValueError(
                f"These data do not fit the result: the errors of segment {segment}'s model are "
                f"far {'larger' if at_least > 1 else 'smaller'} than those it recorded. states() "
                "takes the recording that the result came from. To label another one by these "
                "segments or states, use result.breaks.classify(other, states)."
            )


def _bounds(
    values: np.ndarray, model: FittedVar, segment: int, variance: np.ndarray, own_offset: bool
) -> tuple[float, float]:
    """Cautious bounds on the errors' variance over the recorded one, as a mean over channels."""
    sums = _sums(values, model, segment, variance, own_offset)
    judged = (sums.n_calm >= _MIN_ERRORS) & (variance > _ROUNDING * sums.largest**2)
    if not judged.any():
        return 0.0, np.inf
    # Gaps can leave these a mere sample of the fitted rows, so chance gets its due.
    chance = 3 * np.sqrt(2 / sums.n_calm[judged].sum())
    at_least = np.mean(sums.calm_squares[judged] / sums.n_calm[judged]) - chance

    # The fit also had the rows after a gap, whose errors are larger, so it may have recorded more.
    n_rows = values.shape[0] * (
        model.segment_stop[segment] - max(model.segment_start[segment], model.lags)
    )
    if (sums.n_errors[judged] < n_rows).any():
        return at_least, np.inf
    n_links = np.count_nonzero(model.coefficients[segment, : model.lags], axis=(0, 2))
    return at_least, np.mean((sums.squares / np.maximum(n_rows - n_links - 1, 1))[judged]) + chance


def _sums(
    values: np.ndarray, model: FittedVar, segment: int, variance: np.ndarray, own_offset: bool
) -> _Sums:
    n_trials, _, n_variables = values.shape
    start, stop = max(model.segment_start[segment], model.lags), model.segment_stop[segment]
    length = max(_BLOCK_VALUES // (n_trials * n_variables), 256)
    alone = np.where(np.arange(len(model.segment_start)) == segment, 0, -1)
    variance = np.where(variance > 0, variance, np.inf)

    def count_and_sum(samples: np.ndarray, first: int, last: int, most: float) -> list[np.ndarray]:
        errors = chunk_residuals(samples, *model._replace(segment_start=alone), first, last)
        known = np.isfinite(errors)
        if own_offset:
            errors -= errors.sum(axis=0, where=known) / np.maximum(known.sum(axis=0), 1)
        return [known.sum(axis=0), np.minimum(errors**2 / variance, most).sum(axis=0, where=known)]

    sums, largest = np.zeros((4, len(variance))), np.zeros(len(variance))
    for first in range(start, stop, length):
        last = min(first + length, stop)
        for trial in values[:, first - model.lags : last]:
            calm = np.array(trial.T, dtype=float, order="C")
            if last - first >= _MIN_ERRORS:
                blank_spikes(calm[: len(variance)], np.zeros(len(variance)))
            sums[:2] += count_and_sum(trial, first, last, np.inf)
            sums[2:] += count_and_sum(calm.T, first, last, _CLIP)
            largest = np.fmax(largest, np.fmax.reduce(np.abs(calm[: len(variance)]), axis=1))
    return _Sums(sums[0], sums[1], sums[2], sums[3], largest)
