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
from .least_squares import Fit, fit_segments, starts_of_groups
from .observations import MIN_RESOLUTION, Observations
from .outliers import REACH, Series, fit_without_outliers, screened

# Of a missing value, which is put on the fit with no break. It keeps a curve that few samples
# determine from running wild where it stands in for the missing ones.
_MISSING_WEIGHT = 3e-3
_MIN_EIGENVALUE = 1e-4  # of the channels' correlations, so that whitening does not blow up rounding
_CHANCE_MARGIN = 1.5  # on the spread of eigenvalues that chance gives, which is itself uncertain
_MAX_LAG = 6  # samples, up to which the autocorrelation is measured
_MAX_STEPS = 32  # usual ones between two samples; a longer gap counts as so long in that measure
_NEWTON_STEPS = 10
_MAX_SQUARED_DIFFERENCE = 12.0  # in local variances, so that a step counts like any large move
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

    @classmethod
    def of(cls, observations: Observations) -> ErrorModel:
        whole = observations.numbering.segments_of([])
        fit, inliers = fit_without_outliers(observations, whole)
        return cls(observations, observations.values - fit.fitted, inliers)

    @property
    def is_robust(self) -> bool:
        return self.observations.terms.is_robust

    def whitened(self, breaks: np.ndarray, *, blind: bool = False) -> tuple[Rows, np.ndarray]:
        """The rows, with the errors as they are between the `breaks`. The fixed terms come last.

        Also returns the `_redundancy` that is left. A `blind` model is estimated from differences,
        which an unknown step hardly moves.
        """
        observations, numbering = self.observations, self.observations.numbering
        terms, segments = observations.terms, numbering.segments_of(breaks)
        blind &= self.is_robust
        residuals = self._residuals(segments, breaks, blind=blind)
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
        weight, previous, correlation = map(series.laid_out, (1 / deviation, previous, correlation))
        redundancy = np.ones(numbering.n_recordings)
        if self.is_robust and len(self.values) > 1:
            redundancy = _redundancy(series.laid_out(errors.values), numbering)
        return Rows(design, residuals.targets, weight, previous, correlation), redundancy

    def residual_squares(self, breaks: np.ndarray) -> np.ndarray:
        """The (channel, recording) residual sums of squares of ordinary least squares."""
        numbering = self.observations.numbering
        errors = self._residuals(numbering.segments_of(breaks), breaks, blind=False).errors
        series = Series.of(self.inliers, numbering)
        squares = series.sums(series.of_entries(errors) ** 2) + series.length * MIN_RESOLUTION**2
        return squares.reshape(len(errors), -1)

    def _residuals(self, segments: np.ndarray, breaks: np.ndarray, *, blind: bool) -> _Residuals:
        """Fit the `segments`. If the model is robust, find outliers and decorrelate the channels.

        No new outlier is found next to a break, which may be off by that very sample.
        """
        observations, numbering = self.observations, self.observations.numbering
        rotates = self.is_robust and len(self.values) > 1
        fit = self._fit(segments, slice(None), _MISSING_WEIGHT * rotates)
        if rotates:
            self._bridge_absences(fit.fitted, segments)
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
        is_paired = inliers & np.roll(inliers, 1, axis=1)
        measured, known = (np.diff(errors, prepend=0), is_paired) if blind else (errors, inliers)
        rotation, deviation = _whitening_matrices(measured * known, known, numbering)
        errors = np.where(inliers, _rotated(rotation, errors, numbering), np.nan)
        targets = _rotated(rotation, fit.fitted - fixed, numbering) + errors
        kept, scale = screened(errors, numbering, observations.resolution / deviation)
        kept[:, near] = inliers[:, near]
        return _Residuals(targets, errors, kept, scale)

    def _bridge_absences(self, fitted: np.ndarray, segments: np.ndarray) -> None:
        """Carry a channel's curve on through the segments where it has too few samples for its own.

        The `fitted` values stand in for missing ones in the rotation. A jump in them would show in
        the other channels, and keep alive a needless break where that channel starts.
        """
        observations, numbering = self.observations, self.observations.numbering
        counts = np.add.reduceat(self.inliers, segments[:, 0], axis=1, dtype=np.int64)
        is_present = counts > 2 * observations.terms.n_changing
        is_first = numbering.within(segments[:, 0]) == 0
        for channel in np.flatnonzero(~is_present.all(axis=1)):
            is_kept = starts_of_groups(is_present[channel], is_first) & ~is_first
            ranges, own = numbering.segments_of(segments[is_kept, 0]), slice(channel, channel + 1)
            fitted[own] = self._fit(ranges, own, _MISSING_WEIGHT).fitted

    def _fit(self, ranges: np.ndarray, channels: slice, missing_weight: float) -> Fit:
        inliers = self.inliers[channels]
        values = np.where(inliers, self.values[channels], 0)
        return fit_segments(self.observations, values, np.maximum(inliers, missing_weight), ranges)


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

        The moment equation is Burg's, over the pairs of errors that are d steps apart:

            sum (e[s] e[t] - rho ** d (e[s]² + e[t]²) / 2) / (mean gap between them) = 0

        It is solved for neighbours, and for all pairs up to `_MAX_LAG`, and the larger root is
        taken. Neighbours alone miss a slow part that lies under white noise.
        """
        series, squares = self.series, self.values**2 / 2
        steps, counts = np.zeros(len(gaps)), np.ones(len(gaps), dtype=bool)
        polynomial, found = np.zeros((len(series.start), _MAX_STEPS + 1)), []
        for lag in range(1, _MAX_LAG + 1):
            steps += np.roll(gaps, lag - 1)
            counts &= np.roll(self.is_paired, lag - 1)
            weight = counts * lag / steps
            power = np.minimum(np.rint(steps), _MAX_STEPS).astype(np.int64)
            place = series.number * polynomial.shape[1] + power
            terms = weight * (squares + np.roll(squares, lag))
            polynomial += np.bincount(place, terms, polynomial.size).reshape(polynomial.shape)
            polynomial[:, 0] -= series.sums(weight * self.values * np.roll(self.values, lag))
            if lag in (1, _MAX_LAG):
                found.append(_root_below_one(polynomial))
        return np.maximum(*found)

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


def _root_below_one(polynomials: np.ndarray) -> np.ndarray:
    """The root of each (polynomial, power) that is convex and rises from 0 on, or else 0.

    Newton's method descends to it from 1.
    """
    powers, root = np.arange(1, polynomials.shape[1]), np.ones(len(polynomials))
    for _ in range(_NEWTON_STEPS):
        terms = polynomials[:, 1:] * np.vander(root, len(powers), increasing=True)
        value = polynomials[:, 0] + root * terms.sum(axis=1)
        root = np.clip(root - value / ((terms * powers).sum(axis=1) + 1e-300), 0, 1)
    return root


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

    It keeps each output as close to its own channel as can be. Breaks compete with slow swings, so
    each principal component counts with its long-run variance, as that of an AR(1).
    """
    n_channels, n_samples = len(errors), numbering.lengths[:, None]
    counts = np.maximum(inliers.reshape(n_channels, len(n_samples), -1).sum(axis=2).T, 1)
    products, lagged = (_channel_products(errors, numbering, lag) for lag in (0, 1))
    size = np.sqrt(diagonals(products) + counts * MIN_RESOLUTION**2)
    sizes = size[:, None] * size[..., None]
    variances, vectors = np.linalg.eigh(products / sizes)
    rho = diagonals(vectors.mT @ (lagged / sizes) @ vectors) / np.maximum(variances, 1e-9)
    mean_rho = (diagonals(lagged) / size**2).mean(axis=1, keepdims=True)
    n_independent = n_samples * (1 - mean_rho**2) / (1 + mean_rho**2)

    # The components below the edge of Marchenko and Pastur (1967) differ partly by chance, and are
    # shrunk to their mean by that part.
    ratio = (n_channels - 1) / n_independent
    is_bulk = variances <= (1 + np.sqrt(ratio)) ** 2

    def bulk_mean(values: np.ndarray) -> np.ndarray:
        return np.mean(values, axis=1, where=is_bulk, keepdims=True)

    mean = bulk_mean(variances)
    chance = _CHANCE_MARGIN * ratio * mean**2 / (bulk_mean((variances - mean) ** 2) + 1e-300)
    shrinkage = is_bulk * np.clip(chance, ratio / (1 + ratio), 1)
    variances = np.maximum(variances + shrinkage * (mean - variances), _MIN_EIGENVALUE)
    rho = np.clip(rho + shrinkage * (bulk_mean(rho) - rho), 0, 1 - 1 / n_samples)
    long_run = variances * (1 + rho) / (1 - rho)
    deviation = size / np.sqrt(counts)
    return (vectors / np.sqrt(long_run)[:, None]) @ vectors.mT / deviation[:, None], deviation


def _redundancy(errors: np.ndarray, numbering: Numbering) -> np.ndarray:
    """The (recording,) channels for each that is independent, after Satterthwaite (1946).

    That is the mean sum of a channel's squared correlations, less what chance gives.
    """
    products = _channel_products(errors, numbering, 0)
    size = np.sqrt(diagonals(products) + 1e-300)
    squares = (products / size[:, None] / size[..., None]) ** 2
    by_chance = (len(errors) - 1) / numbering.lengths
    return np.maximum(squares.sum(axis=(1, 2)) / len(errors) - by_chance, 1)


def _channel_products(errors: np.ndarray, numbering: Numbering, lag: int) -> np.ndarray:
    """The (recording, channel, channel) sums of products of the errors, `lag` samples apart."""
    each = [errors[:, start:stop] for start, stop in numbering.segments_of([])]
    return np.array([own[:, lag:] @ own[:, : own.shape[1] - lag].T for own in each])


def _rotated(matrices: np.ndarray, values: np.ndarray, numbering: Numbering) -> np.ndarray:
    rotated = np.zeros(values.shape)
    for matrix, (start, stop) in zip(matrices, numbering.segments_of([]), strict=True):
        rotated[:, start:stop] = matrix @ values[:, start:stop]
    return rotated
