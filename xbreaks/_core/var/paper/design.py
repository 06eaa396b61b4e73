"""The paper's design matrix: its cross-products and lasso costs over any range of samples.

A row holds the variables of one sample: a constant, every channel at lag 1, at lag 2 and so on
(together the predictors), and then every channel at the sample itself (the targets).
"""

from typing import NamedTuple

import numpy as np

from ...data.series import Series
from ...kernel import kernel
from ...solvers.lasso import coordinate_descent
from ..sizes import table_block


class Design(NamedTuple):
    """What the kernels need to fit any target on any range of samples.

    All targets share one table. Where one alone is missing, that row is subtracted for it.
    """

    values: np.ndarray  # (channel, sample)
    lags: int
    constant: float  # 1, or 0 for a model without intercept
    usable: np.ndarray  # (sample,) has all its lags
    floor: np.ndarray  # (channel,) the least noise variance that the values can resolve
    block: int  # samples between the edges of the table
    table: np.ndarray  # (edge, variable, predictor + 1): `cross_products` up to each block edge
    skipped: np.ndarray  # sorted `target * n_samples + sample` of the rows that a target lacks

    @property
    def n_channels(self) -> int:
        return self.values.shape[0]

    @property
    def n_samples(self) -> int:
        return self.values.shape[1]

    @property
    def n_predictors(self) -> int:
        return 1 + self.n_channels * self.lags

    def errors(self, coefficients: np.ndarray, start: int, stop: int) -> np.ndarray:
        """The (target, sample) residuals of (target, predictor) coefficients; NaN if unusable."""
        return _residuals(self, coefficients, start, stop)


