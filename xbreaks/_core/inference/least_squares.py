"""Every link of a long segment by least squares, with errors robust to changing variance.

Every link of a short segment, debiased by double selection.

A link is fitted by least squares beside the columns that predict its target and those that
predict its source. A column left out must then be weak in both, so the bias is of second order.
"""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import chdtri

from .estimates import COLLINEAR, EXACT_FIT, Estimates, Fit, Memory
from .rows import Rows, as_table, forward_selection, min_rows, submatrices, without_repeats

_MAX_CLUSTERS = 32
_INFLATED = 1.5  # times the variance, at which a test of size 5% has 11%
_FALSE_WARNINGS = 1e-4
# Wald's test of a Poisson count holds from a mean of about 20, and is far off at half of that.
_ENOUGH_EVENTS = 20
_TINY = np.finfo(float).tiny


_RISK = 0.1  # lenient, since a needless column costs less than a missing one


class Solution(NamedTuple):
    """The least squares fit of a segment's rows."""

    products: np.ndarray  # (column, column)
    n_rows: int
    root: np.ndarray  # (predictor, rank), whose square is the inverse of the predictors' products
    slopes: np.ndarray  # (predictor, target)
    unbiased: np.ndarray  # the slopes without the bias from centring pooled trials
    is_collinear: np.ndarray  # (predictor,)


class ResidualBlock(NamedTuple):
    """Consecutive rows of a fit."""

    residuals: np.ndarray  # (row, target)
    left_out: np.ndarray  # (row, target) the residuals of a fit without that row, as in HC3
    influence: np.ndarray  # (row, predictor) of each row's noise on each slope
    complete: np.ndarray  # the mask from `Rows.blocks`


def is_long_enough(rows: Rows, count: int) -> bool:
    """Whether `count` rows can bear a fit of every link."""
    return count >= max(2 * rows.n_predictors, min_rows(rows.lags))


def solve(rows: Rows, products: np.ndarray, count: int) -> Solution:
    """From the `products` of `count` rows."""
    width = rows.n_predictors
    root, is_collinear = _inverse_root(products[:width, :width])
    inverse = root @ root.T
    slopes = unbiased = inverse @ products[:width, width:]
    if rows.n_trials > 1:
        unbiased = slopes - inverse @ _centring_bias(rows, products, slopes)
    return Solution(products, count, root, slopes, unbiased, is_collinear)


def residual_blocks(rows: Rows, solution: Solution) -> Iterator[ResidualBlock]:
    """What each row leaves, and how it pulls the slopes."""
    width, inverse = rows.n_predictors, solution.root @ solution.root.T
    for block, complete in rows.blocks():
        predictors = block[:, :width]
        residuals = block[:, width:] - predictors @ solution.slopes
        influence = predictors @ inverse
        leverage = np.einsum("tc,tc->t", influence, predictors)
        left_out = residuals / np.maximum(1 - leverage, COLLINEAR)[:, None]
        yield ResidualBlock(residuals, left_out, influence, complete)


def least_squares(rows: Rows, solution: Solution) -> Fit:
    """The estimates with HC3 covariances."""
    width, n_channels, lags = rows.n_predictors, len(rows.channels), rows.lags
    count = solution.n_rows
    sums = np.zeros((n_channels, n_channels * lags * lags))
    second, fourth = np.zeros((2, n_channels, lags))  # powers of the influence
    misfit, fourth_of_noise = np.zeros((2, n_channels))
    memory = Memory(lags, n_channels, rows.n_trials)
    # How far each cluster of trials pulls the (target, source) links at the first lag.
    pulls = np.zeros((min(rows.n_trials, _MAX_CLUSTERS), n_channels, n_channels))
    for residuals, left_out, influence, complete in residual_blocks(rows, solution):
        by_lag = influence[:, rows.n_fixed :].reshape(-1, n_channels, lags)
        pairs = (by_lag[..., None] * by_lag[..., None, :]).reshape(-1, sums.shape[1])
        sums += (left_out**2).T @ pairs
        squares = by_lag**2
        second += squares.sum(axis=0)
        fourth += (squares**2).sum(axis=0)
        misfit += (residuals**2).sum(axis=0)
        fourth_of_noise += ((residuals**2) ** 2).sum(axis=0)
        memory.add(residuals, complete)
        if rows.n_trials > 1:
            cluster = np.flatnonzero(complete) % rows.n_trials % len(pulls)
            for number, pull in enumerate(pulls):
                pull += residuals[cluster == number].T @ by_lag[cluster == number, :, 0]

    # One over the number of rows that in effect decide a source's links.
    concentration = (fourth / np.maximum(second**2, _TINY)).mean(axis=1)
    kurtosis = count * fourth_of_noise / np.maximum(misfit**2, _TINY)
    robust = sums.reshape(n_channels, n_channels, lags, lags)
    own_root = solution.root[rows.lag_columns]
    classical = np.multiply.outer(misfit / (count - width), own_root @ own_root.swapaxes(1, 2))
    top_up = _top_up(robust, classical, np.outer(kurtosis - 3, concentration))
    # Satterthwaite's count: a variance that a few rows decide has few degrees of freedom.
    freedom = 1 / (concentration + 1 / (count - width) - 1 / count)
    estimates = Estimates(
        solution.unbiased[rows.n_fixed :].T.reshape(n_channels, n_channels, lags),
        robust + top_up[..., None, None] * classical,
        np.tile(freedom, (n_channels, 1)),
    )
    has_noise = misfit > EXACT_FIT * np.diag(solution.products)[width:]
    is_collinear = solution.is_collinear[rows.lag_columns].any(axis=1)  # harmless among drivers
    unknown = ~has_noise[:, None] | is_collinear
    trials_differ = _differ(pulls[:, ~unknown], estimates.covariance[~unknown, 0, 0])
    return Fit(
        estimates.without(unknown),
        memory.matters(has_noise),
        bool(is_collinear.any()),
        trials_differ,
        top_up,
    )


