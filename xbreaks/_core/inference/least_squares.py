"""Least squares estimates of every link of a segment, with covariances that suit a test.

A long segment is fitted on all its predictors, by `solve_ols` and `hc3_estimates`. One that is not
`is_long_enough` for that is fitted by `double_selection`.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from ..arrays import diagonals
from .diagnostics import ResidualAutocorrelation
from .estimates import COLLINEAR, EXACT_FIT, Estimates, Fit
from .rows import Rows, as_table, forward_selection, min_rows, submatrices, without_repeats

_MAX_CLUSTERS = 32  # of trials, among which the links are compared
_MAX_DESIGN_EFFECT = 1.5  # times the variance, at which a test of size 5% has 11%
_HETEROGENEITY_ALPHA = 1e-4  # the chance of a warning although the trials are alike
# Wald's test of a Poisson count holds from a mean of about 20, and is far off at half of that.
_MIN_EVENTS = 20
_SELECTION_ALPHA = 0.1  # of a step: lenient, since a needless column costs less than a missing one
_TINY = np.finfo(float).tiny


class Solution(NamedTuple):
    """The least squares fit of a segment's rows."""

    products: np.ndarray  # (column, column)
    n_rows: int
    root: np.ndarray  # (predictor, rank), whose square is the inverse of the predictors' products
    slopes: np.ndarray  # (predictor, target)
    unbiased: np.ndarray  # the slopes less Nickell's bias, which only pooled trials have
    is_collinear: np.ndarray  # (predictor,)


class _ResidualBlock(NamedTuple):
    """Consecutive rows of a fit."""

    residuals: np.ndarray  # (row, target)
    deleted: np.ndarray  # (row, target) the case-deletion residuals, e / (1 - leverage)
    influence: np.ndarray  # (row, predictor) X (X'X)^-1: of each row's noise on each slope
    complete: np.ndarray  # the mask from `Rows.blocks`


def is_long_enough(rows: Rows, count: int) -> bool:
    """Whether `count` rows can bear a fit of every link."""
    return count >= max(2 * rows.n_predictors, min_rows(rows.lags))


def solve_ols(rows: Rows, products: np.ndarray, count: int) -> Solution:
    """Solve the normal equations, from the (column, column) `products` of `count` rows."""
    width = rows.n_predictors
    root, is_collinear = _pseudoinverse_root(products[:width, :width])
    inverse = root @ root.T
    slopes = unbiased = inverse @ products[:width, width:]
    if rows.n_trials > 1:
        unbiased = slopes - inverse @ _nickell_bias(rows, products, slopes)
    return Solution(products, count, root, slopes, unbiased, is_collinear)


def residual_blocks(rows: Rows, solution: Solution) -> Iterator[_ResidualBlock]:
    """The residuals and the influence of all the rows, a block at a time."""
    width, inverse = rows.n_predictors, solution.root @ solution.root.T
    for block, complete in rows.blocks():
        predictors = block[:, :width]
        residuals = block[:, width:] - predictors @ solution.slopes
        influence = predictors @ inverse
        leverage = np.einsum("tc,tc->t", influence, predictors)
        deleted = residuals / np.maximum(1 - leverage, COLLINEAR)[:, None]
        yield _ResidualBlock(residuals, deleted, influence, complete)


