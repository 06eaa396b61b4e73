"""Weighted least squares and its Gaussian deviance on any range, from running sums.

The variance is the one whose logarithm is unbiased, so a needless split gains nothing on average.
A short range gets only the first terms, and pays for them, since many terms fit a few smooth rows
far better than they would fit noise.
"""

from typing import NamedTuple

import numpy as np

from ..kernel import LANES, lean_kernel, load, store, subroutine
from ..solvers.stepwise import ROWS_PER_TERM
from .equations import Equations

# To the kernels, a range is a row of the sums before it, a row of the sums after it, its recording,
# and the first of the equations that are wanted.
BEFORE, AFTER, RECORDING, EQUATION = range(4)
INDEX = np.uint32  # an unsigned index needs no test for wrapping around
_SHORTNESS = 3.0  # times terms² / rows, the form of the small-sample term of AICc


class Fits(NamedTuple):
    """Scratch space for the regressions that are solved at once. The last axis is the lane."""

    wanted: np.ndarray  # (2,) the number of its range, and its equation
    counts: np.ndarray  # (2,) its rows, and the terms that they allow
    products: np.ndarray  # (entry,) the lower triangle of those terms and the target
    inverse: np.ndarray  # (term,) of the pivots; at first, the floor that is added to each
    slopes: np.ndarray  # (term,) of one term on the earlier ones
    variance: np.ndarray

    @classmethod
    def of(cls, equations: Equations) -> Fits:
        size, (wanted, counts) = equations.largest, np.zeros((2, 2, LANES), dtype=INDEX)
        products, (inverse, slopes) = np.zeros((size**2, LANES)), np.ones((2, size, LANES))
        return cls(wanted, counts, products, inverse, slopes, np.zeros(LANES))


def range_deviances(
    before: np.ndarray, after: np.ndarray, rows: np.ndarray, owner: np.ndarray, equations: Equations
) -> np.ndarray:
    """The (range, target) weighted deviances.

    Each range of a recording `owner` is between two of its (range, 2) `rows`: one of the sums
    `before`, and one of the sums `after`.
    """
    ranges, out = np.zeros((len(rows), 4), INDEX), np.zeros((len(rows), equations.n_targets))
    ranges[:, BEFORE], ranges[:, AFTER] = rows.T
    ranges[:, RECORDING] = owner
    n_equations = equations.target.shape[1]
    add_deviances(before, after, ranges, n_equations, equations, Fits.of(equations), out)
    return out


@lean_kernel
def add_deviances(
    before: np.ndarray,
    after: np.ndarray,
    ranges: np.ndarray,
    n_equations: int,
    equations: Equations,
    fits: Fits,
    out: np.ndarray,
) -> None:
    """Add those of `n_equations` to (range, target) `out`, or all to its one column."""
    wanted, count = fits.wanted, np.int64(0)
    for first in range(0, len(ranges), LANES):
        for offset in range(n_equations):
            for i in range(first, min(first + LANES, len(ranges))):
                equation = ranges[i, EQUATION] + offset
                wanted[0, count], wanted[1, count] = i, equation
                count += equations.n_parameters[ranges[i, RECORDING], equation] > 0
                is_last = i == len(ranges) - 1 and offset == n_equations - 1
                if count < LANES and not is_last:
                    continue
                _fit(before, after, ranges, count, equations, fits)
                for lane in range(count):
                    number = wanted[0, lane]
                    n_rows = fits.counts[0, lane]
                    n_terms = fits.counts[1, lane]
                    shortness = _SHORTNESS * (n_terms * n_terms) / max(n_rows - n_terms - 1.0, 1)
                    deviance = n_rows * np.log(fits.variance[lane]) + shortness
                    at = ranges[number, RECORDING], wanted[1, lane]
                    column = equations.target[at] if out.shape[1] > 1 else 0
                    out[number, column] += equations.weight[at] * deviance
                count = np.int64(0)


