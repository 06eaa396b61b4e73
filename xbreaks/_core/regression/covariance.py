"""The covariance of one channel's coefficients: classical, or a prewhitened HAC estimate.

The design is made orthonormal, so that each coefficient's error is a sum of a few *scores*, the
products of its columns with the errors. That keeps the work linear in the samples and the segments,
also where terms are shared. The errors of different segments count as independent.
"""

from functools import partial
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import minimize_scalar

from ..arrays import ragged_arange
from ..kernel import lean_kernel

_ROUNDING = 1e-6  # of a quantity of about 1: less counts as none
_MIN_NOISE = 1e-10  # of a channel's scale, so that the rounding of an exact fit is not significant
_AR_SHARES = (1.0, 0.6, 0.25)  # of the errors' variance that are tried; the rest is white noise
# By which a Gaussian estimate's variance is too small, once errors beyond 2.8 deviations are out.
_TRIMMING_FACTOR = 1.1


class Layout(NamedTuple):
    """How one channel's rows and coefficients belong to its segments.

    A *block* is a run of segments that share a coefficient. The columns are in nested order: each
    segment's own terms, the season that neighbours may share, and the fixed terms.
    """

    counts: np.ndarray  # (segment,) its rows
    blocks: np.ndarray  # (segment, column) the label of its block
    is_estimated: np.ndarray  # (segment, column)
    order: np.ndarray  # (column,) its term

    @property
    def starts(self) -> np.ndarray:
        return self.counts.cumsum() - self.counts

    def sums(self, rows: np.ndarray) -> np.ndarray:
        """The (segment, ...) sums of (..., row) values."""
        return np.add.reduceat(rows, self.starts, axis=-1).T

    def pooled(self, values: np.ndarray) -> np.ndarray:
        """The (segment, column, ...) `values`, each summed over the column's block."""
        labels = self.blocks - self.blocks[0], np.arange(len(self.order))
        totals = np.zeros((labels[0].max() + 1, *values.shape[1:]))
        np.add.at(totals, labels, values)
        return totals[labels]

    def orthonormalise(self, columns: np.ndarray) -> tuple[np.ndarray, float]:
        """The QR decomposition of the design in place, which is quick as the blocks are nested.

        `columns` is (column + 1, row), with the response last. They become Q and the residuals.
        Returns each segment's (column, column) inverse of R, and the log determinant of R.
        """
        edges = np.append(0, self.counts.cumsum())
        inverse = np.tile(np.eye(len(columns)), (len(self.counts), 1, 1))
        log_determinant = _gram_schmidt(columns, edges, self.blocks, self.is_estimated, inverse)
        return inverse[:, :-1, :-1], log_determinant


