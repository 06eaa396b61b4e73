"""One regression for each target, and its Gaussian deviance on any range from running sums.

A *term* is a signal's mean over some consecutive lags: (signal, first lag, number of lags). Each
target also has the present values of earlier targets among its terms. That makes their errors
independent, so the deviances add up to that of a vector autoregression with correlated noise.
"""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ..kernel import inner_kernel, kernel
from ..solvers.stepwise import ROWS_PER_TERM

_ROWS_AT_ONCE = 512  # so that an equation's terms stay in the fastest cache
_MANY_TERMS = 10  # from which a matrix product beats plain loops
_SHORTNESS = 3.0  # times terms² / rows, the form of the small-sample term of AICc


class Equations(NamedTuple):
    """Regressions, laid end to end. The last term of each is its target."""

    terms: np.ndarray  # (term, 3)
    floor: np.ndarray  # (term,) the least variance that each can resolve
    first_term: np.ndarray  # (equation + 1,)
    first_sum: np.ndarray  # (equation + 1,) its sums are its rows, then its lower triangle
    target: np.ndarray  # (equation,)
    largest: int  # number of terms

    @classmethod
    def of(
        cls, terms: np.ndarray, floor: np.ndarray, chosen: Sequence[np.ndarray], target: np.ndarray
    ) -> Equations:
        """From a dictionary of `terms`, and the indices of those `chosen` for each equation."""
        sizes = np.array([0, *map(len, chosen)])
        n_sums, flat = sizes * (sizes + 1) // 2 + (sizes > 0), np.concatenate(chosen)
        return cls(
            terms[flat], floor[flat], sizes.cumsum(), n_sums.cumsum(), target, int(sizes.max())
        )

    @property
    def work(self) -> float:
        """Rough operations for the deviances of one range."""
        return float((self.n_parameters**3).sum() / 6 + 30 * len(self.target))

    @property
    def n_parameters(self) -> np.ndarray:
        """Each equation's coefficients and its variance."""
        return self.first_term[1:] - self.first_term[:-1]


@inner_kernel
def _fill_term(
    signal: np.ndarray, n_trials: int, first_lag: int, n_lags: int, start: int, column: np.ndarray
) -> None:
    """Write a term's values from row `start` on. The first row stands for earlier ones."""
    early, share = min(max((first_lag + n_lags - 1) * n_trials - start, 0), len(column)), 1 / n_lags
    for t in range(early):
        column[t] = 0.0
        for lag in range(first_lag, first_lag + n_lags):
            column[t] += share * signal[max(start + t - lag * n_trials, 0)]
    # Four lags at a time. There are 1, 2 or a multiple of 4, so any that repeat do so evenly.
    rest, latest, share = column[early:], start + early - first_lag * n_trials, 1 / max(n_lags, 4)
    for lag in range(0, n_lags if len(rest) else 0, 4):
        a = signal[latest - lag * n_trials :]
        b = signal[latest - (lag + 1) % n_lags * n_trials :]
        c = signal[latest - (lag + 2) % n_lags * n_trials :]
        d = signal[latest - (lag + 3) % n_lags * n_trials :]
        if n_lags == 1:
            for t in range(len(rest)):
                rest[t] = a[t]
        else:
            for t in range(len(rest)):
                rest[t] = (rest[t] if lag else 0.0) + share * (a[t] + b[t] + c[t] + d[t])


@kernel
def term_values(
    values: np.ndarray, n_trials: int, terms: np.ndarray, start: int, stop: int
) -> np.ndarray:
    """The (term, row) values from row `start` to `stop`."""
    columns = np.empty((len(terms), stop - start))
    for i in range(len(terms)):
        _fill_term(values[terms[i, 0]], n_trials, terms[i, 1], terms[i, 2], start, columns[i])
    return columns


@kernel
def residuals(
    values: np.ndarray,
    n_trials: int,
    equations: Equations,
    coefficients: np.ndarray,
    start: int,
    stop: int,
) -> np.ndarray:
    """The (equation, row) errors. `coefficients` has one for each term, and -1 for a target."""
    errors, terms = np.zeros((len(equations.target), stop - start)), equations.terms
    for first in range(start, stop, _ROWS_AT_ONCE):
        column = np.zeros(min(_ROWS_AT_ONCE, stop - first))
        for equation in range(len(errors)):
            error = errors[equation, first - start :]
            for i in range(equations.first_term[equation], equations.first_term[equation + 1]):
                _fill_term(values[terms[i, 0]], n_trials, terms[i, 1], terms[i, 2], first, column)
                weight = coefficients[i]
                for t in range(len(column)):
                    error[t] -= weight * column[t]
    return errors


