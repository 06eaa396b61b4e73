"""Weighted least squares and its Gaussian deviance on any range, from running sums."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..kernel import inner_kernel, kernel
from ..solvers.stepwise import ROWS_PER_TERM
from .equations import Equations

_SHORTNESS = 3.0  # times terms² / rows, the form of the small-sample term of AICc


@inner_kernel
def deviances(
    sums: np.ndarray,
    start: int,
    stop: int,
    equations: Equations,
    low: int,
    high: int,
    factor: np.ndarray,
    out: np.ndarray,
) -> None:
    """Write the deviance of equations `low` to `high`, between two rows of `sums`, to `out`.

    Each variance is the one whose logarithm is unbiased, so a needless split gains nothing on
    average. A short range gets only the first terms, and pays for them, since many terms fit a few
    smooth rows far better than they would fit noise. `factor` is scratch space, and is left with
    the last equation after Gaussian elimination: its pivots inverted, and its variance at the end.
    """
    floor, first_term, first_sum = equations.floor, equations.first_term, equations.first_sum
    before, after = sums[start], sums[stop]
    for equation in range(low, high):
        first, entry = first_term[equation], first_sum[equation]
        last, n_rows = first_term[equation + 1] - first - 1, after[entry] - before[entry]
        n_terms = min(last, int(n_rows) // ROWS_PER_TERM)
        size = np.uint64(n_terms + 1)  # unsigned indices need no test for wrapping around
        for i in range(size):
            term = np.int64(i) if i < n_terms else last
            row = np.uint64(entry + 1 + term * (term + 1) // 2)
            for j in range(i):
                factor[j, i] = after[row + j] - before[row + j]
            factor[i, i] = after[row + np.uint64(term)] - before[row + np.uint64(term)]
        for i in range(np.uint64(n_terms)):
            inverse = 1 / (max(factor[i, i], 0.0) + n_rows * floor[first + np.int64(i)])
            factor[i, i] = inverse
            for j in range(i + np.uint64(1), size):
                weight = factor[i, j] * inverse
                for k in range(j, size):
                    factor[j, k] -= weight * factor[i, k]
        left = max(factor[n_terms, n_terms], 0.0)
        variance = left / max(n_rows - n_terms - 1, 0.5) + floor[first + last]
        factor[n_terms, n_terms] = variance
        shortness = _SHORTNESS * n_terms**2 / max(n_rows - n_terms - 1, 1)
        out[equation] = n_rows * np.log(variance) + shortness


@kernel
def range_deviances(sums: np.ndarray, ranges: np.ndarray, equations: Equations) -> np.ndarray:
    """The (range, equation) deviances, between (range, 2) rows of `sums`."""
    out = np.zeros((len(ranges), len(equations.target)))
    factor = np.zeros((equations.largest, equations.largest))
    first: Any = np.int64(0)  # a literal would compile `deviances` a second time
    for i in range(len(ranges)):
        deviances(sums, ranges[i, 0], ranges[i, 1], equations, first, out.shape[1], factor, out[i])
    return out


@kernel
def least_squares(
    sums: np.ndarray, start: int, stop: int, equations: Equations
) -> tuple[np.ndarray, np.ndarray]:
    """The coefficients, as `residuals` takes them, and the variances, between rows of `sums`."""
    coefficients, out = np.zeros(len(equations.terms)), np.zeros(len(equations.target))
    factor = np.zeros((equations.largest, equations.largest))
    for equation in range(len(out)):
        deviances(sums, start, stop, equations, equation, equation + 1, factor, out)
        own = coefficients[equations.first_term[equation] : equations.first_term[equation + 1]]
        entry = equations.first_sum[equation]
        n_terms = min(len(own) - 1, int(sums[stop, entry] - sums[start, entry]) // ROWS_PER_TERM)
        for i in range(n_terms - 1, -1, -1):
            rest = factor[i, n_terms]
            for later in range(i + 1, n_terms):
                rest -= factor[i, later] * own[later]
            own[i] = rest * factor[i, i]
        own[-1], out[equation] = -1.0, factor[n_terms, n_terms]
    return coefficients, out