@subroutine
def _fit(
    before: np.ndarray,
    after: np.ndarray,
    ranges: np.ndarray,
    count: int,
    equations: Equations,
    fits: Fits,
) -> None:
    """Solve the first `count` regressions that `fits` wants, by Gaussian elimination."""
    wanted, counts, products, inverse, slopes, variance = fits
    max_terms = 0
    for lane in range(count):
        number = wanted[0, lane]
        start, stop = before[ranges[number, BEFORE]], after[ranges[number, AFTER]]
        recording, equation = ranges[number, RECORDING], wanted[1, lane]
        entry = equations.first_sum[recording, equation]
        last = equations.n_parameters[recording, equation] - 1
        n_rows = int(stop[entry] - start[entry])
        n_terms = min(last, n_rows // ROWS_PER_TERM)
        counts[0, lane], counts[1, lane], max_terms = n_rows, n_terms, max(max_terms, n_terms)
        first, n_entries = np.uint64(entry + 1), np.uint64(_row(n_terms))
        for i in range(n_entries):
            products[i, lane] = stop[first + i] - start[first + i]
        first = np.uint64(entry + 1 + _row(last))
        for i in range(np.uint64(n_terms)):
            products[n_entries + i, lane] = stop[first + i] - start[first + i]
            inverse[i, lane] = n_rows * equations.floor[recording, equation, i]
        first += np.uint64(last)
        products[_row(n_terms) + n_terms, lane] = stop[first] - start[first]
        variance[lane] = equations.floor[recording, equation, last]

    # A row needs only those before it, so what lies after a lane's target does no harm.
    for column in range(max_terms + 1):
        for k in range(column):
            store(slopes, k, load(products, _row(column) + k) * load(inverse, k))
        for i in range(column, max_terms + 1):
            row = _row(i)
            left = load(products, row + column)
            for k in range(column):
                left = left - load(slopes, k) * load(products, row + k)
            store(products, row + column, left)
        for lane in range(LANES if column < max_terms else 0):
            pivot = max(products[_row(column) + column, lane], 0.0)
            inverse[column, lane] = 1 / (pivot + inverse[column, lane])

    for lane in range(count):
        n_rows, n_terms = counts[0, lane], counts[1, lane]
        rss = max(products[_row(n_terms) + n_terms, lane], 0.0)
        variance[lane] += rss / max(n_rows - n_terms - 1.0, 0.5)


@subroutine
def _row(term: int) -> int:
    """Where a row of a lower triangle starts."""
    return term * (term + 1) >> 1


def least_squares(
    totals: np.ndarray, owner: np.ndarray, equations: Equations
) -> tuple[np.ndarray, np.ndarray]:
    """From (range, sum), the coefficients as `fill_errors` takes them, and the variances.

    They are (range, equation, slot) and (range, equation).
    """
    coefficients = np.zeros((len(totals), *equations.chosen.shape[1:]))
    variance = np.ones(coefficients.shape[:2])
    number, equation = np.nonzero(equations.n_parameters[owner])
    ranges = np.column_stack([0 * number, number, owner[number], equation]).astype(INDEX)
    zeros = np.zeros((1, equations.n_sums))
    _solve(zeros, totals, ranges, equations, Fits.of(equations), coefficients, variance)
    return coefficients, variance


@lean_kernel
def _solve(
    zeros: np.ndarray,
    totals: np.ndarray,
    ranges: np.ndarray,
    equations: Equations,
    fits: Fits,
    coefficients: np.ndarray,
    variance: np.ndarray,
) -> None:
    for first in range(0, len(ranges), LANES):
        count = min(LANES, len(ranges) - first)
        for lane in range(count):
            fits.wanted[0, lane] = first + lane
            fits.wanted[1, lane] = ranges[first + lane, EQUATION]
        _fit(zeros, totals, ranges, count, equations, fits)
        for lane in range(count):
            wanted, n_terms = ranges[first + lane], fits.counts[1, lane]
            own = coefficients[wanted[AFTER], wanted[EQUATION]]
            variance[wanted[AFTER], wanted[EQUATION]] = fits.variance[lane]
            for term in range(n_terms - 1, -1, -1):
                rest = fits.products[_row(n_terms) + term, lane]
                for later in range(term + 1, n_terms):
                    rest -= fits.products[_row(later) + term, lane] * own[later]
                own[term] = rest * fits.inverse[term, lane]
            own[equations.n_parameters[wanted[RECORDING], wanted[EQUATION]] - 1] = -1.0
