"""Every link of a long segment by least squares, with errors robust to changing variance."""

from __future__ import annotations

import numpy as np
from scipy.special import chdtri

from .estimates import COLLINEAR, EXACT_FIT, Estimates, Fit
from .memory import Memory
from .rows import Rows

_MOST_CLUSTERS = 32
_INFLATED = 1.5  # times the variance, at which a test of size 5% has 11%
_FALSE_WARNINGS = 1e-4


def least_squares(rows: Rows, products: np.ndarray, count: int) -> Fit:
    """The estimates with HC3 covariances."""
    width, n_channels, lags = rows.n_predictors, len(rows.channels), rows.lags
    inverse, is_collinear = _inverse(products[:width, :width])
    slopes = inverse @ products[:width, width:]

    covariance = np.zeros((n_channels, n_channels * lags * lags))
    second, fourth = np.zeros((2, n_channels, lags))
    misfit, memory = np.zeros(n_channels), Memory(lags, n_channels, rows.n_trials)
    # How far each cluster of trials pulls the (target, source) links at the first lag.
    pulls = np.zeros((min(rows.n_trials, _MOST_CLUSTERS), n_channels, n_channels))
    for block, complete in rows.blocks():
        predictors = block[:, :width]
        residuals = block[:, width:] - predictors @ slopes
        influence = predictors @ inverse  # of each row's noise on each slope
        leverage = np.einsum("tc,tc->t", influence, predictors)
        influence = influence[:, rows.n_fixed :].reshape(-1, n_channels, lags)
        pairs = (influence[..., None] * influence[..., None, :]).reshape(-1, covariance.shape[1])
        covariance += ((residuals / np.maximum(1 - leverage, COLLINEAR)[:, None]) ** 2).T @ pairs
        squares = influence**2
        second += squares.sum(axis=0)
        fourth += (squares**2).sum(axis=0)
        misfit += (residuals**2).sum(axis=0)
        memory.add(residuals, complete)
        if rows.n_trials > 1:
            cluster = np.flatnonzero(complete) % rows.n_trials % len(pulls)
            for number, pull in enumerate(pulls):
                pull += residuals[cluster == number].T @ influence[cluster == number, :, 0]

    if rows.n_trials > 1:
        slopes = slopes - inverse @ _centring_bias(rows, products, slopes)

    # Satterthwaite's count: a variance that a few rows decide has few degrees of freedom.
    concentration = (fourth / np.maximum(second**2, np.finfo(float).tiny)).mean(axis=1)
    freedom = 1 / (concentration + 1 / (count - width) - 1 / count)
    estimates = Estimates(
        slopes[rows.n_fixed :].T.reshape(n_channels, n_channels, lags),
        covariance.reshape(n_channels, n_channels, lags, lags),
        np.tile(freedom, (n_channels, 1)),
    )
    has_noise = misfit > EXACT_FIT * np.diag(products)[width:]
    is_collinear = is_collinear[rows.lag_columns].any(axis=1)  # among drivers it does no harm
    unknown = ~has_noise[:, None] | is_collinear
    trials_differ = _differ(pulls[:, ~unknown], estimates.covariance[~unknown, 0, 0])
    return Fit(
        estimates.without(unknown),
        memory.matters(has_noise),
        bool(is_collinear.any()),
        trials_differ,
    )


def _differ(pulls: np.ndarray, variance: np.ndarray) -> bool:
    """Whether the (cluster, link) `pulls` vary far more than the `variance` of the links allows."""
    n_clusters, n_links = pulls.shape
    if n_clusters < 2 or not (variance > 0).any():
        return False
    between = (pulls**2).sum(axis=0) * n_clusters / (n_clusters - 1)
    ratio = np.mean(between[variance > 0] / variance[variance > 0])
    # The links of one target share its noise, so only the targets count as independent.
    freedom = (n_clusters - 1) * np.sqrt(n_links)
    return bool(ratio > max(_INFLATED, chdtri(freedom, _FALSE_WARNINGS) / freedom))


def _centring_bias(rows: Rows, products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The expected cross-products (predictor, target) of the lags with the noise, in trials.

    A trial's mean holds some of its later noise, so lags less that mean are not independent of it.
    This is Nickell's bias, which stays while the standard errors shrink with every trial.
    """
    width, links = rows.n_predictors, slopes[rows.lag_columns].sum(axis=1).T
    misfit = products[width:, width:] - products[width:, :width] @ slopes
    bias, length = np.zeros(slopes.shape), rows.values.shape[1]
    # The long-run response to the noise, which is bounded by what a trial has time for.
    response = np.linalg.solve((1 + 1 / length) * np.eye(len(links)) - links, misfit)
    bias[rows.lag_columns] = -response[:, None] * (1 - 1 / rows.n_trials) / length
    return bias


def _inverse(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A generalised inverse, and which columns are combinations of the others."""
    size = np.sqrt(np.diag(products))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(size, size))
    kept = values > COLLINEAR * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]
    return root @ root.T, (vectors[:, ~kept] ** 2).sum(axis=1) > np.sqrt(COLLINEAR)
