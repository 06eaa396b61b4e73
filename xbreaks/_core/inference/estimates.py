"""Estimates of a segment's links with their covariances, and Wald tests of them."""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc
from scipy.stats import false_discovery_control

from ..arrays import diagonals

# Shares of a sum of squares below which only rounding is left: of cross-products, and of residuals.
COLLINEAR = 1e-13
EXACT_FIT = 1e-18

_MIN_FREEDOM = 1.5  # degrees: with fewer, one sample decides both the estimate and its error


class Estimates(NamedTuple):
    """The links of one segment, or their changes. NaN marks what cannot be estimated."""

    value: np.ndarray  # (target, source, lag)
    covariance: np.ndarray  # (target, source, lag, lag)
    freedom: np.ndarray  # (target, source) the degrees of freedom of that covariance

    def masked(self, pairs: np.ndarray) -> Estimates:
        """With NaN for the marked (target, source) `pairs`."""
        blank = np.where(pairs, np.nan, 1.0)
        return Estimates(
            self.value * blank[..., None],
            self.covariance * blank[..., None, None],
            self.freedom * blank,
        )

    def rescaled(self, scale: np.ndarray) -> Estimates:
        """For channels that are `scale` (channel,) times as large."""
        factor = (scale[:, None] / scale)[..., None]
        covariance = self.covariance * factor[..., None] ** 2
        return Estimates(self.value * factor, covariance, self.freedom)

    def minus(self, earlier: Estimates) -> Estimates:
        """The change from an independent estimate, with the degrees of freedom of Welch (1947).

        The variances that weight the two sides' degrees of freedom are summed over the lags.
        """
        ours, theirs = (np.einsum("tsll->ts", one.covariance) for one in (self, earlier))
        share = ours / (ours + theirs)
        freedom = 1 / (share**2 / self.freedom + (1 - share) ** 2 / earlier.freedom)
        return Estimates(self.value - earlier.value, self.covariance + earlier.covariance, freedom)

    def standard_error(self) -> np.ndarray:
        """(target, source, lag)"""
        return np.sqrt(diagonals(self.covariance))

    def p_value(self) -> np.ndarray:
        """(target, source): Wald's test that all lags are zero, read as Hotelling's T squared.

        With q lags and v degrees of freedom, the statistic W = b' V^-1 b gives
        W (v - q + 1) / (q v), which is referred to F(q, v - q + 1).
        """
        lags, error = self.value.shape[-1], self.standard_error()
        known = (self.freedom - lags + 1 >= _MIN_FREEDOM) & (error > 0).all(axis=-1)
        error, freedom = error[known], self.freedom[known]
        t = self.value[known] / error
        correlation = self.covariance[known] / (error[:, :, None] * error[:, None, :])
        solved = np.linalg.solve(correlation + COLLINEAR * np.eye(lags), t[..., None])
        wald = np.einsum("nl,nl->n", t, solved[..., 0])
        denominator = freedom - lags + 1
        p_value = np.full(known.shape, np.nan)
        p_value[known] = fdtrc(lags, denominator, wald * denominator / (lags * freedom))
        return p_value


class Fit(NamedTuple):
    """The estimates of one segment, and the diagnostics that `doubts_about` reads."""

    estimates: Estimates
    is_autocorrelated: bool  # the residuals
    is_collinear: bool
    trials_differ: bool = False  # in their links
    classical_weight: np.ndarray | None = None  # (target, source) of the covariance added to HC3


def q_values(p_value: np.ndarray) -> np.ndarray:
    """The adjustment of Benjamini and Hochberg (1995), over the p values that are not NaN."""
    p_value = np.asarray(p_value)
    q_value, known = np.full(p_value.shape, np.nan), np.isfinite(p_value)
    if known.any():
        q_value[known] = false_discovery_control(p_value[known])
    return q_value
