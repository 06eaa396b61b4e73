"""Least squares on the links that the lasso proposes, which takes the shrinkage away."""

import numpy as np

from ..kernel import lean_kernel, subroutine
from .stepwise import Factor, back_substitute, select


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
