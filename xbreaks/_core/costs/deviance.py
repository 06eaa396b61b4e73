"""Weighted least squares and its Gaussian deviance on any range, from running sums."""

from __future__ import annotations

import numpy as np

from ..kernel import inner_kernel
from ..solvers.stepwise import ROWS_PER_TERM
from .equations import Equations

_SHORTNESS = 3.0  # times terms² / rows, the form of the small-sample term of AICc


@inner_kernel
def deviance(
    before: np.ndarray,
    after: np.ndarray,
    entry: int,
    n_parameters: int,
    floor: np.ndarray,
    factor: np.ndarray,
) -> float:
    """The deviance of the equation whose sums start at `entry`, between two rows of sums.

    The variance is the one whose logarithm is unbiased, so a needless split gains nothing on
    average. A short range gets only the first terms, and pays for them, since many terms fit a few
    smooth rows far better than they would fit noise. `factor` is scratch space, and is left with
    the equation after Gaussian elimination: its pivots inverted, and its variance at the end.
    """
    last, n_rows = n_parameters - 1, after[entry] - before[entry]
    n_terms = min(last, int(n_rows) // ROWS_PER_TERM)
    size = np.uint64(n_terms + 1)  # unsigned indices need no test for wrapping around
    for i in range(size):
        term = np.int64(i) if i < n_terms else last
        row = np.uint64(entry + 1 + term * (term + 1) // 2)
        for j in range(i):
            factor[j, i] = after[row + j] - before[row + j]
        factor[i, i] = after[row + np.uint64(term)] - before[row + np.uint64(term)]
    for i in range(np.uint64(n_terms)):
        inverse = 1 / (max(factor[i, i], 0.0) + n_rows * floor[i])
        factor[i, i] = inverse
        for j in range(i + np.uint64(1), size):
            weight = factor[i, j] * inverse
            for k in range(j, size):
                factor[j, k] -= weight * factor[i, k]
    left = max(factor[n_terms, n_terms], 0.0)
    variance = left / max(n_rows - n_terms - 1, 0.5) + floor[last]
    factor[n_terms, n_terms] = variance
    shortness = _SHORTNESS * n_terms**2 / max(n_rows - n_terms - 1, 1)
    return n_rows * np.log(variance) + shortness


def range_deviances(
    before: np.ndarray, after: np.ndarray, rows: np.ndarray, owner: np.ndarray, equations: Equations
) -> np.ndarray:
    """The (range, target) weighted deviances.

    Each range of a recording `owner` is between two of its (range, 2) `rows`: one of the sums
    `before`, and one of the sums `after`.
    """
    out = np.zeros((len(rows), equations.n_targets))
    factor = np.zeros((equations.largest, equations.largest))
    _add_deviances(before, after, rows, owner, equations, factor, out)
    return out


@inner_kernel
def _add_deviances(
    before: np.ndarray,
    after: np.ndarray,
    rows: np.ndarray,
    owner: np.ndarray,
    equations: Equations,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    for i in range(len(rows)):
        start, stop = before[rows[i, 0]], after[rows[i, 1]]
        for equation in range(equations.target.shape[1]):
            at = owner[i], equation
            entry, size = equations.first_sum[at], equations.n_parameters[at]
            if size:
                own = deviance(start, stop, entry, size, equations.floor[at], factor)
                out[i, equations.target[at]] += equations.weight[at] * own


def least_squares(
    totals: np.ndarray, owner: np.ndarray, equations: Equations
) -> tuple[np.ndarray, np.ndarray]:
    """From (range, sum), the coefficients as `fill_errors` takes them, and the variances.

    They are (range, equation, slot) and (range, equation).
    """
    coefficients = np.zeros((len(totals), *equations.chosen.shape[1:]))
    variance = np.ones(coefficients.shape[:2])
    scratch = np.zeros(equations.n_sums), np.zeros((equations.largest, equations.largest))
    _solve(totals, owner, equations, *scratch, coefficients, variance)
    return coefficients, variance


@inner_kernel
def _solve(
    totals: np.ndarray,
    owner: np.ndarray,
    equations: Equations,
    zeros: np.ndarray,
    factor: np.ndarray,
    coefficients: np.ndarray,
    variance: np.ndarray,
) -> None:
    for i in range(len(totals)):
        for equation in range(variance.shape[1]):
            at = owner[i], equation
            entry, size = equations.first_sum[at], equations.n_parameters[at]
            if not size:
                continue
            deviance(zeros, totals[i], entry, size, equations.floor[at], factor)
            own = coefficients[i, equation]
            n_terms = min(size - 1, int(totals[i, entry]) // ROWS_PER_TERM)
            for term in range(n_terms - 1, -1, -1):
                rest = factor[term, n_terms]
                for later in range(term + 1, n_terms):
                    rest -= factor[term, later] * own[later]
                own[term] = rest * factor[term, term]
            own[size - 1], variance[i, equation] = -1.0, factor[n_terms, n_terms]