def hc3_estimates(rows: Rows, solution: Solution) -> Fit:
    """The estimates with the HC3 sandwich covariance of MacKinnon and White (1985).

    With leverages h and residuals e, a target's covariance is

        V = (X'X)^-1 X' diag(e^2 / (1 - h)^2) X (X'X)^-1,

    of which only each source's (lag, lag) block is formed. `_classical_weight` may raise it. The
    degrees of freedom follow Satterthwaite (1946). A target that is fitted exactly gets NaN, and so
    does a collinear source.
    """
    width, n_channels, lags = rows.n_predictors, len(rows.channels), rows.lags
    count = solution.n_rows
    sandwich = np.zeros((n_channels, n_channels * lags * lags))
    second, fourth = np.zeros((2, n_channels, lags))  # powers of the influence
    rss, fourth_of_noise = np.zeros((2, n_channels))
    autocorrelation = ResidualAutocorrelation(lags, n_channels, rows.n_trials)
    # The influence of each cluster of trials on the (target, source) links at the first lag.
    by_cluster = np.zeros((min(rows.n_trials, _MAX_CLUSTERS), n_channels, n_channels))
    for residuals, deleted, influence, complete in residual_blocks(rows, solution):
        by_lag = influence[:, rows.n_fixed :].reshape(-1, n_channels, lags)
        pairs = (by_lag[..., None] * by_lag[..., None, :]).reshape(-1, sandwich.shape[1])
        sandwich += (deleted**2).T @ pairs
        squares = by_lag**2
        second += squares.sum(axis=0)
        fourth += (squares**2).sum(axis=0)
        rss += (residuals**2).sum(axis=0)
        fourth_of_noise += ((residuals**2) ** 2).sum(axis=0)
        autocorrelation.add(residuals, complete)
        if rows.n_trials > 1:
            cluster = np.flatnonzero(complete) % rows.n_trials % len(by_cluster)
            for number, total in enumerate(by_cluster):
                total += residuals[cluster == number].T @ by_lag[cluster == number, :, 0]

    # One over the number of rows that in effect decide a source's links.
    concentration = (fourth / np.maximum(second**2, _TINY)).mean(axis=1)
    kurtosis = count * fourth_of_noise / np.maximum(rss**2, _TINY)
    robust = sandwich.reshape(n_channels, n_channels, lags, lags)
    own_root = solution.root[rows.lag_columns]
    classical = np.multiply.outer(rss / (count - width), own_root @ own_root.swapaxes(1, 2))
    weight = _classical_weight(robust, classical, np.outer(kurtosis - 3, concentration))
    # Satterthwaite's approximation: a variance that a few rows decide has few degrees of freedom.
    freedom = 1 / (concentration + 1 / (count - width) - 1 / count)
    estimates = Estimates(
        solution.unbiased[rows.n_fixed :].T.reshape(n_channels, n_channels, lags),
        robust + weight[..., None, None] * classical,
        np.tile(freedom, (n_channels, 1)),
    )
    has_noise = rss > EXACT_FIT * np.diag(solution.products)[width:]
    is_collinear = solution.is_collinear[rows.lag_columns].any(axis=1)  # harmless among drivers
    unknown = ~has_noise[:, None] | is_collinear
    differ = _are_heterogeneous(by_cluster[:, ~unknown], estimates.covariance[~unknown, 0, 0])
    is_autocorrelated = autocorrelation.is_significant(has_noise)
    estimates = estimates.masked(unknown)
    return Fit(estimates, is_autocorrelated, bool(is_collinear.any()), differ, weight)


