"""Sparse least squares by forward selection, straight from cross-products."""

from typing import NamedTuple

import numpy as np

from ..kernel import subroutine

MOST_LINKS = 32  # per target, while searching for breaks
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
    most_terms: int,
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
    while n_terms < most_terms:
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
