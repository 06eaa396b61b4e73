"""Estimates of all links with their covariances, and the tests that follow from them.

Whether residuals remember their past, which no standard error here allows for.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc, ndtri
from scipy.stats import false_discovery_control

# Shares of a sum of squares below which only rounding is left: of cross-products, and of residuals.
COLLINEAR = 1e-13
EXACT_FIT = 1e-18

_MIN_FREEDOM = 1.5  # with less, one sample decides both the estimate and its error


_BEYOND_ORDER = 8  # lags looked at, past those of the model
_HARMLESS = 0.1  # an autocorrelation below this hardly moves a standard error
_RISK = 1e-4  # of finding memory in a segment that has none


class Estimates(NamedTuple):
    """The links of one segment, or their changes. NaN marks what cannot be estimated."""

    value: np.ndarray  # (target, source, lag)
    covariance: np.ndarray  # (target, source, lag, lag)
    freedom: np.ndarray  # (target, source) the degrees of freedom of that covariance

    def without(self, pairs: np.ndarray) -> Estimates:
        """With NaN for the marked (target, source) `pairs`."""
        blank = np.where(pairs, np.nan, 1.0)
        return Estimates(
            self.value * blank[..., None],
            self.covariance * blank[..., None, None],
            self.freedom * blank,
        )

    def in_units(self, scale: np.ndarray) -> Estimates:
        """For channels that are `scale` (channel,) times as large."""
        factor = (scale[:, None] / scale)[..., None]
        return Estimates(
            self.value * factor, self.covariance * factor[..., None] ** 2, self.freedom
        )

    def less(self, earlier: Estimates) -> Estimates:
        """The change from an independent estimate, with Welch's degrees of freedom."""
        ours, theirs = (np.einsum("tsll->ts", one.covariance) for one in (self, earlier))
        share = ours / (ours + theirs)
        freedom = 1 / (share**2 / self.freedom + (1 - share) ** 2 / earlier.freedom)
        return Estimates(self.value - earlier.value, self.covariance + earlier.covariance, freedom)

    def standard_error(self) -> np.ndarray:
        """(target, source, lag)"""
        return np.sqrt(np.einsum("tsll->tsl", self.covariance))

    def p_value(self) -> np.ndarray:
        """(target, source): Wald's test that all lags are zero, read as Hotelling's T squared."""
        lags, error = self.value.shape[-1], self.standard_error()
        known = (self.freedom - lags + 1 >= _MIN_FREEDOM) & (error > 0).all(axis=-1)
        error, freedom = error[known], self.freedom[known]
        t = self.value[known] / error
        correlation = self.covariance[known] / (error[:, :, None] * error[:, None, :])
        solved = np.linalg.solve(correlation + COLLINEAR * np.eye(lags), t[..., None])
        wald, left = np.einsum("nl,nl->n", t, solved[..., 0]), freedom - lags + 1
        p_value = np.full(known.shape, np.nan)
        p_value[known] = fdtrc(lags, left, wald * left / (lags * freedom))
        return p_value


class Fit(NamedTuple):
    """The estimates of one segment, and what stands against them."""

    estimates: Estimates
    has_memory: bool  # in the residuals
    is_collinear: bool
    trials_differ: bool = False  # in their links
    top_up: np.ndarray | None = None  # (target, source): the classical variances added to HC3's


def q_values(p_value: np.ndarray) -> np.ndarray:
    """Benjamini and Hochberg's adjustment, over all the tests that could be made."""
    q_value, known = np.full(p_value.shape, np.nan), np.isfinite(p_value)
    if known.any():
        q_value[known] = false_discovery_control(p_value[known])
    return q_value


class Memory:
    """The autocorrelations of each channel's residuals, gathered block by block."""

    def __init__(self, lags: int, n_channels: int, n_trials: int) -> None:
        self._step = n_trials  # rows from one sample of a trial to its next
        self._squares = np.zeros(n_channels)
        self._products, self._variances = np.zeros((2, lags + _BEYOND_ORDER, n_channels))

    def add(self, residuals: np.ndarray, complete: np.ndarray) -> None:
        """Take in (row, channel) `residuals`, of the consecutive samples that are `complete`."""
        errors = np.zeros((len(complete), residuals.shape[1]))
        errors[complete] = residuals
        squares = errors**2
        self._squares += squares.sum(axis=0)
        for row in range(len(self._products)):
            lag = (row + 1) * self._step
            self._products[row] += np.einsum("tc,tc->c", errors[lag:], errors[:-lag])
            # From the products themselves, so that swings of volatility are not taken for memory.
            self._variances[row] += np.einsum("tc,tc->c", squares[lag:], squares[:-lag])

    def matters(self, channels: np.ndarray) -> bool:
        """Whether some autocorrelation of the marked `channels` is both large and beyond chance."""
        size = np.abs(self._products)
        is_sure = size > -ndtri(_RISK / 2 / size.size) * np.sqrt(self._variances)
        return bool((is_sure & (size > _HARMLESS * self._squares))[:, channels].any())