@kernel
def running_sums(
    values: np.ndarray, n_trials: int, equations: Equations, weights: np.ndarray, edges: np.ndarray
) -> np.ndarray:
    """The (edge, sum) weighted cross-products, from the first of the rows `edges` to each."""
    sums, low = np.zeros((len(edges), equations.first_sum[-1])), 0
    while low < len(edges) - 1:
        high = low + 1
        while high < len(edges) - 1 and edges[high] - edges[low] < _ROWS_AT_ONCE:
            high += 1
        for equation in range(len(equations.target)):
            own = equations.terms[
                equations.first_term[equation] : equations.first_term[equation + 1]
            ]
            weight, first = weights[equations.target[equation]], equations.first_sum[equation]
            if len(own) < _MANY_TERMS:
                columns = term_values(values, n_trials, own, edges[low], edges[high])
                _add_products(
                    columns, weight[edges[low] :], edges[low : high + 1], sums[low:], first
                )
            for block in range(low, high if len(own) >= _MANY_TERMS else low):
                columns = term_values(values, n_trials, own, edges[block], edges[block + 1])
                _add_by_blas(columns, weight[edges[block] :], sums[block:], first)
        low = high
    return sums


@kernel
def _add_by_blas(columns: np.ndarray, weights: np.ndarray, sums: np.ndarray, first: int) -> None:
    weighted, count = np.empty(columns.shape), 0
    for t in range(columns.shape[1]):
        count += weights[t] > 0
    for i in range(len(columns)):
        for t in range(columns.shape[1]):
            weighted[i, t] = weights[t] * columns[i, t]
    products, entry = np.dot(weighted, columns.T), first
    sums[1, entry] = sums[0, entry] + count
    for i in range(len(columns)):
        for j in range(i + 1):
            entry += 1
            sums[1, entry] = sums[0, entry] + products[i, j]


@inner_kernel
def _add_products(
    columns: np.ndarray, weights: np.ndarray, edges: np.ndarray, sums: np.ndarray, first: int
) -> None:
    for block in range(len(edges) - 1):
        start, stop = edges[block] - edges[0], edges[block + 1] - edges[0]
        before, after, weight = sums[block, first:], sums[block + 1, first:], weights[start:stop]
        count = 0
        for t in range(len(weight)):
            count += weight[t] > 0
        after[0], entry = before[0] + count, 1
        for i in range(len(columns)):
            own = columns[i, start:stop]
            # Four sums at a time share their loads, and do not wait for one another.
            for j in range(0, i + 1, 4):
                a, b = columns[j, start:stop], columns[min(j + 1, i), start:stop]
                c, d = columns[min(j + 2, i), start:stop], columns[min(j + 3, i), start:stop]
                of_a = of_b = of_c = of_d = 0.0
                for t in range(len(weight)):
                    weighted = weight[t] * own[t]
                    of_a, of_b = of_a + weighted * a[t], of_b + weighted * b[t]
                    of_c, of_d = of_c + weighted * c[t], of_d + weighted * d[t]
                for k in range(min(4, i + 1 - j)):
                    after[entry] = before[entry] + (of_a, of_b, of_c, of_d)[k]
                    entry += 1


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
            factor[i, i] = inverse = 1 / (
                max(factor[i, i], 0.0) + n_rows * floor[first + np.int64(i)]
            )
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


def square_layout(equations: Equations) -> np.ndarray:
    """Where the sums of each (equation, term, term) are. Shorter equations repeat their target."""
    sizes, slot = equations.n_parameters[:, None], np.arange(equations.largest)
    term = np.minimum(slot, sizes - 1)
    high, low = (
        np.maximum(term[:, None], term[..., None]),
        np.minimum(term[:, None], term[..., None]),
    )
    return equations.first_sum[:-1, None, None] + 1 + high * (high + 1) // 2 + low
