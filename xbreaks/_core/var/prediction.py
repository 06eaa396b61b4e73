"""One recording's piecewise VAR applied to plain arrays: its residuals, forecasts and their errors.

The module is a `model.Predictor`. Its functions take `values` (time, variable), which are the
channels and then any drivers, and the padded variables of the result in the order of `FittedVar`.
"""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import stdtrit

# Within so many samples of the end, missing ones are predicted. Earlier ones count as the mean.
_LOOK_BACK = 500
_BLOCK = 4096  # samples predicted at a time, so that the working arrays stay small


class FittedVar(NamedTuple):
    """The variables of the result that a prediction takes."""

    lags: int
    segment_start: np.ndarray
    segment_stop: np.ndarray
    coefficients: np.ndarray
    intercept: np.ndarray
    channel_used: np.ndarray
    exog_coefficients: np.ndarray | None = None

    def level(self, segment: int, drivers: np.ndarray) -> np.ndarray:
        """What the intercept and (time, driver) `drivers` add to each (time, channel)."""
        if self.exog_coefficients is None:
            return np.broadcast_to(self.intercept[segment], (len(drivers), len(self.channel_used)))
        drivers = np.where(np.isfinite(drivers), drivers, np.nan)
        return self.intercept[segment] + drivers @ self.exog_coefficients[segment].T


VARIABLES = FittedVar._fields


def residuals(values: np.ndarray, *variables: Any, own_offset: bool) -> np.ndarray:
    """One-step prediction errors (time, channel), with `own_offset` for one of pooled trials."""
    model = FittedVar(*variables)
    return _errors(values, at_offset(values, model) if own_offset else model, 0, len(values))


def chunk_residuals(values: np.ndarray, *arguments: Any) -> np.ndarray:
    """The errors between the last two `arguments`, which are positions.

    `values` ends at the second, and need only reach back to the lags of the first.
    """
    *variables, first, last = arguments
    return _errors(values, FittedVar(*variables), first, last)


def forecast(
    values: np.ndarray, drivers: np.ndarray | None, *variables: Any, steps: int, own_offset: bool
) -> np.ndarray:
    """The (step, channel) iterated forecast after the end of the last segment.

    `values` holds the channels alone, since the `drivers` (time, driver) go on for `steps` more.
    """
    model = FittedVar(*variables)
    lags, used = model.lags, model.channel_used
    future = np.full((steps, len(used)), np.nan)
    if lags < 0 or np.isnan(values[:, used]).all():
        return future
    drivers = np.empty((len(values) + steps, 0)) if drivers is None else drivers.astype(float)
    if own_offset:
        model = at_offset(np.hstack([values, drivers[:-steps]]), model)
    last = int(model.segment_stop.argmax())
    stop = model.segment_stop[last]
    start = max(max(model.segment_start[last], stop - _LOOK_BACK) - lags, 0)
    rows = np.vstack([values[start:stop], future])[:, used]
    if np.isnan(rows[:lags]).any():
        means = pd.DataFrame(values[:, used]).mean().to_numpy()
        rows[:lags] = np.where(np.isnan(rows[:lags]), means, rows[:lags])
    # A missing sample is predicted from the nearest drivers, but a forecast only from its own.
    drivers = drivers[start : stop + steps]
    drivers[:-steps] = pd.DataFrame(drivers).ffill().bfill().to_numpy()[:-steps]

    level = model.level(last, drivers)[:, used]
    oldest_lag_first = np.hstack(list(model.coefficients[last, :lags][::-1][:, used][:, :, used]))
    for t in lags + np.flatnonzero(np.isnan(rows[lags:]).any(axis=1)):
        expected = level[t] + oldest_lag_first @ rows[t - lags : t].ravel()
        rows[t] = np.where(np.isnan(rows[t]), expected, rows[t])
    future[:, used] = rows[-steps:]
    return future


def _errors(values: np.ndarray, model: FittedVar, first: int, last: int) -> np.ndarray:
    """The (time, channel) residuals from position `first` to `last`, at which `values` ends."""
    lags, n_channels = model.lags, len(model.channel_used)
    errors, origin = np.full((last - first, n_channels), np.nan), last - len(values)
    real = np.flatnonzero(model.segment_start >= 0)
    if lags < 0 or not len(real):
        return errors
    for segment in real.tolist():
        begin = max(model.segment_start[segment], model.segment_start[real].min() + lags, first)
        end = min(model.segment_stop[segment], last)
        for start in range(begin, end, _BLOCK):
            stop = min(start + _BLOCK, end)
            block = values[start - lags - origin : stop - origin].astype(float)
            rows, drivers = block[:, :n_channels], block[lags:, n_channels:]
            expected = lagged_effect(rows, model.coefficients[segment, :lags])
            expected += model.level(segment, drivers)
            errors[start - first : stop - first] = rows[lags:] - expected
    errors[:, ~model.channel_used] = np.nan
    return errors