def build_design(series: Series, lags: int) -> Design:
    """The design of a stack of one recording, with cumulative cross-products at each block edge."""
    [values], [usable] = series.values, series.has_history(lags)
    n_channels, n_rows = values.shape
    n_predictors = 1 + n_channels * lags
    block = table_block(n_rows, n_channels, lags)
    table = np.zeros((n_rows // block + 1, n_predictors + n_channels, n_predictors + 1))
    skipped = series.missing[usable[series.missing % n_rows]]
    constant, [floor] = float(series.scaling.centered), series.scaling.floor
    design = Design(values, lags, constant, usable, floor, block, table, skipped)
    _fill_table(design)
    return design


@kernel
def lasso_costs(
    design: Design, ranges: np.ndarray, eta: float, max_sweeps: int
) -> tuple[np.ndarray, bool]:
    """The paper's cost of a segment: the least RSS + `eta` * sum(|slopes|), with a free intercept.

    Returns the (range, target) costs of the (range, 2) `ranges`, and whether all fits converged.
    Each range is warm-started from the one before.
    """
    n_channels, width = len(design.values), design.table.shape[2] - 1
    costs, slopes = np.zeros((len(ranges), n_channels)), np.zeros((n_channels, width))
    penalty, residual_cross = np.empty(width), np.empty(width)
    for k in range(width):
        penalty[k] = eta / 2
    all_converged = True
    for i in range(len(ranges)):
        start, stop = ranges[i, 0], ranges[i, 1]
        total = cross_products(design, start, stop)
        shared = _centered(total)
        for target in range(n_channels):
            products, skipped = shared, skipped_samples(design, target, start, stop)
            if len(skipped):
                own = total.copy()
                _add_products(design, skipped, -1.0, own)
                products = _centered(own)
            cost, converged = coordinate_descent(
                products, target, penalty, 1e-6, max_sweeps, slopes[target], residual_cross
            )
            for k in range(width):
                cost += eta * abs(slopes[target, k])
            costs[i, target] = cost
            all_converged &= converged
    return costs, all_converged


@kernel
def cross_products(design: Design, start: int, stop: int) -> np.ndarray:
    """Sums over samples `start` to `stop` of each variable times each predictor.

    The shape is (variable, predictor + 1). The last column is each variable's sum of squares.
    Whole blocks are a difference of two entries of the table, and the rows at the ends are added.
    """
    table, block = design.table, design.block
    total = np.zeros(table.shape[1:])
    first, last = (start + block - 1) // block, stop // block
    if first >= last:
        _add_products(design, np.arange(start, stop), 1.0, total)
        return total
    flat, before, after = total.ravel(), table[first].ravel(), table[last].ravel()
    for i in range(len(flat)):
        flat[i] = after[i] - before[i]
    _add_products(design, np.arange(start, first * block), 1.0, total)
    _add_products(design, np.arange(last * block, stop), 1.0, total)
    return total


@kernel
def rows_at(design: Design, samples: np.ndarray) -> np.ndarray:
    """The (sample, variable) rows of the design matrix. An unusable sample gives zeros.

    `moments.variables_at` leaves such rows out, which would change how BLAS rounds the products.
    """
    values, lags = design.values, design.lags
    n_channels = len(values)
    rows = np.zeros((len(samples), 1 + n_channels * (lags + 1)))
    for i in range(len(samples)):
        t = samples[i]
        if design.usable[t]:
            rows[i, 0] = design.constant
            for slot in range(lags + 1):
                when = t - (slot + 1) if slot < lags else t
                for channel in range(n_channels):
                    rows[i, 1 + slot * n_channels + channel] = values[channel, when]
    return rows


@kernel
def skipped_samples(design: Design, target: int, start: int, stop: int) -> np.ndarray:
    """The samples in a range that the table holds and `target` lacks."""
    offset = target * design.values.shape[1]
    first = _count_below(design.skipped, offset + start)
    samples = np.empty(_count_below(design.skipped, offset + stop) - first, dtype=np.int64)
    for i in range(len(samples)):
        samples[i] = design.skipped[first + i] - offset
    return samples


@kernel
def count_usable(design: Design, start: int, stop: int) -> int:
    """How many samples in a range have all their lags."""
    usable, count = design.usable[start:stop], 0
    for t in range(len(usable)):
        count += usable[t]
    return count


@kernel
def _fill_table(design: Design) -> None:
    table, block = design.table, design.block
    for edge in range(1, len(table)):
        before, after = table[edge - 1].ravel(), table[edge].ravel()
        for i in range(len(after)):
            after[i] = before[i]
        _add_products(design, np.arange((edge - 1) * block, edge * block), 1.0, table[edge])


@kernel
def _add_products(design: Design, samples: np.ndarray, sign: float, total: np.ndarray) -> None:
    """Add `sign` times the cross-products of the rows at `samples` to `total`."""
    if not len(samples):
        return
    rows = rows_at(design, samples)
    products = np.dot(rows.T, rows)
    n_predictors = total.shape[1] - 1
    for variable in range(len(total)):
        for predictor in range(n_predictors):
            total[variable, predictor] += sign * products[variable, predictor]
        total[variable, n_predictors] += sign * products[variable, variable]


@kernel
def _centered(total: np.ndarray) -> np.ndarray:
    """The (variable, predictor + 1) cross-products about the means, if there is an intercept.

    They are X'Y - n mean(X) mean(Y)'. Those of the intercept and of any other constant are zero.
    """
    width, count = total.shape[1] - 1, total[0, 0]
    centered = total.copy()
    if count > 0.5:
        for variable in range(len(total)):
            mean = total[variable, 0] / count
            for k in range(width):
                centered[variable, k] -= mean * total[0, k]
            centered[variable, width] -= mean * total[variable, 0]
    for variable in range(len(total)):
        if centered[variable, width] <= 1e-11 * total[variable, width]:  # constant but for rounding
            for k in range(width + 1):
                centered[variable, k] = 0.0
            for other in range(len(total) if variable < width else 0):
                centered[other, variable] = 0.0
    return centered


@kernel
def _count_below(ordered: np.ndarray, value: int) -> int:
    # `np.searchsorted` gives the same, but takes numba 0.3 s longer to compile.
    low, high = 0, len(ordered)
    while low < high:
        middle = (low + high) // 2
        if ordered[middle] < value:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def _residuals(design: Design, coefficients: np.ndarray, start: int, stop: int) -> np.ndarray:
    """The (target, sample) residuals from `start` to `stop`. Zero coefficients take no time."""
    values, n_channels = design.values, len(design.values)
    errors = np.full((n_channels, stop - start), np.nan)
    first = min(max(start, design.lags), stop)
    usable = design.usable[first:stop]
    for target in range(n_channels):
        error, actual = errors[target, first - start :], values[target, first:stop]
        level = coefficients[target, 0] * design.constant
        for t in range(len(error)):
            error[t] = actual[t] - level if usable[t] else np.nan
        for link in range(coefficients.shape[1] - 1):
            weight, lag = coefficients[target, 1 + link], 1 + link // n_channels
            if weight != 0:
                source = values[link % n_channels, first - lag : stop - lag]
                for t in range(len(error)):
                    error[t] -= weight * source[t]
        for t in skipped_samples(design, target, start, stop):
            errors[target, t - start] = np.nan
    return errors
