"""Stepwise least squares from cross-products: forward selection and backward elimination.

The products are (variable, predictor + 1), as in `lasso.py`. A `floor` is the least noise variance
that a target's values can resolve, and a `threshold` is a gain in deviance.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import diagonals
from ..data.moments import Moments, partial_out, regressions_of
from ..kernel import lean_kernel, subroutine

MAX_LINKS = 32  # per target, while searching for breaks
MIN_ROWS_PER_TERM = 3  # a regression gets no more terms than its rows allow at this rate
MIN_UNEXPLAINED = 1e-9  # share of a predictor's squares (1 - R²), below which it is collinear


class Cholesky(NamedTuple):
    """A Cholesky factor of the Gram matrix, which `forward_select` extends a term at a time."""

    terms: np.ndarray  # (term,) the predictors, in the order in which they entered
    columns: np.ndarray  # (term, predictor) each predictor's part along each term
    explained: np.ndarray  # (term,) the target's part along each term
    residual_squares: np.ndarray  # (predictor,) the squares that the terms leave of each
    residual_cross: np.ndarray  # (predictor,) the product of those residuals with the target


def link_threshold(n_predictors: int) -> float:
    """A gain in deviance that the best of so many irrelevant predictors seldom reaches.

    It is the 2 log p of the risk inflation criterion (Foster and George, 1994), plus a margin.
    """
    return float(2 * np.log(n_predictors) + 6)


def new_factor(n_terms: int, n_predictors: int) -> Cholesky:
    """Room for a fit of up to `n_terms` terms."""
    by_predictor, columns = np.empty((2, n_predictors)), np.empty((n_terms, n_predictors))
    return Cholesky(np.empty(n_terms, dtype=np.int64), columns, np.empty(n_terms), *by_predictor)


@subroutine
def forward_select(
    total: np.ndarray,
    deleted: np.ndarray,
    target: int,
    n_rows: int,
    floor: float,
    given: np.ndarray,
    threshold: float,
    max_terms: int,
    factor: Cholesky,
) -> tuple[float, int, int]:
    """Forward selection: fit the `given` predictors, then add the best while it gains `threshold`.

    With k terms on n rows, the gain is the likelihood-ratio statistic with Bartlett's correction,
    (n - k - 1.5) log(RSS before / RSS after). The (row, variable) `deleted` rows are taken out of
    the products `total`. `given` may be padded with -1. Overwrites `factor`.

    Returns the residual sum of squares, the number of terms, and how many of them were added.
    """
    terms, columns, explained, residual_squares, residual_cross = factor
    width = len(residual_squares)
    variable = width + target
    rss = total[variable, width]
    for k in range(width):
        residual_squares[k] = total[k, width] * (1 - MIN_UNEXPLAINED)
        residual_cross[k] = total[variable, k]
    for i in range(len(deleted)):
        rss -= deleted[i, variable] ** 2
        for k in range(width):
            residual_squares[k] -= deleted[i, k] ** 2
            residual_cross[k] -= deleted[i, k] * deleted[i, variable]

    n_terms = n_added = n_offered = 0
    while n_terms < max_terms:
        if n_offered < len(given) and given[n_offered] >= 0:
            best = given[n_offered]
            n_offered += 1
            if residual_squares[best] <= MIN_UNEXPLAINED * total[best, width]:
                continue
        else:
            best, gain = -1, 0.0
            for k in range(width):
                cross, squares = residual_cross[k], residual_squares[k]
                if cross**2 > gain * squares and squares > MIN_UNEXPLAINED * total[k, width]:
                    best, gain = k, cross**2 / squares
            before = max(rss, 0.0) + n_rows * floor
            freedom = n_rows - n_terms - 1.5
            if best < 0 or freedom * gain <= threshold * (before - gain):  # log(1 + x) <= x
                break
            if freedom * np.log(before / max(before - gain, n_rows * floor)) <= threshold:
                break
            n_added += 1

        for k in range(width):
            columns[n_terms, k] = total[best, k]
        for i in range(len(deleted)):
            weight = deleted[i, best]
            for k in range(width):
                columns[n_terms, k] -= weight * deleted[i, k]
        for term in range(n_terms):
            weight = columns[term, best]
            for k in range(width):
                columns[n_terms, k] -= weight * columns[term, k]
        inverse_norm = 1 / np.sqrt(columns[n_terms, best])
        part = residual_cross[best] * inverse_norm
        for k in range(width):
            along = columns[n_terms, k] * inverse_norm
            columns[n_terms, k] = along
            residual_squares[k] -= along * along
            residual_cross[k] -= along * part
        terms[n_terms], explained[n_terms] = best, part
        rss -= part * part
        n_terms += 1
    return max(rss, 0.0), n_terms, n_added


@subroutine
def back_substitute(factor: Cholesky, n_terms: int, coefficients: np.ndarray) -> None:
    """Write the least-squares coefficient of each term that `forward_select` has fitted."""
    terms, columns = factor.terms, factor.columns
    for term in range(n_terms - 1, -1, -1):
        rest = factor.explained[term]
        for later in range(term + 1, n_terms):
            rest -= columns[term, terms[later]] * coefficients[terms[later]]
        coefficients[terms[term]] = rest / columns[term, terms[term]]


@subroutine
def refit_path(
    products: np.ndarray,
    target: int,
    n_rows: int,
    floor: float,
    thresholds: np.ndarray,
    factor: Cholesky,
    given: np.ndarray,
    inverse_factor: np.ndarray,
    slopes: np.ndarray,
    rss: np.ndarray,
) -> None:
    """Replace each step's lasso fit by least squares on links that reach that step's t statistic.

    The lasso misses links between collinear predictors, so forward selection adds to its proposal
    before backward elimination. `thresholds` are the (step,) t statistics. Overwrites the
    (step, predictor) `slopes` and the (step,) `rss`. `factor`, the (predictor,) `given` and the
    (term, term) `inverse_factor` are scratch space.
    """
    width, no_rows = slopes.shape[1], products[:0]
    for step in range(len(thresholds)):
        n_given = 0
        for k in range(width):
            if slopes[step, k] != 0:
                given[n_given], slopes[step, k] = k, 0.0
                n_given += 1
        threshold = thresholds[step] ** 2
        allowed = n_rows - 2 if threshold == 0 else n_rows // 2
        max_terms = max(0, min(width, allowed, 2 * n_given + 16))
        rss_forward, n_terms, _ = forward_select(
            products, no_rows, target, n_rows, floor, given[:n_given], threshold, max_terms, factor
        )
        rss[step] = _backward_eliminate(
            factor, n_terms, rss_forward, n_rows, floor, threshold, inverse_factor, slopes[step]
        )


@lean_kernel
def refit_on(
    products: np.ndarray,
    targets: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    factor: Cholesky,
    slopes: np.ndarray,
) -> None:
    """Least squares of each of the `targets` on the first `counts` predictors in its `order`.

    `order` is (target, predictor), as are the `slopes` that are written. `counts`, `n_rows` and
    `floor` are (target,). A predictor that the earlier ones explain is left out.
    """
    no_rows = products[:0]
    for place in range(len(targets)):
        target = targets[place]
        given = order[target][: counts[target]]
        rows, own_floor = n_rows[target], floor[target]
        _, n_terms, _ = forward_select(
            products, no_rows, target, rows, own_floor, given, np.inf, len(given), factor
        )
        back_substitute(factor, n_terms, slopes[target])


def sparse_deviances(
    segments: list[Moments], floor: np.ndarray, orders: Sequence[int], threshold: float
) -> np.ndarray:
    """The (segment, order, target) information criterion of a sparse VAR of each of the `orders`.

    It is n log(RSS / n + floor) + `threshold` * links, after forward selection among the lags.
    The constant and the drivers are partialled out. `floor` is (segment, target).
    """
    n_channels, n_fixed = floor.shape[1], segments[0].n_fixed
    n_rows = np.array([one.n_rows for one in segments])
    costs = np.zeros((len(orders), *floor.shape))
    for total, segment, serves in regressions_of(segments, np.arange(n_channels)):
        partial, _ = partial_out(total, n_fixed)
        for lags, own in zip(orders, costs, strict=True):
            predictors = slice(n_fixed, n_fixed + n_channels * lags)
            rows = np.r_[predictors, partial.shape[1] - n_channels : partial.shape[1]]
            products = np.empty((len(partial), len(rows), n_channels * lags + 1))
            products[..., :-1] = partial[:, rows, predictors]
            products[..., -1] = diagonals(partial)[:, rows]
            factor = new_factor(min(n_channels * lags, MAX_LINKS), n_channels * lags)
            _fill_sparse_deviances(products, segment, serves, n_rows, floor, threshold, factor, own)
    return costs.swapaxes(0, 1)


@lean_kernel
def _fill_sparse_deviances(
    products: np.ndarray,
    segments: np.ndarray,
    serves: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    threshold: float,
    factor: Cholesky,
    costs: np.ndarray,
) -> None:
    """Write the (segment, target) `costs` of one order, from a stack of matrices of `products`.

    `segments` is (matrix,) and `serves` is (matrix, target), as in `Regressions`.
    """
    no_rows, none_given = products[0, :0], segments[:0]
    for matrix in range(len(products)):
        for target in range(serves.shape[1]):
            if not serves[matrix, target]:
                continue
            at = segments[matrix], target
            rows = n_rows[at]
            max_terms = min(len(factor.terms), rows // MIN_ROWS_PER_TERM)
            rss, n_links, _ = forward_select(
                products[matrix], no_rows, target, rows, floor[at], none_given, threshold,
                max_terms, factor,
            )  # fmt: skip
            costs[at] = rows * np.log(rss / max(rows, 1) + floor[at]) + threshold * n_links


@subroutine
def _backward_eliminate(
    factor: Cholesky,
    n_terms: int,
    rss: float,
    n_rows: int,
    floor: float,
    threshold: float,
    inverse_factor: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """Drop the weakest term of `factor` until each gains `threshold`, and return the RSS.

    Dropping a slope b of variance v, in units of the noise, adds b² / v to the RSS. The other
    slopes follow by conditioning on b = 0, so nothing is factorised again. Writes the
    (predictor,) `slopes`, and overwrites the (term, term) `inverse_factor`.
    """
    terms, columns = factor.terms, factor.columns
    # The inverse of the triangular factor gives the estimates. The products of its rows are their
    # covariances, in units of the noise.
    for i in range(n_terms - 1, -1, -1):
        row, inverse = inverse_factor[i], 1 / columns[i, terms[i]]
        for j in range(n_terms):
            row[j] = inverse * (j == i)
        for later in range(i + 1, n_terms):
            weight = columns[i, terms[later]] * inverse
            for j in range(n_terms):
                row[j] -= weight * inverse_factor[later, j]
        slopes[terms[i]] = _dot(row, factor.explained, n_terms)

    for n_left in range(n_terms, 0, -1):
        weakest, loss, variance = -1, np.inf, 1.0
        for i in range(n_terms):
            own_variance = _dot(inverse_factor[i], inverse_factor[i], n_terms)
            if slopes[terms[i]] != 0 and slopes[terms[i]] ** 2 / own_variance < loss:
                weakest, loss, variance = i, slopes[terms[i]] ** 2 / own_variance, own_variance
        noise = max(rss, 1e-3 * n_rows * floor)
        if weakest < 0 or (n_rows - n_left - 1.5) * np.log1p(loss / noise) >= threshold:
            break
        slope, slopes[terms[weakest]] = slopes[terms[weakest]], 0.0
        for i in range(n_terms):
            if slopes[terms[i]] != 0:
                share = _dot(inverse_factor[i], inverse_factor[weakest], n_terms) / variance
                slopes[terms[i]] -= share * slope
                for j in range(n_terms):
                    inverse_factor[i, j] -= share * inverse_factor[weakest, j]
        rss += loss
    return rss


@subroutine
def _dot(one: np.ndarray, other: np.ndarray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += one[i] * other[i]
    return total