def double_selection(rows: Rows, products: np.ndarray, count: int) -> Fit:
    """Post-double-selection estimates, from the (column, column) `products` of `count` rows.

    A link is fitted by least squares beside the columns that predict its target and those that
    predict its source. A column left out must then be weak in both, so the bias is of second order.
    This is a variant of Hecq, Margaritella and Smeekes (2023), with forward selection in place of
    the lasso. A target with more links than the rows can bear gets NaN.
    """
    width, lags, fixed = rows.n_predictors, rows.lags, list(range(rows.n_fixed))
    blocks, masks = zip(*rows.blocks(), strict=True)
    block = np.vstack(blocks)
    max_links = (count // 2 - 2 * lags) // 2  # so that half the degrees of freedom are left
    select = partial(forward_selection, products, count, n_predictors=width, alpha=_SELECTION_ALPHA)

    of_sources = []
    for own in rows.lag_columns.tolist():
        others = [[*fixed, *(one for one in own if one != column)] for column in own]
        pairs = zip(own, others, strict=True)
        chosen = as_table([select(*pair, max_columns=max_links) for pair in pairs])
        best_first = dict.fromkeys(chosen.T[chosen.T >= 0].tolist())
        of_sources.append([*own, *list(best_first)[:max_links]])
    sources = as_table(of_sources)

    parts, residuals, is_dense = [], [], []
    for target, own in enumerate(rows.lag_columns.tolist()):
        links = select(width + target, [*fixed, *own], max_columns=max_links + 1)
        is_dense.append(len(links) > max_links)
        columns = [*fixed, *own, *links[:max_links]]
        response = block[:, width + target]
        table = without_repeats(np.hstack([sources, np.tile(columns, (len(sources), 1))]))
        parts.append(_post_selection_estimates(response, block, products, table, lags))
        slopes = np.linalg.lstsq(block[:, columns], response)[0]
        residuals.append(response - block[:, columns] @ slopes)

    errors = np.column_stack(residuals)
    autocorrelation = ResidualAutocorrelation(lags, len(residuals), rows.n_trials)
    autocorrelation.add(errors, np.concatenate(masks))
    has_noise = (errors**2).sum(axis=0) > EXACT_FIT * np.diag(products)[width:]
    estimates = Estimates(*map(np.array, zip(*parts, strict=True)))
    is_collinear = bool(np.isnan(estimates.freedom).any())
    unknown = (~has_noise | is_dense)[:, None]
    return Fit(estimates.masked(unknown), autocorrelation.is_significant(has_noise), is_collinear)


def _classical_weight(
    robust: np.ndarray, classical: np.ndarray, excess_kurtosis: np.ndarray
) -> np.ndarray:
    """The (target, source) multiple of the classical covariance to add to the robust one.

    If both channels are mostly zero, the variance of a link comes from the few rows in which their
    events meet. Often there is none, and then the robust variance is next to nothing. The number of
    such rows that is expected is one over the estimate's `excess_kurtosis`. Where it is small, the
    variance is raised to the classical one.
    """
    shortfall = 1 - (diagonals(robust) / np.maximum(diagonals(classical), _TINY)).min(axis=-1)
    distrust = np.clip(_MIN_EVENTS * excess_kurtosis - 1, 0, 1)
    return distrust * np.maximum(shortfall, 0)


def _are_heterogeneous(by_cluster: np.ndarray, variance: np.ndarray) -> bool:
    """Whether the links differ among the trials by far more than their (link,) `variance` allows.

    `by_cluster` (cluster, link) sums the influence of each cluster's rows. Its squares give the
    cluster-robust variance, whose mean ratio to `variance` is the design effect.
    """
    n_clusters, n_links = by_cluster.shape
    if n_clusters < 2 or not (variance > 0).any():
        return False
    between = (by_cluster**2).sum(axis=0) * n_clusters / (n_clusters - 1)
    ratio = np.mean(between[variance > 0] / variance[variance > 0])
    # The links of one target share its noise, so only the targets count as independent.
    freedom = (n_clusters - 1) * np.sqrt(n_links)
    return bool(ratio > max(_MAX_DESIGN_EFFECT, chdtri(freedom, _HETEROGENEITY_ALPHA) / freedom))


def _nickell_bias(rows: Rows, products: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The expected cross-products (predictor, target) of the lags with the noise, in trials.

    A trial's mean holds some of its later noise, so lags less that mean are not independent of it.
    This is the bias of Nickell (1981), which stays while the standard errors shrink with every
    trial. For N trials of T samples, with residuals E and the links summed over the lags in A, it
    is taken as -(1 - 1/N) / T times ((1 + 1/T) I - A)^-1 E'E, at every lag.
    """
    width = rows.n_predictors
    links = slopes[rows.lag_columns].sum(axis=1).T
    noise = products[width:, width:] - products[width:, :width] @ slopes
    bias, length = np.zeros(slopes.shape), rows.values.shape[1]
    # The long-run response to the noise, which is bounded by what a trial has time for.
    response = np.linalg.solve((1 + 1 / length) * np.eye(len(links)) - links, noise)
    bias[rows.lag_columns] = -response[:, None] * (1 - 1 / rows.n_trials) / length
    return bias


def _pseudoinverse_root(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A (column, rank) root of a generalised inverse, and which columns are collinear."""
    size = np.sqrt(np.diag(products))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(size, size))
    kept = values > COLLINEAR * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]
    return root, (vectors[:, ~kept] ** 2).sum(axis=1) > np.sqrt(COLLINEAR)


def _post_selection_estimates(
    response: np.ndarray, block: np.ndarray, products: np.ndarray, table: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The fields of `Estimates` for one target, from a regression for each source.

    `response` is (row,), and `block` is (row, column) with the cross-products `products`. Each row
    of `table` (source, place) starts with the source's own lags. The noise's variance is the larger
    of the classical one and the one that HC2 implies. A collinear source gets NaN.
    """
    real = table >= 0
    grams = submatrices(products, table)
    size = np.maximum(diagonals(grams), EXACT_FIT)
    inverse = np.linalg.inv(grams + COLLINEAR * size[:, None] * np.eye(table.shape[1]))
    predictors = block.T[table] * real[..., None]  # (source, place, row)
    influence = inverse @ predictors
    slopes = influence @ response
    squares = (response - np.einsum("sc,sct->st", slopes, predictors)) ** 2
    freedom = len(block) - real.sum(axis=1)
    classical = squares.sum(axis=1) / freedom

    # So few rows make the robust variance too unsteady to be trusted where it is the smaller.
    leverage = np.einsum("sct,sct->st", influence, predictors)
    weights = (influence[:, :lags] ** 2).sum(axis=1)
    robust = (weights * squares / np.maximum(1 - leverage, COLLINEAR)).sum(axis=1)
    variance = np.maximum(classical, robust / np.maximum(weights.sum(axis=1), EXACT_FIT))

    vif = (diagonals(inverse) * size)[:, :lags].max(axis=1)
    blank = np.where((vif * COLLINEAR < 1e-3) & weights.any(axis=1), 1.0, np.nan)
    covariance = (blank * variance)[:, None, None] * inverse[:, :lags, :lags]
    return blank[:, None] * slopes[:, :lags], covariance, blank * freedom
