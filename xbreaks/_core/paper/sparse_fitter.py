"""Sparse fits of every target on any range, which give the paper's method its scales."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from ..kernel import kernel
from ..recording.design import Design, count_usable, cross_products, rows_at, skipped_samples
from ..solvers.stepwise import (
    MOST_LINKS,
    ROWS_PER_TERM,
    Factor,
    back_substitute,
    link_threshold,
    new_factor,
    select,
)


class Fits(NamedTuple):
    """Sparse fits of every target on several ranges. Each array starts (range, target)."""

    rss: np.ndarray
    n_rows: np.ndarray
    n_terms: np.ndarray  # the intercept counts
    n_added: np.ndarray  # the terms that had to earn their place
    coefficients: np.ndarray  # (range, target, predictor), or no range at all


@kernel
def _fit_ranges(
    design: Design,
    ranges: np.ndarray,
    given: np.ndarray,
    threshold: float,
    factor: Factor,
    fits: Fits,
) -> None:
    n_channels, width = len(design.values), design.table.shape[2] - 1
    nothing = np.zeros((0, width + n_channels))
    for i in range(len(ranges)):
        start, stop = ranges[i, 0], ranges[i, 1]
        total, n_usable = cross_products(design, start, stop), count_usable(design, start, stop)
        for target in range(n_channels):
            lacking = nothing
            if len(design.skipped):
                samples = skipped_samples(design, target, start, stop)
                lacking = rows_at(design, samples) if len(samples) else nothing
            n_rows = n_usable - len(lacking)
            most = min(len(factor.terms), n_rows // ROWS_PER_TERM)
            rss, n_terms, n_added = select(
                total, lacking, target, n_rows, design.floor[target], given[target], threshold,
                most, factor,
            )  # fmt: skip
            fits.rss[i, target], fits.n_rows[i, target] = rss, n_rows
            fits.n_terms[i, target], fits.n_added[i, target] = n_terms, n_added
            if len(fits.coefficients):
                back_substitute(factor, n_terms, fits.coefficients[i, target])


@dataclass(frozen=True)
class SparseFitter:
    """Fits every target on any range of samples."""

    design: Design
    threshold: float  # what a new link must gain, in twice the log-likelihood
    given: np.ndarray  # (target, term) the predictors that enter for free, padded with -1

    @classmethod
    def plain(cls, design: Design) -> SparseFitter:
        """Only the constant is free."""
        constant = np.zeros((design.n_channels, 1), dtype=np.int64)
        return cls(design, link_threshold(design.n_predictors), constant)

    def with_standing_links(self) -> SparseFitter:
        """Make the links of the whole recording free, so that a break does not pay them twice."""
        size = np.abs(self.models([(0, self.design.n_samples)]).coefficients[0])
        size[:, 0] = np.inf
        order = np.argsort(-size, axis=1, kind="stable")[:, : 1 + MOST_LINKS]
        given = np.where(np.take_along_axis(size, order, axis=1) > 0, order, -1)
        return replace(self, given=np.ascontiguousarray(given))

    def fits(self, ranges: ArrayLike) -> Fits:
        """Fit each (start, stop), and leave the coefficients out."""
        return self._fit(ranges, coefficients=False)

    def models(self, ranges: ArrayLike) -> Fits:
        """Fit each (start, stop)."""
        return self._fit(ranges, coefficients=True)

    def variance(self, fits: Fits) -> np.ndarray:
        """The (range, target) noise variance."""
        return fits.rss / np.maximum(fits.n_rows - fits.n_terms, 1) + self.design.floor

    def _fit(self, ranges: ArrayLike, *, coefficients: bool) -> Fits:
        ranges = np.array(ranges, dtype=np.int64, order="C").reshape(-1, 2)
        shape = (len(ranges), self.design.n_channels)
        fits = Fits(
            np.empty(shape),
            np.empty(shape, dtype=np.int32),
            np.empty(shape, dtype=np.int8),
            np.empty(shape, dtype=np.int8),
            np.zeros((len(ranges) if coefficients else 0, shape[1], self.design.n_predictors)),
        )
        factor = new_factor(min(self.design.n_predictors, 1 + MOST_LINKS), self.design.n_predictors)
        _fit_ranges(self.design, ranges, self.given, self.threshold, factor, fits)
        return fits
