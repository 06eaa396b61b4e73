"""How far a forecast may be off, from the noise to come and the error of the fitted model."""

from typing import Any

import numpy as np
from scipy.special import stdtrit

from .autoregression import LOOK_BACK, Model


def half_widths(
    values: np.ndarray,
    noise_covariance: np.ndarray,
    n_fitted: np.ndarray,
    *variables: Any,
    steps: int,
    level: float,
) -> np.ndarray:
    """Half the width (step, channel) of the interval around `autoregression.forecast`.

    `values` is (time, channel), and `n_fitted` the number of rows that each segment was fitted to.
    """
    model = Model(*variables)
    lags, used = model.lags, model.channel_used
    widths = np.full((steps, len(used)), np.nan)
    if lags < 0:
        return widths
    last = int(model.segment_stop.argmax())
    links = np.hstack(list(model.coefficients[last, :lags][:, used][..., used]))
    stop = model.segment_stop[last]
    is_missing = np.isnan(values[max(stop - LOOK_BACK, 0) : stop, used])
    is_predicted = np.vstack([_still_felt(is_missing, lags), np.ones((steps, used.sum()), bool)])
    from_noise, from_level = _variances(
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


def _still_felt(is_missing: np.ndarray, lags: int) -> np.ndarray:
    """The rows after the last `lags` complete ones in a row, past which no earlier gap is felt."""
    n_complete = 0
    for row in range(len(is_missing) - 1, -1, -1):
        n_complete = 0 if is_missing[row].any() else n_complete + 1
        if n_complete == lags:
            return is_missing[row + lags :]
    return is_missing


def _variances(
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
