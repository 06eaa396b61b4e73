"""Weighted least squares and its Gaussian deviance on any range, from running sums.

An equation with k terms on n rows has the deviance

    n log(RSS / (n - k - 1) + floor) + 3 k² / (n - k - 1).

The logarithm of that variance is nearly unbiased, so a needless split gains nothing on average. The
second part has the form of the correction in AICc (Hurvich and Tsai, 1989). A short range also gets
only the first terms, since many terms fit a few smooth rows far better than they would fit noise.
"""

from typing import NamedTuple

import numpy as np

from ..kernel import LANES, lean_kernel, load, store, subroutine
from ..solvers.stepwise import MIN_ROWS_PER_TERM
from .equations import Equations

# To the kernels, a range is a row of the sums before it, a row of the sums after it, its recording,
# and the first of the equations that are wanted.
BEFORE, AFTER, RECORDING, EQUATION = range(4)
INDEX = np.uint32  # an unsigned index needs no test for wrapping around
_SMALL_SAMPLE_FACTOR = 3.0  # deviance per k² / (n - k - 1)


class Fits(NamedTuple):
    """Scratch space for the regressions that are solved at once. The last axis is the lane."""

    wanted: np.ndarray  # (2,) the number of its range, and its equation
    counts: np.ndarray  # (2,) its rows, and the terms that they allow
    products: np.ndarray  # (entry,) the lower triangle of those terms and the target
    inverse: np.ndarray  # (term,) of the pivots; at first, the floor that is added to each
    slopes: np.ndarray  # (term,) of one term on the earlier ones
    variance: np.ndarray  # of the noise

    @classmethod
    def of(cls, equations: Equations) -> Fits:
        wanted, counts = np.zeros((2, 2, LANES), dtype=INDEX)
        products = np.zeros((equations.max_terms**2, LANES))
        inverse, slopes = np.ones((2, equations.max_terms, LANES))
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


def least_squares(
    totals: np.ndarray, owner: np.ndarray, equations: Equations
) -> tuple[np.ndarray, np.ndarray]:
    """Weighted least squares of every equation, from the (range, sum) `totals`.

    Returns the (range, equation, slot) coefficients, as `fill_errors` takes them, and the
    (range, equation) noise variances.
    """
    coefficients = np.zeros((len(totals), *equations.chosen.shape[1:]))
    variance = np.ones(coefficients.shape[:2])
    number, equation = np.nonzero(equations.n_parameters[owner])
    ranges = np.column_stack([0 * number, number, owner[number], equation]).astype(INDEX)
    zeros = np.zeros((1, equations.n_sums))
    _back_substitute(zeros, totals, ranges, equations, Fits.of(equations), coefficients, variance)
    return coefficients, variance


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
    """Add the weighted deviances of `n_equations` equations on each of the (range, 4) `ranges`.

    `before` and `after` are (edge, sum). `out` is (range, target), or (range, 1) for the total over
    the targets. The regressions are gathered in `fits`, and solved `LANES` at a time.
    """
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
                _factorize(before, after, ranges, count, equations, fits)
                for lane in range(count):
                    number = wanted[0, lane]
                    n_rows = fits.counts[0, lane]
                    n_terms = fits.counts[1, lane]
                    freedom = max(n_rows - n_terms - 1.0, 1)
                    correction = _SMALL_SAMPLE_FACTOR * (n_terms * n_terms) / freedom
                    deviance = n_rows * np.log(fits.variance[lane]) + correction
                    at = ranges[number, RECORDING], wanted[1, lane]
                    column = equations.target[at] if out.shape[1] > 1 else 0
                    out[number, column] += equations.weight[at] * deviance
                count = np.int64(0)


