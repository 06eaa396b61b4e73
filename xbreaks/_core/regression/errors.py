"""The model of the errors between some breaks, as the rows of a generalised least squares.

The robust model leaves out outliers, and has a variance that may drift, channels that are
correlated, and an AR(1) in continuous time. The classical one has one variance for each channel.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ..arrays import diagonals, ragged_arange
from ..data.samples import Numbering
from .costs import Rows
from .least_squares import Fit, fit_segments
from .observations import MIN_RESOLUTION, Observations
from .outliers import REACH, Series, fit_without_outliers, screened

# Of a missing value, which is taken to lie on the fit with no break. So a channel that is absent
# from a segment still has a fit there, to be rotated with.
_MISSING_WEIGHT = 1e-3
_NEWTON_STEPS = 8
_MAX_SQUARED_DIFFERENCE = 25.0  # in local variances, so that a step counts like any large move
_MIN_VARIANCE_SHARE = 1e-14  # of the targets' sum of squares: less is the rounding of that sum


class _Residuals(NamedTuple):
    """All are (channel, sample)."""

    targets: np.ndarray  # what is to be explained by the terms that change
    errors: np.ndarray
    inliers: np.ndarray
    scale: np.ndarray  # the local one of the errors, up to a factor


@dataclass(frozen=True)
class ErrorModel:
    """What a fit with no break leaves of the values, from which each `whitened` starts."""

    observations: Observations
    values: np.ndarray  # (channel, sample)
    inliers: np.ndarray  # (channel, sample)
    is_robust: bool

    @classmethod
    def of(cls, observations: Observations, *, robust: bool) -> ErrorModel:
        whole = observations.numbering.segments_of([])
        fit, inliers = fit_without_outliers(observations, whole, robust=robust)
        return cls(observations, observations.values - fit.fitted, inliers, robust)

    def whitened(self, breaks: np.ndarray, *, blind: bool = False) -> Rows:
        """The rows, with the errors as they are between the `breaks`. The fixed terms come last.

        A `blind` model is estimated from differences, which an unknown step hardly moves.
        """
        observations, numbering = self.observations, self.observations.numbering
        terms, segments = observations.terms, numbering.segments_of(breaks)
        blind &= self.is_robust
        residuals = self._residuals(segments, breaks, rotates=not blind)
        series = Series.of(residuals.inliers, numbering)
        scale = series.of_entries(residuals.scale)
        errors = _Errors.of(series.of_entries(residuals.errors) / scale, series, segments)
        n_segments = np.tile(numbering.count(segments[:, 0]), len(self.values))

        correlation = np.zeros(len(scale))
        if self.is_robust:
            # Samples closer than usual would otherwise get huge weights, though noise parts them.
            steps = np.tile(observations.step, len(self.values))[series.number]
            gaps = np.maximum(np.diff(observations.time[errors.sample], prepend=0) / steps, 1)
            rho = errors.blind_autocorrelation() if blind else errors.autocorrelation(gaps)
            if not blind:
                rho += _autocorrelation_bias(rho, observations, n_segments) / series.counts
            rho = np.clip(rho, 0, 1 - 1 / series.counts)
            correlation = errors.is_linked * rho[series.number] ** gaps
        n_parameters = n_segments * terms.n_changing + len(terms.fixed)
        variance = 1 / (1 - rho) if blind else errors.variance(correlation, n_parameters)
        floor = _MIN_VARIANCE_SHARE * series.sums(series.of_entries(residuals.targets) ** 2)
        floor += MIN_RESOLUTION**2
        deviation = np.sqrt(np.maximum(variance[series.number] * scale**2, floor[series.number]))

        previous = np.where(errors.is_linked, np.roll(errors.sample, 1), errors.sample)
        design = observations.design.take(np.argsort(terms.is_fixed, kind="stable"), axis=1)
        whitening = (series.laid_out(one) for one in (1 / deviation, previous, correlation))
        return Rows(design, residuals.targets, *whitening)

    def _residuals(self, segments: np.ndarray, breaks: np.ndarray, *, rotates: bool) -> _Residuals:
        """Fit the `segments` and find the outliers. If it `rotates`, decorrelate the channels.

        No new outlier is found next to a break, which may be off by that very sample.
        """
        observations, numbering = self.observations, self.observations.numbering
        rotates &= self.is_robust and len(self.values) > 1
        weights = np.maximum(self.inliers, _MISSING_WEIGHT * rotates)
        fit = fit_segments(observations, np.where(self.inliers, self.values, 0), weights, segments)
        errors, fixed = self.values - fit.fitted, _fixed_part(observations, fit, segments)
        if not self.is_robust:
            return _Residuals(self.values - fixed, errors, self.inliers, np.ones(errors.shape))

        start, _, stop = numbering.splits_of(breaks).T
        first = np.maximum(breaks - REACH, start)
        near = ragged_arange(first, np.minimum(breaks + REACH, stop) - first)
        inliers, scale = screened(errors, numbering, observations.resolution)
        inliers[:, near] |= self.inliers[:, near]
        if not rotates:
            return _Residuals(self.values - fixed, errors, inliers, scale)

        errors = np.where(inliers, errors, 0)
        rotation, deviation = _whitening_matrices(errors, inliers, numbering)
        errors = np.where(inliers, _rotated(rotation, errors, numbering), np.nan)
        targets = _rotated(rotation, fit.fitted - fixed, numbering) + errors
        kept, scale = screened(errors, numbering, observations.resolution / deviation)
        kept[:, near] = inliers[:, near]
        return _Residuals(targets, errors, kept, scale)


class _Errors(NamedTuple):
    """The (entry,) errors of some `Series`, over their local scale."""

    values: np.ndarray
    series: Series
    sample: np.ndarray
    is_linked: np.ndarray  # whether the entry before is of the same series
    is_paired: np.ndarray  # and of the same segment

    @classmethod
    def of(cls, values: np.ndarray, series: Series, segments: np.ndarray) -> _Errors:
        sample = series.place % series.shape[1]
        is_linked = np.diff(series.number, prepend=-1) == 0
        in_one_segment = np.diff(segments[:, 0].searchsorted(sample, "right"), prepend=-1) == 0
        return cls(values, series, sample, is_linked, is_linked & in_one_segment)

    def autocorrelation(self, gaps: np.ndarray) -> np.ndarray:
        """The (series,) rho for which neighbours that are `gaps` apart correlate as rho ** gaps.

        Newton's method solves this moment equation, which for even gaps gives Burg's estimate:

            sum (e[t] e[t - 1] - rho ** gap[t] (e[t]² + e[t - 1]²) / 2) / gap[t] = 0
        """
        series, last, weight = self.series, np.roll(self.values, 1), self.is_paired / gaps
        products = series.sums(weight * self.values * last)
        squares = weight * (self.values**2 + last**2) / 2
        rho = np.ones(len(products))
        for _ in range(_NEWTON_STEPS):
            scaled = squares * np.abs(rho)[series.number] ** (gaps - 1)
            rho -= (rho * series.sums(scaled) - products) / (series.sums(gaps * scaled) + 1e-300)
        return rho

    def blind_autocorrelation(self) -> np.ndarray:
        """The (series,) ratio of the variogram at lag 2 to that at lag 1, less 1.

        That is an AR(1)'s coefficient, whatever its steps (Chakar et al., 2017).
        """

        def variogram(lag: int, counts: np.ndarray) -> np.ndarray:
            squares = (self.values - np.roll(self.values, lag)) ** 2
            total = self.series.sums(counts * np.minimum(squares, _MAX_SQUARED_DIFFERENCE))
            return total / np.maximum(self.series.sums(counts), 1)

        has_two = self.is_linked & np.roll(self.is_linked, 1)
        return variogram(2, has_two) / (variogram(1, self.is_linked) + 1e-300) - 1

    def variance(self, correlation: np.ndarray, n_parameters: np.ndarray) -> np.ndarray:
        """The (series,) variance, from the innovations that the (entry,) `correlation` leaves."""
        inner = correlation * self.is_paired
        squares = (self.values - inner * np.roll(self.values, 1)) ** 2 / (1 - inner**2)
        return self.series.sums(squares) / np.maximum(self.series.length - n_parameters, 1)


def _autocorrelation_bias(
    rho: np.ndarray, observations: Observations, n_segments: np.ndarray
) -> np.ndarray:
    """What fitting takes from each series' `rho`, to first order, times its length.

    A term whose own autocorrelation is a takes the errors' spectrum at that frequency with it:

        (a - rho) (1 - rho²) / (1 - 2 a rho + rho²)

    For a mean, with 2 rho for the ratio itself, that is the 1 + 3 rho of Kendall (1954).
    """
    own = np.tile(observations.term_autocorrelation, (len(observations.values), 1))
    rho = np.clip(rho, 0, 1 - 1e-9)[:, None]
    by_term = (own - rho) * (1 - rho**2) / ((1 - rho) ** 2 + 2 * rho * (1 - own))
    n_fits = np.where(observations.terms.is_fixed, 1, n_segments[:, None])
    return (n_fits * by_term).sum(axis=1) + 2 * n_segments * rho[:, 0]


def _fixed_part(observations: Observations, fit: Fit, segments: np.ndarray) -> np.ndarray:
    """The (channel, sample) part of the `fit` that is due to the fixed terms, up to a constant."""
    numbering, part = observations.numbering, np.zeros(fit.fitted.shape)
    first = segments[:, 0].searchsorted(numbering.starts)
    for term in np.flatnonzero(observations.terms.is_fixed):
        coefficient = fit.coefficients[:, first, term].repeat(numbering.n_samples + 1, axis=1)
        part += coefficient * observations.design[:, term]
    return part


def _whitening_matrices(
    errors: np.ndarray, inliers: np.ndarray, numbering: Numbering
) -> tuple[np.ndarray, np.ndarray]:
    """Each recording's symmetric (ZCA) whitening, and the (recording, channel) deviations.

    It keeps each output as close to its own channel as can be. The correlations are shrunk as by
    Schäfer and Strimmer (2005), and at least by the share that the channels have of all dimensions.
    """
    n_channels, n_samples = len(errors), numbering.lengths
    each = [errors[:, start:stop] for start, stop in numbering.segments_of([])]
    products = np.array([own @ own.T for own in each])
    counts = np.maximum(inliers.reshape(n_channels, len(each), -1).sum(axis=2).T, 1)
    size = np.sqrt(diagonals(products) + counts * MIN_RESOLUTION**2)
    is_off = 1 - np.eye(n_channels)
    correlation = is_off * products / size[:, None] / size[..., None]

    noise = (is_off * (1 - correlation**2) ** 2).sum(axis=(1, 2)) / n_samples
    shrinkage = noise / ((correlation**2).sum(axis=(1, 2)) + 1e-300)
    shrinkage = np.clip(shrinkage, n_channels / (n_samples + n_channels), 1)
    shrunk = np.eye(n_channels) + (1 - shrinkage)[:, None, None] * correlation
    eigenvalues, vectors = np.linalg.eigh(shrunk)
    deviation = size / np.sqrt(counts)
    return (vectors / np.sqrt(eigenvalues)[:, None]) @ vectors.mT / deviation[:, None], deviation


def _rotated(matrices: np.ndarray, values: np.ndarray, numbering: Numbering) -> np.ndarray:
    rotated = np.zeros(values.shape)
    for matrix, (start, stop) in zip(matrices, numbering.segments_of([]), strict=True):
        rotated[:, start:stop] = matrix @ values[:, start:stop]
    return rotated