def at_offset(values: np.ndarray, model: FittedVar) -> FittedVar:
    """The model of one trial: shifted by the offset with which its residuals sum to zero."""
    errors, real = _errors(values, model, 0, len(values)), np.flatnonzero(model.segment_start >= 0)
    known = np.isfinite(errors)
    if not known.any():
        return model._replace(intercept=np.full_like(model.intercept, np.nan))
    spans = zip(model.segment_start[real], model.segment_stop[real], strict=True)
    counts = np.array([known[start:stop].sum(axis=0) for start, stop in spans])
    # What an offset adds to each segment's residuals, once the lags have predicted their part.
    gains = np.eye(errors.shape[1]) - model.coefficients[real, : model.lags].sum(axis=1)
    # In units of each channel's residuals, or a solver would take the small channels for rounding.
    total, size = (np.sum(one, axis=0, where=known) for one in (errors, np.abs(errors)))
    size = np.where(size > 0, size, 1.0)
    system = np.einsum("st,stc->tc", counts, gains) * size / size[:, None]
    intercept = model.intercept.copy()
    intercept[real] += gains @ (size * np.linalg.lstsq(system, total / size)[0])
    return model._replace(intercept=intercept)


def lagged_effect(rows: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    """What the past adds to each of ``rows[lags:]``. A gap spoils only the channels it drives."""
    lags = len(matrices)
    missing = ~np.isfinite(rows)
    known = np.where(missing, 0.0, rows)
    effect = np.zeros((len(rows) - lags, matrices.shape[1]))
    for lag, matrix in enumerate(matrices, start=1):
        past = slice(lags - lag, len(rows) - lag)
        effect += known[past] @ matrix.T
        if missing.any():
            effect[missing[past].astype(np.float32) @ (matrix.T != 0) > 0] = np.nan
    return effect


def half_widths(
    values: np.ndarray,
    drivers: np.ndarray | None,
    noise_covariance: np.ndarray,
    n_fitted: np.ndarray,
    *variables: Any,
    steps: int,
    level: float,
) -> np.ndarray:
    """Half the width (step, channel) of the interval around `forecast`.

    `values` is (time, channel), and `n_fitted` the number of rows that each segment was fitted to.
    The variance is the forecast's mean squared error (Lütkepohl, 2005) plus a term for the error of
    the fitted coefficients, and the quantile is Student's.
    """
    model = FittedVar(*variables)
    lags, used = model.lags, model.channel_used
    widths = np.full((steps, len(used)), np.nan)
    if lags < 0:
        return widths
    last = int(model.segment_stop.argmax())
    links = np.hstack(list(model.coefficients[last, :lags][:, used][..., used]))
    stop = model.segment_stop[last]
    is_missing = np.isnan(values[max(stop - _LOOK_BACK, 0) : stop, used])
    is_predicted = np.vstack(
        [_since_last_complete(is_missing, lags), np.ones((steps, used.sum()), bool)]
    )
    from_noise, from_level = _error_variances(
        links, noise_covariance[last][np.ix_(used, used)], is_predicted
    )

    # Each fitted coefficient adds as much to the error as the fitted level does.
    n_rows, n_coefficients = n_fitted[last], 1 + np.count_nonzero(links, axis=1)
    if model.exog_coefficients is not None:
        n_coefficients += model.exog_coefficients.shape[-1]
    variance = (from_noise + from_level * n_coefficients / n_rows)[-steps:]
    quantile = stdtrit(np.maximum(n_rows - n_coefficients, 1), (1 + level) / 2)
    widths[:, used] = quantile * np.sqrt(np.maximum(variance, 0))
    return widths


def _since_last_complete(is_missing: np.ndarray, lags: int) -> np.ndarray:
    """The rows after the last `lags` complete ones in a row, past which no earlier gap is felt."""
    n_complete = 0
    for row in range(len(is_missing) - 1, -1, -1):
        n_complete = 0 if is_missing[row].any() else n_complete + 1
        if n_complete == lags:
            return is_missing[row + lags :]
    return is_missing


def _error_variances(
    links: np.ndarray, noise: np.ndarray, is_predicted: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The (row, channel) variances of the errors, where only the marked samples have any.

    The first is from new noise in each row. The second is from one draw of the noise that is added
    to every row, as an error of the intercept is.
    """
    n_channels, width = links.shape
    covariance = np.zeros((width, width))  # of the errors at each lag, the latest first
    response = np.zeros((width, n_channels))  # of those errors to the intercept
    from_noise, from_level = np.empty((2, *is_predicted.shape))
    for row, has_error in enumerate(is_predicted):
        with_past = links @ covariance * has_error[:, None]
        own = (with_past @ links.T + noise) * has_error * has_error[:, None]
        covariance = np.block([[own, with_past], [with_past.T, covariance]])[:width, :width]
        latest = (links @ response + np.eye(n_channels)) * has_error[:, None]
        response = np.vstack([latest, response])[:width]
        from_noise[row], from_level[row] = own.diagonal(), ((latest @ noise) * latest).sum(axis=1)
    return from_noise, from_level