class Covariance(NamedTuple):
    """That of one channel's coefficients, as the covariance of its orthonormal columns' scores."""

    blocks: np.ndarray  # (segment, column)
    loadings: np.ndarray  # (segment, term, column) of each coefficient on each score
    scores: np.ndarray  # (segment, column, column)
    freedom: np.ndarray  # (segment, column) of each score's variance, and 0 if that is unknown
    unit: np.ndarray  # (term,) the size of its values
    noise: np.ndarray  # (2, segment) the variance of the errors, and its degrees of freedom

    @classmethod
    def of_fit(
        cls, layout: Layout, design: np.ndarray, errors: np.ndarray, scale: float, times: Any
    ) -> Covariance:
        """With the rows' `times` it is robust, and without them classical."""
        unit = np.maximum(np.abs(design).max(axis=0), 1e-300)
        columns = np.vstack([(design / unit).T[layout.order], errors / scale]).copy()
        inverse, _ = layout.orthonormalise(columns)
        identity = np.tile(np.eye(len(unit)), (len(layout.counts), 1, 1))
        left = layout.counts - layout.sums((columns[:-1] ** 2).sum(axis=0))
        if times is None:
            variance = columns[-1] @ columns[-1] / max(left.sum(), _ROUNDING)
            noise = np.outer([variance, left.sum()], np.ones(len(left)))
            scores, freedom = variance * identity, np.full(layout.blocks.shape, left.sum())
        else:
            scores, freedom, noise = _prewhitened_hac(layout, columns, times, left)
        scores, noise[0] = (scores + _MIN_NOISE**2 * identity) * scale**2, noise[0] * scale**2
        loadings = inverse[:, layout.order.argsort()] / unit[:, None]
        return cls(layout.blocks, loadings, scores, freedom * layout.is_estimated, unit, noise)

    def of(self, pairs: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """The variance and degrees of freedom, (2, pair, sum), of sums of coefficients.

        `weights` is (pair, 2, sum, term), for the segments of the (pair, 2) `pairs`. A sum that is
        constant, or that the data do not determine, gets NaN.
        """
        loadings = weights @ self.loadings[pairs]
        is_shared = (self.blocks[pairs[:, 0]] == self.blocks[pairs[:, 1]])[:, None]
        shared = is_shared * loadings.sum(axis=1)
        own = ~is_shared[:, None] * loadings
        # Each side has the shared scores with its own, so their variance is counted twice.
        scores = self.scores[pairs]
        sides, twice = own + shared[:, None], ((shared @ scores[:, 0]) * shared).sum(axis=-1)
        variance = ((sides @ scores) * sides).sum(axis=(1, 3)) - twice

        own[:, 0] += shared
        freedom = self.freedom[pairs][:, :, None]
        size = np.abs(weights / self.unit).max(axis=(1, 3))[:, None, :, None]
        is_unknown = ((freedom < _ROUNDING) & (np.abs(own) > _ROUNDING * size)).any(axis=(1, 3))
        parts = own**2 * scores.diagonal(axis1=2, axis2=3)[:, :, None]
        spread = (parts / np.sqrt(np.maximum(freedom, _ROUNDING))).sum(axis=3)
        welch = parts.sum(axis=(1, 3)) ** 2 / ((spread**2).sum(axis=1) + 1e-300)
        return np.where(is_unknown | ~(variance > 0), np.nan, [variance, welch])

    def of_prediction(self, segment: int, design: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The variance and degrees of freedom of new samples at the (row, term) `design`."""
        weights = np.stack([0 * design, design])[None]
        curve, own = self.of(np.full((1, 2), segment), weights)[:, 0]
        noise, freedom = self.noise[:, segment]
        spread = curve / np.sqrt(own) + noise / np.sqrt(freedom if freedom > _ROUNDING else np.nan)
        return curve + noise, ((curve + noise) / spread) ** 2


class _Whitened(NamedTuple):
    """A fit by generalised least squares, for errors that are an AR(1) plus white noise."""

    rows: np.ndarray  # (column + 1, row) the orthonormal columns, and the innovations
    variance: np.ndarray  # (segment,) of the errors
    deviance: float  # of the restricted likelihood
    memory: np.ndarray  # (row,) the AR(1)'s correlation with the row before
    gain: np.ndarray  # (row,) of the Kalman filter
    deviation: np.ndarray  # (row,) of the innovation, over that of the errors

    @classmethod
    def of(
        cls,
        layout: Layout,
        columns: np.ndarray,
        left: np.ndarray,
        gaps: np.ndarray,
        rho: float,
        share: float,
    ) -> _Whitened:
        """The AR(1) has this `share` of the variance, and the correlation ``rho ** gaps``."""
        rows, memory, (gain, deviation) = columns.copy(), rho**gaps, np.empty((2, len(gaps)))
        _kalman_filter(rows, memory, share, gain, deviation)
        log_determinant = layout.orthonormalise(rows)[1] + np.log(deviation).sum()
        variance = layout.sums(rows[-1] ** 2) / left + _MIN_NOISE**2
        deviance = left @ np.log(variance) + 2 * log_determinant
        return cls(rows, variance, deviance, memory, gain, deviation)

    def influence(self, columns: np.ndarray) -> np.ndarray:
        """The (column, row) effect of each row's innovation on the score of each of `columns`."""
        carried = columns.copy()
        _filter_backwards(carried, self.memory)
        return self.deviation * (columns + self.gain * (carried - columns))


def _prewhitened_hac(
    layout: Layout, columns: np.ndarray, times: np.ndarray, left: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The `scores`, `freedom` and `noise` of a `Covariance`, given each segment's freedom `left`.

    The errors are prewhitened by the model that has the best restricted likelihood. The degrees of
    freedom are Satterthwaite's, for the number of batches and the error of that model's rho.
    """
    steps = np.diff(times)
    steps = np.maximum(steps, np.quantile(steps, 0.25))  # noise parts even the closest samples
    gaps = np.append(1, steps / np.median(steps))
    gaps[layout.starts] = np.inf
    left = np.maximum(left, _ROUNDING)
    whitened = partial(_Whitened.of, layout, columns, left, gaps)

    def best_rho(share: float) -> tuple[float, float, float]:
        bounds, options = (0, 1 - 0.5 / layout.counts.max()), {"xatol": 0.1 / len(gaps) ** 0.5}
        found = minimize_scalar(
            lambda rho: whitened(rho, share).deviance, bounds=bounds, options=options
        )
        return found.fun + 2 * (share < 1), found.x, share  # Akaike's criterion

    _, rho, share = min(map(best_rho, _AR_SHARES))
    best = whitened(rho, share)
    scores, freedom, modelled = _batch_covariance(layout, best, best.influence(columns[:-1]))

    # The delta method, by a step of one standard error in rho.
    other = whitened(max(rho - np.sqrt((1 - rho**2) / (share * left.sum())), 0), share)
    moved = layout.sums(other.influence(columns[:-1]) ** 2) * other.variance[:, None]
    log_error = np.log(modelled / (layout.pooled(moved) + 1e-300))
    freedom = freedom / (1 + freedom * log_error**2 / 2)
    noise_freedom = left / (1 + left * np.log(best.variance / other.variance) ** 2 / 2)
    # An uncertain variance is more often too small. This is its mean over its median, if lognormal.
    factor = np.sqrt(_TRIMMING_FACTOR * np.exp(1 / np.maximum(freedom, 1)))
    scores *= factor[:, None] * factor[..., None]
    return scores, freedom, np.array([best.variance, noise_freedom])


def _batch_covariance(
    layout: Layout, fit: _Whitened, influence: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The scores' cluster-robust covariance, where n rows make n^(2/3) batches of neighbours.

    It takes up any memory and unequal variance that the `fit` has left, and is scaled to be
    unbiased if there is none. Also returns the (segment, column) degrees of freedom of its
    diagonal, and that diagonal according to the `fit` alone.
    """
    batches = layout._replace(counts=np.ceil(layout.counts ** (2 / 3)).astype(np.int64))
    owner = np.arange(len(batches.counts)).repeat(batches.counts)
    place = ragged_arange(0 * batches.counts, batches.counts)
    first = layout.starts[owner] + place * layout.counts[owner] // batches.counts[owner]
    by_batch = partial(np.add.reduceat, indices=first, axis=1)

    whole = by_batch(influence**2) * fit.variance[owner]
    absorbed = [(by_batch(one * fit.rows[:-1]) ** 2).sum(axis=0) for one in influence]
    kept = np.maximum(whole - fit.variance[owner] * absorbed, 0)
    modelled, expected, squares = (
        layout.pooled(batches.sums(one)) + 1e-300 for one in (whole, kept, kept**2)
    )
    is_known = expected > _ROUNDING * modelled
    factor = is_known * np.sqrt(modelled / expected)
    sums = by_batch(influence * fit.rows[-1])
    # Two scores meet in the smaller of their blocks, which is that of the earlier column.
    products = np.triu(layout.pooled(batches.sums(sums * sums[:, None])))
    scores = (products + np.triu(products, 1).mT) * factor[:, None] * factor[..., None]
    return scores, is_known * expected**2 / squares, modelled


@lean_kernel
def _kalman_filter(
    columns: np.ndarray, memory: np.ndarray, share: float, gain: np.ndarray, deviation: np.ndarray
) -> None:
    """Turn the `columns` into standardised innovations, and write the `gain` and `deviation`."""
    uncertainty = share
    for t in range(len(memory)):
        uncertainty = share + memory[t] ** 2 * (uncertainty - share)
        deviation[t] = np.sqrt(uncertainty + 1 - share)
        gain[t] = uncertainty / deviation[t] ** 2
        uncertainty *= 1 - gain[t]
    for column in columns:
        state = 0.0
        for t in range(len(memory)):
            innovation = column[t] - memory[t] * state
            state = memory[t] * state + gain[t] * innovation
            column[t] = innovation / deviation[t]


@lean_kernel
def _filter_backwards(columns: np.ndarray, memory: np.ndarray) -> None:
    for column in columns:
        for t in range(len(column) - 1, 0, -1):
            column[t - 1] += memory[t] * column[t]


@lean_kernel
def _gram_schmidt(
    columns: np.ndarray,
    edges: np.ndarray,
    blocks: np.ndarray,
    is_estimated: np.ndarray,
    inverse: np.ndarray,
) -> float:
    """The work of `orthonormalise`. A dropped column leaves its null vector in `inverse`."""
    log_determinant, first = 0.0, 0
    for j in range(len(columns) - 1):
        for last in range(1, len(blocks) + 1):
            if last < len(blocks) and blocks[last, j] == blocks[first, j]:
                continue
            for k in range(j, len(columns) if is_estimated[first, j] else j):
                product = 0.0
                for t in range(edges[first], edges[last]):
                    product += columns[j, t] * columns[k, t]
                # First the column is normalised, and then it is taken from each later one.
                kept, added = (0.0, product**-0.5) if k == j else (1.0, -product)
                log_determinant += np.log(product) / 2 if k == j else 0.0
                for t in range(edges[first], edges[last]):
                    columns[k, t] = kept * columns[k, t] + added * columns[j, t]
                for s in range(first, last):
                    for i in range(j + 1):
                        inverse[s, i, k] = kept * inverse[s, i, k] + added * inverse[s, i, j]
            for t in range(edges[first], edges[last]):
                columns[j, t] *= is_estimated[first, j]
            first = last % len(blocks)
    return log_determinant