def _top_up(robust: np.ndarray, classical: np.ndarray, excess_kurtosis: np.ndarray) -> np.ndarray:
    """The (target, source) multiple of the classical covariance to add to the robust one.

    If both channels are mostly zero, the variance of a link comes from the few rows in which their
    events meet. Often there is none, and then the robust variance is next to nothing. The number of
    such rows that is expected is one over the estimate's `excess_kurtosis`. Where it is small, the
    variance is raised to the classical one.
    """
    robust_variance, classical_variance = (
        np.einsum("tsll->tsl", one) for one in (robust, classical)
    )
    shortfall = 1 - (robust_variance / np.maximum(classical_variance, _TINY)).min(axis=-1)
    distrust = np.clip(_ENOUGH_EVENTS * excess_kurtosis - 1, 0, 1)
    return distrust * np.maximum(shortfall, 0)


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


def _inverse_root(products: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """A root of a generalised inverse, and which columns are combinations of the others."""
    size = np.sqrt(np.diag(products))
    size = np.where(size > 0, size, 1.0)
    values, vectors = np.linalg.eigh(products / np.outer(size, size))
    kept = values > COLLINEAR * values[-1]
    root = vectors[:, kept] / np.sqrt(values[kept]) / size[:, None]
    return root, (vectors[:, ~kept] ** 2).sum(axis=1) > np.sqrt(COLLINEAR)


def double_selection(rows: Rows, products: np.ndarray, count: int) -> Fit:
    """The estimates. A target with more links than the rows can bear gets NaN."""
    width, lags, fixed = rows.n_predictors, rows.lags, list(range(rows.n_fixed))
    blocks, masks = zip(*rows.blocks(), strict=True)
    block = np.vstack(blocks)
    most = (count // 2 - 2 * lags) // 2  # so that a regression keeps half its degrees of freedom
    select = partial(forward_selection, products, count, n_predictors=width, risk=_RISK)

    of_sources = []
    for own in rows.lag_columns.tolist():
        others = [[*fixed, *(one for one in own if one != column)] for column in own]
        chosen = as_table([select(*pair, most=most) for pair in zip(own, others, strict=True)])
        best_first = dict.fromkeys(chosen.T[chosen.T >= 0].tolist())
        of_sources.append([*own, *list(best_first)[:most]])
    sources = as_table(of_sources)

    parts, residuals, is_dense = [], [], []
    for target, own in enumerate(rows.lag_columns.tolist()):
        links = select(width + target, [*fixed, *own], most=most + 1)
        is_dense.append(len(links) > most)
        columns, response = [*fixed, *own, *links[:most]], block[:, width + target]
        table = np.hstack([sources, np.tile(columns, (len(sources), 1))])
        parts.append(_links_of(response, block, products, without_repeats(table), lags))
        slopes = np.linalg.lstsq(block[:, columns], response)[0]
        residuals.append(response - block[:, columns] @ slopes)

    errors, memory = np.column_stack(residuals), Memory(lags, len(residuals), rows.n_trials)
    memory.add(errors, np.concatenate(masks))
    has_noise = (errors**2).sum(axis=0) > EXACT_FIT * np.diag(products)[width:]
    estimates = Estimates(*map(np.array, zip(*parts, strict=True)))
    is_collinear = bool(np.isnan(estimates.freedom).any())
    unknown = (~has_noise | is_dense)[:, None]
    return Fit(estimates.without(unknown), memory.matters(has_noise), is_collinear)


def _links_of(
    response: np.ndarray, block: np.ndarray, products: np.ndarray, table: np.ndarray, lags: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """One target's estimates, from a regression for each source, whose lags lead its row."""
    real, grams = table >= 0, submatrices(products, table)
    size = np.maximum(np.einsum("scc->sc", grams), EXACT_FIT)
    inverse = np.linalg.inv(grams + COLLINEAR * size[:, None] * np.eye(table.shape[1]))
    predictors = block.T[table] * real[..., None]  # (source, place, row)
    influence = inverse @ predictors
    slopes = influence @ response
    squares = (response - np.einsum("sc,sct->st", slopes, predictors)) ** 2
    freedom = len(block) - real.sum(axis=1)
    plain = squares.sum(axis=1) / freedom

    # So few rows make the robust variance too unsteady to be trusted where it is the smaller.
    leverage = np.einsum("sct,sct->st", influence, predictors)
    weights = (influence[:, :lags] ** 2).sum(axis=1)
    robust = (weights * squares / np.maximum(1 - leverage, COLLINEAR)).sum(axis=1)
    variance = np.maximum(plain, robust / np.maximum(weights.sum(axis=1), EXACT_FIT))

    inflation = (np.einsum("scc->sc", inverse) * size)[:, :lags].max(axis=1)
    blank = np.where((inflation * COLLINEAR < 1e-3) & weights.any(axis=1), 1.0, np.nan)
    covariance = (blank * variance)[:, None, None] * inverse[:, :lags, :lags]
    return blank[:, None] * slopes[:, :lags], covariance, blank * freedom
