"""One recording's fitted regression applied to plain arrays: its curves, and their uncertainty.

`values` are (time, variable), the channels and then any drivers. `variables` are the padded ones
of the result, in the order of `FittedRegression`.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy.special import stdtrit

from ..outcomes import Kind
from ..settings import Settings
from .covariance import Covariance, Layout
from .observations import MIN_RESOLUTION, Observations
from .outliers import fit_without_outliers
from .terms import TREND, Terms

_MAX_MISMATCH = 0.5  # deviations of the noise, between the result's curve and one fitted anew
_PARTS = ((Kind.LEVEL, Kind.TREND), (Kind.SEASON,), (Kind.DRIVERS,))


class FittedRegression(NamedTuple):
    """The variables of the result that its methods take."""

    lags: int
    n_breaks: int
    break_index: np.ndarray
    segment_start: np.ndarray
    segment_stop: np.ndarray
    fit_start: np.ndarray
    fit_stop: np.ndarray
    trend_origin: np.ndarray
    term_coefficients: np.ndarray

    def spans(self, first: int, last: int) -> Iterator[tuple[int, int, int]]:
        """Each segment, with its start and stop between two positions.

        It reaches over any NaN at its edges, as far as a break or an end of the recording.
        """
        start, stop = self.segment_start, self.segment_stop
        breaks = np.unique(self.break_index[self.break_index >= 0])
        if len(breaks) == self.n_breaks:  # or else a selection has dropped some
            start = np.append(0, breaks)[breaks.searchsorted(start, "right")]
            stop = np.append(breaks, last)[breaks.searchsorted(stop)]
        start, stop = np.maximum(start, first), np.minimum(stop, last)
        for segment in np.flatnonzero((self.segment_start >= 0) & (start < stop)).tolist():
            yield segment, start[segment], stop[segment]


@dataclass(frozen=True)
class RegressionPredictor:
    """A `model.Predictor`, whose terms have the times of the values and of any forecast."""

    settings: Settings
    VARIABLES = FittedRegression._fields

    @property
    def terms(self) -> Terms:
        assert self.settings.terms is not None  # only `VARIABLES` is read without them
        return self.settings.terms

    def components(self, values: np.ndarray, *arguments: Any) -> np.ndarray:
        """The (time, part, channel) trend, season, drivers and remainder between two positions."""
        *variables, first, last = arguments
        fitted = FittedRegression(*variables)
        n_channels = fitted.term_coefficients.shape[1]
        parts = np.full((last - first, len(_PARTS) + 1, n_channels), np.nan)
        masks = [np.isin(self.terms.kinds, kinds) for kinds in _PARTS]
        for segment, start, stop in fitted.spans(first, last):
            rows, coefficients = (
                slice(start - first, stop - first),
                fitted.term_coefficients[segment],
            )
            origin = fitted.trend_origin[segment]
            design = self._design(slice(start, stop), origin, values[rows, n_channels:])
            for part, mask in enumerate(masks):
                parts[rows, part] = (
                    design[:, mask] @ coefficients[:, mask].T + 0 * coefficients[:, 0]
                )
        parts[:, -1] = values[:, :n_channels] - parts[:, :-1].sum(axis=1)
        return parts

    def residuals(self, values: np.ndarray, *variables: Any, own_offset: bool) -> np.ndarray:
        return self.chunk_residuals(values, *variables, 0, len(values))

    def chunk_residuals(self, values: np.ndarray, *arguments: Any) -> np.ndarray:
        return self.components(values, *arguments)[:, -1].copy()

    def forecast(
        self, values: np.ndarray, drivers: Any, *variables: Any, steps: int, own_offset: bool
    ) -> np.ndarray:
        fitted = FittedRegression(*variables)
        if fitted.lags < 0:
            return np.full((steps, values.shape[1]), np.nan)
        last, design = self._future(fitted, drivers, steps)
        return design @ fitted.term_coefficients[last].T

    def half_widths(
        self, values: np.ndarray, drivers: Any, *arguments: Any, steps: int, level: float
    ) -> np.ndarray:
        """Student's interval, for the variance of the noise plus that of the fitted curve."""
        fitted = FittedRegression(*arguments[2:])  # the noise is estimated anew, with its memory
        widths = np.full((steps, values.shape[1]), np.nan)
        last, design = self._future(fitted, drivers, steps)
        values = values if drivers is None else np.hstack([values, drivers[:-steps]])
        for channel, place, covariance in self._covariances(values, fitted):
            if place[last] >= 0:
                variance, freedom = covariance.of_prediction(place[last], design)
                widths[:, channel] = stdtrit(freedom, (1 + level) / 2) * np.sqrt(variance)
        return widths

    def contrasts(self, values: np.ndarray, pairs: Any, *variables: Any) -> np.ndarray:
        """The estimate, its variance and their degrees of freedom, as (3, test, channel, term).

        Without `pairs`, these are each segment's coefficients. With (test, 2) pairs, padded with
        -1, they are the second segment's less the first's. The two levels are then taken at the
        first sample of the later segment.
        """
        fitted, terms = FittedRegression(*variables), self.terms
        coefficients = fitted.term_coefficients
        signs = np.array([0, 1] if pairs is None else [-1, 1])
        pairs = np.arange(len(coefficients)).repeat(2).reshape(-1, 2) if pairs is None else pairs
        found = np.full((3, len(pairs), *coefficients.shape[1:]), np.nan)
        tests = np.flatnonzero(((pairs >= 0) & (fitted.segment_start[pairs] >= 0)).all(axis=1))
        pairs = pairs[tests]

        weights = np.tile(signs[:, None, None] * np.eye(len(terms.names)), (len(pairs), 1, 1, 1))
        if terms.trend and signs[0]:
            time = terms.times[_first_samples(values, fitted)[pairs].max(axis=1)]
            weights[..., 0, TREND] = signs * (time[:, None] - fitted.trend_origin[pairs])
        found[0, tests] = np.einsum("psjk,psck->pcj", weights, coefficients[pairs])
        for channel, place, covariance in self._covariances(values, fitted):
            has = (place[pairs] >= 0).all(axis=1)
            found[1:, tests[has], channel] = covariance.of(place[pairs[has]], weights[has])
        return found

    def _design(self, positions: Any, origin: Any, drivers: np.ndarray) -> np.ndarray:
        """The (row, term) design in the input's units, given the rows' `drivers`."""
        terms = self.terms
        drivers = np.where(np.isfinite(drivers), drivers, np.nan)
        return np.hstack([terms.columns(terms.times[positions], origin), drivers])

    def _future(self, fitted: FittedRegression, drivers: Any, steps: int) -> tuple[int, np.ndarray]:
        """The last segment, and the design of the `steps` after it."""
        last = int(fitted.segment_stop.argmax())
        rows = max(fitted.segment_stop[last], 0) + np.arange(steps)
        drivers = np.empty((steps, 0)) if drivers is None else drivers[rows]
        return last, self._design(rows, fitted.trend_origin[last], drivers)

    def _covariances(
        self, values: np.ndarray, fitted: FittedRegression
    ) -> Iterator[tuple[int, np.ndarray, Covariance]]:
        """Each channel, its segments' places in its covariance or -1, and that covariance.

        The fit is repeated, since a result lists neither its outliers nor its shared seasons.
        """
        coefficients, terms = fitted.term_coefficients, self.terms
        if fitted.lags < 0 or np.isnan(coefficients).all():
            return
        real = np.flatnonzero(fitted.fit_start >= 0)
        if len(coefficients) <= fitted.n_breaks or (np.diff(fitted.fit_start[real]) <= 0).any():
            raise ValueError(
                "A regression's standard errors come from all of its segments together. Call this "
                "on the whole result, and select segments afterwards or with segment=."
            )
        observations = Observations.of(values[None], terms)
        timeline = observations.timeline
        ranges = timeline.sample_at(np.column_stack([fitted.fit_start, fitted.fit_stop])[real])
        fit, inliers = fit_without_outliers(observations, ranges)
        is_season = (terms.kinds == Kind.SEASON) & ~terms.is_fixed
        order = np.argsort(is_season + 2 * terms.is_fixed, kind="stable")
        for own, channel in enumerate(np.flatnonzero(observations.channel_used).tolist()):
            samples = np.flatnonzero(inliers[own])
            within = ranges[:, 0].searchsorted(samples, "right") - 1
            kept, counts = np.unique_counts(within)
            segment, positions = real[within], timeline.position(samples)
            drivers = values[positions, coefficients.shape[1] :]
            design = self._design(positions, fitted.trend_origin[segment], drivers)
            curve = (design * coefficients[segment, channel]).sum(axis=1)
            scale = observations.scale[0, own]
            errors = (observations.values[own, samples] - fit.fitted[own, samples]) * scale
            _require_same_fit(values[positions, channel] - curve, errors, scale)

            blocks = np.where(is_season, fit.season_group[own, kept, None], kept[:, None])
            blocks, is_estimated = blocks * ~terms.is_fixed, fit.is_estimated[own, kept]
            layout = Layout(counts, blocks.take(order, 1), is_estimated.take(order, 1), order)
            times = terms.times[positions] if terms.is_robust else None
            place = np.full(len(coefficients), -1)
            place[real[kept]] = np.arange(len(kept))
            yield channel, place, Covariance.of_fit(layout, design, errors, scale, times)


def _first_samples(values: np.ndarray, fitted: FittedRegression) -> np.ndarray:
    """The position of each segment's first sample."""
    is_missing, n_channels = np.isnan(values), fitted.term_coefficients.shape[1]
    is_hole = is_missing[:, :n_channels].all(axis=1) | is_missing[:, n_channels:].any(axis=1)
    samples = np.append(np.flatnonzero(~is_hole), len(values))
    return np.minimum(samples[samples.searchsorted(fitted.segment_start)], fitted.fit_start)


def _require_same_fit(left: np.ndarray, errors: np.ndarray, scale: float) -> None:
    """Raise if what the result's curve has `left` is not the `errors` of the repeated fit."""
    limit = _MAX_MISMATCH**2 * (errors @ errors) + len(errors) * (MIN_RESOLUTION * scale) ** 2
    if np.sum((left - errors) ** 2) > limit:
        raise ValueError(
            "The result's curves are not those of this data. Pass the data and the drivers that "
            "it came from, or fit these first, as in data.breaks.fit(result)."
        )
