"""Sparse least squares by forward selection, straight from cross-products.

Least squares on the links that the lasso proposes, which takes the shrinkage away.

How well a few lagged links fit each channel, from a segment's moments.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ..arrays import diagonals
from ..data.moments import Moments, partialled, regressions_of
from ..kernel import lean_kernel, subroutine

MAX_LINKS = 32  # per target, while searching for breaks
ROWS_PER_TERM = 3
COLLINEAR = 1e-9  # a predictor with less than this share of its squares left adds nothing


class Factor(NamedTuple):
    """A growing Cholesky factor: scratch space that `select` fills."""

    terms: np.ndarray  # (term,) the predictors, in the order in which they entered
    columns: np.ndarray  # (term, predictor) each predictor's part along each term
    explained: np.ndarray  # (term,) the target's part along each term
    spare: np.ndarray  # (predictor,) the squares that the terms leave of each predictor
    overlap: np.ndarray  # (predictor,) the product of that remainder with the target


def link_threshold(n_predictors: int) -> float:
    """A gain in deviance that the best of so many irrelevant predictors seldom reaches."""
    return float(2 * np.log(n_predictors) + 6)


def new_factor(n_terms: int, n_predictors: int) -> Factor:
    """Room for a fit of up to `n_terms` terms."""
    by_predictor, columns = np.empty((2, n_predictors)), np.empty((n_terms, n_predictors))
    return Factor(np.empty(n_terms, dtype=np.int64), columns, np.empty(n_terms), *by_predictor)


@subroutine
def select(
    total: np.ndarray,
    lacking: np.ndarray,
    target: int,
    n_rows: int,
    floor: float,
    given: np.ndarray,
    threshold: float,
    max_terms: int,
    factor: Factor,
) -> tuple[float, int, int]:
    """Fit the `given` predictors, then add the best one for as long as it gains `threshold`.

    `total` are the cross-products, less the `lacking` rows. `given` may be padded with -1.
    Returns the residual sum of squares, the number of terms, and how many of them were added.
    """
    terms, columns, explained, spare, overlap = factor
    width = len(spare)
    variable = width + target
    rss = total[variable, width]
    for k in range(width):
        spare[k] = total[k, width] * (1 - COLLINEAR)
        overlap[k] = total[variable, k]
    for i in range(len(lacking)):
        rss -= lacking[i, variable] ** 2
        for k in range(width):
            spare[k] -= lacking[i, k] ** 2
            overlap[k] -= lacking[i, k] * lacking[i, variable]

    n_terms = n_added = n_offered = 0
    while n_terms < max_terms:
        if n_offered < len(given) and given[n_offered] >= 0:
            best = given[n_offered]
            n_offered += 1
            if spare[best] <= COLLINEAR * total[best, width]:
                continue
        else:
            best, gain = -1, 0.0
            for k in range(width):
                if overlap[k] ** 2 > gain * spare[k] and spare[k] > COLLINEAR * total[k, width]:
                    best, gain = k, overlap[k] ** 2 / spare[k]
            before, freedom = max(rss, 0.0) + n_rows * floor, n_rows - n_terms - 1.5
            if best < 0 or freedom * gain <= threshold * (before - gain):  # log(1 + x) <= x
                break
            if freedom * np.log(before / max(before - gain, n_rows * floor)) <= threshold:
                break
            n_added += 1

        for k in range(width):
            columns[n_terms, k] = total[best, k]
        for i in range(len(lacking)):
            weight = lacking[i, best]
            for k in range(width):
                columns[n_terms, k] -= weight * lacking[i, k]
        for term in range(n_terms):
            weight = columns[term, best]
            for k in range(width):
                columns[n_terms, k] -= weight * columns[term, k]
        inverse_norm = 1 / np.sqrt(columns[n_terms, best])
        part = overlap[best] * inverse_norm
        for k in range(width):
            along = columns[n_terms, k] * inverse_norm
            columns[n_terms, k] = along
            spare[k] -= along * along
            overlap[k] -= along * part
        terms[n_terms], explained[n_terms] = best, part
        rss -= part * part
        n_terms += 1
    return max(rss, 0.0), n_terms, n_added


@subroutine
def back_substitute(factor: Factor, n_terms: int, coefficients: np.ndarray) -> None:
    """Write the least-squares coefficient of each term that `select` has fitted."""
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
    factor: Factor,
    given: np.ndarray,
    root: np.ndarray,
    slopes: np.ndarray,
    rss: np.ndarray,
) -> None:
    """Replace each step's lasso fit by one whose links all reach that step's t statistic.

    The lasso misses links between collinear predictors, so forward selection adds to its
    proposal before the weak links are dropped. `factor`, (predictor,) `given` and (term, term)
    `root` are scratch space.
    """
    width, no_rows = slopes.shape[1], products[:0]
    for step in range(len(thresholds)):
        n_given = 0
        for k in range(width):
            if slopes[step, k] != 0:
                given[n_given], slopes[step, k] = k, 0.0
                n_given += 1
        threshold = thresholds[step] ** 2
        most = max(0, min(width, n_rows - 2 if threshold == 0 else n_rows // 2, 2 * n_given + 16))
        left, n_terms, _ = select(
            products, no_rows, target, n_rows, floor, given[:n_given], threshold, most, factor
        )
        rss[step] = _prune(factor, n_terms, left, n_rows, floor, threshold, root, slopes[step])


@lean_kernel
def refit_on(
    products: np.ndarray,
    targets: np.ndarray,
    order: np.ndarray,
    counts: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    factor: Factor,
    slopes: np.ndarray,
) -> None:
    """Write the `slopes` of each of the `targets` on the first `counts` predictors in its `order`.

    A predictor that the earlier ones explain is left out.
    """
    no_rows = products[:0]
    for place in range(len(targets)):
        target = targets[place]
        given, rows, least = order[target][: counts[target]], n_rows[target], floor[target]
        _, n_terms, _ = select(
            products, no_rows, target, rows, least, given, np.inf, len(given), factor
        )
        back_substitute(factor, n_terms, slopes[target])


@subroutine
def _prune(
    factor: Factor,
    n_terms: int,
    rss: float,
    n_rows: int,
    floor: float,
    threshold: float,
    root: np.ndarray,
    slopes: np.ndarray,
) -> float:
    """Drop the weakest term until each gains `threshold`. Write the slopes, and return the rss."""
    terms, columns = factor.terms, factor.columns
    # The inverse of the triangular factor gives the estimates. The products of its rows are their
    # covariances, in units of the noise.
    for i in range(n_terms - 1, -1, -1):
        own, inverse = root[i], 1 / columns[i, terms[i]]
        for j in range(n_terms):
            own[j] = inverse * (j == i)
        for later in range(i + 1, n_terms):
            weight = columns[i, terms[later]] * inverse
            for j in range(n_terms):
                own[j] -= weight * root[later, j]
        slopes[terms[i]] = _product(own, factor.explained, n_terms)

    for n_left in range(n_terms, 0, -1):
        weakest, loss, variance = -1, np.inf, 1.0
        for i in range(n_terms):
            own_variance = _product(root[i], root[i], n_terms)
            if slopes[terms[i]] != 0 and slopes[terms[i]] ** 2 / own_variance < loss:
                weakest, loss, variance = i, slopes[terms[i]] ** 2 / own_variance, own_variance
        noise = max(rss, 1e-3 * n_rows * floor)
        if weakest < 0 or (n_rows - n_left - 1.5) * np.log1p(loss / noise) >= threshold:
            break
        slope, slopes[terms[weakest]] = slopes[terms[weakest]], 0.0
        for i in range(n_terms):
            if slopes[terms[i]] != 0:
                share = _product(root[i], root[weakest], n_terms) / variance
                slopes[terms[i]] -= share * slope
                for j in range(n_terms):
                    root[i, j] -= share * root[weakest, j]
        rss += loss
    return rss


@subroutine
def _product(one: np.ndarray, other: np.ndarray, length: int) -> float:
    total = 0.0
    for i in range(length):
        total += one[i] * other[i]
    return total


def sparse_deviances(
    segments: list[Moments], floor: np.ndarray, orders: Sequence[int], threshold: float
) -> np.ndarray:
    """The (segment, order, target) deviance after forward selection, plus `threshold` for a link.

    `floor` is (segment, target).
    """
    n_channels, first = floor.shape[1], segments[0].n_fixed
    n_rows = np.array([one.n_rows for one in segments])
    costs = np.zeros((len(orders), *floor.shape))
    for total, segment, serves in regressions_of(segments, np.arange(n_channels)):
        left, _ = partialled(total, first)
        for lags, own in zip(orders, costs, strict=True):
            predictors = slice(first, first + n_channels * lags)
            rows = np.r_[predictors, left.shape[1] - n_channels : left.shape[1]]
            products = np.empty((len(left), len(rows), n_channels * lags + 1))
            products[..., :-1] = left[:, rows, predictors]
            products[..., -1] = diagonals(left)[:, rows]
            factor = new_factor(min(n_channels * lags, MAX_LINKS), n_channels * lags)
            _forward_selection(products, segment, serves, n_rows, floor, threshold, factor, own)
    return costs.swapaxes(0, 1)


@lean_kernel
def _forward_selection(
    products: np.ndarray,
    segments: np.ndarray,
    serves: np.ndarray,
    n_rows: np.ndarray,
    floor: np.ndarray,
    threshold: float,
    factor: Factor,
    costs: np.ndarray,
) -> None:
    no_rows, none_given = products[0, :0], segments[:0]
    for matrix in range(len(products)):
        for target in range(serves.shape[1]):
            if not serves[matrix, target]:
                continue
            at = segments[matrix], target
            rows, most = n_rows[at], min(len(factor.terms), n_rows[at] // ROWS_PER_TERM)
            rss, n_links, _ = select(
                products[matrix], no_rows, target, rows, floor[at], none_given, threshold, most,
                factor,
            )  # fmt: skip
            costs[at] = rows * np.log(rss / max(rows, 1) + floor[at]) + threshold * n_links