@lean_kernel
def _back_substitute(
    zeros: np.ndarray,
    totals: np.ndarray,
    ranges: np.ndarray,
    equations: Equations,
    fits: Fits,
    coefficients: np.ndarray,
    variance: np.ndarray,
) -> None:
    """Factorise and solve each regression in `ranges`, and write the results of `least_squares`."""
    for first in range(0, len(ranges), LANES):
        count = min(LANES, len(ranges) - first)
        for lane in range(count):
            fits.wanted[0, lane] = first + lane
            fits.wanted[1, lane] = ranges[first + lane, EQUATION]
        _factorize(zeros, totals, ranges, count, equations, fits)
        for lane in range(count):
            wanted, n_terms = ranges[first + lane], fits.counts[1, lane]
            own = coefficients[wanted[AFTER], wanted[EQUATION]]
            variance[wanted[AFTER], wanted[EQUATION]] = fits.variance[lane]
            for term in range(n_terms - 1, -1, -1):
                rest = fits.products[_row_start(n_terms) + term, lane]
                for later in range(term + 1, n_terms):
                    rest -= fits.products[_row_start(later) + term, lane] * own[later]
                own[term] = rest * fits.inverse[term, lane]
            own[equations.n_parameters[wanted[RECORDING], wanted[EQUATION]] - 1] = -1.0


@subroutine
def _factorize(
    before: np.ndarray,
    after: np.ndarray,
    ranges: np.ndarray,
    count: int,
    equations: Equations,
    fits: Fits,
) -> None:
    """Factorise the products of the first `count` regressions in `fits` as L D L', one to a lane.

    The target comes last, so its pivot is the RSS. Each term's pivot gets the ridge n * floor,
    which keeps collinear terms finite. Overwrites all of `fits` but `wanted`.
    """
    wanted, counts, products, inverse, slopes, variance = fits
    max_terms = 0
    for lane in range(count):
        number = wanted[0, lane]
        start, stop = before[ranges[number, BEFORE]], after[ranges[number, AFTER]]
        recording, equation = ranges[number, RECORDING], wanted[1, lane]
        entry = equations.first_sum[recording, equation]
        last = equations.n_parameters[recording, equation] - 1
        n_rows = int(stop[entry] - start[entry])
        n_terms = min(last, n_rows // MIN_ROWS_PER_TERM)
        counts[0, lane], counts[1, lane] = n_rows, n_terms
        max_terms = max(max_terms, n_terms)
        first, n_entries = np.uint64(entry + 1), np.uint64(_row_start(n_terms))
        for i in range(n_entries):
            products[i, lane] = stop[first + i] - start[first + i]
        first = np.uint64(entry + 1 + _row_start(last))
        for i in range(np.uint64(n_terms)):
            products[n_entries + i, lane] = stop[first + i] - start[first + i]
            inverse[i, lane] = n_rows * equations.floor[recording, equation, i]
        first += np.uint64(last)
        products[_row_start(n_terms) + n_terms, lane] = stop[first] - start[first]
        variance[lane] = equations.floor[recording, equation, last]

    # A row needs only those before it, so what lies after a lane's target does no harm.
    for column in range(max_terms + 1):
        for k in range(column):
            store(slopes, k, load(products, _row_start(column) + k) * load(inverse, k))
        for i in range(column, max_terms + 1):
            row = _row_start(i)
            left = load(products, row + column)
            for k in range(column):
                left = left - load(slopes, k) * load(products, row + k)
            store(products, row + column, left)
        for lane in range(LANES if column < max_terms else 0):
            pivot = max(products[_row_start(column) + column, lane], 0.0)
            inverse[column, lane] = 1 / (pivot + inverse[column, lane])

    for lane in range(count):
        n_rows, n_terms = counts[0, lane], counts[1, lane]
        rss = max(products[_row_start(n_terms) + n_terms, lane], 0.0)
        variance[lane] += rss / max(n_rows - n_terms - 1.0, 0.5)


@subroutine
def _row_start(term: int) -> int:
    """Where a row of a lower triangle starts."""
    return term * (term + 1) >> 1
