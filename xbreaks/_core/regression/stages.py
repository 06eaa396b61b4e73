"""A regression on a stack, as `model.Stages`, and its test of no break."""

from functools import cached_property, partial

import numpy as np

from ..arrays import diagonals
from ..data.samples import Margins, gain_of, parts_of
from ..outcomes import Fields, Kind, Record, RecordingError, Status, common
from ..search.location import INTERVAL_DROP, placing_once
from ..search.refinement import settled
from ..search.selection import Criterion
from ..settings import Settings
from .costs import Rows
from .errors import ErrorModel
from .least_squares import cross_products, eliminate, require_independent
from .observations import Observations
from .outliers import fit_without_outliers
from .part import RegressionPart, own_breaks
from .search import Search, classical_search, profile_of, robust_search
from .stability import TRIM, sup_f_p_values
from .terms import TREND

_PROHIBITIVE = 1e30  # the cost of a segment that is too brief; infinities cannot be subtracted
_MIN_GAP = 2.0  # usual steps between two times, for a break between them to be in a gap


class RegressionStages:
    """The breaks are searched for when they are first needed. A `fit` needs no search."""

    def __init__(self, observations: Observations, settings: Settings) -> None:
        require_independent(observations)
        self.observations, self.timeline = observations, observations.timeline
        self._settings, self._is_robust = settings, observations.terms.is_robust
        self._terms, self._numbering = observations.terms, observations.numbering
        self.fields: Record = {"lags": 0, "channel_used": observations.channel_used}
        self.min_samples = self._terms.n_changing + 1
        # The classical search is planned for one length.
        n_samples = 0 if self._is_robust else int(common(self._numbering.lengths))
        self.min_size = self._terms.min_size(settings.min_size, n_samples)

    @cached_property
    def error_model(self) -> ErrorModel:
        return ErrorModel.of(self.observations)

    @cached_property
    def searched(self) -> tuple[Search, np.ndarray]:
        """The search with its final model of the errors, and the candidates."""
        numbering, settings = self._numbering, self._settings
        if common(~self.observations.lasts(numbering.segments_of([]))):
            raise RecordingError(
                f"The recording is shorter than min_size={self._terms.min_span_text!r}. Lower it.",
                Status.TOO_FEW_SAMPLES,
            )
        if self._is_robust:
            return robust_search(self.error_model, self.min_size)
        return classical_search(self.error_model, self.min_size, settings.n_breaks)

    def candidates(self, *, return_path: bool) -> tuple[np.ndarray, Fields]:
        return self.searched[1], {}

    def criterion(self, candidates: np.ndarray) -> Criterion:
        """The robust search puts a break at its posterior median, the classical at its mode."""
        search, omega = self.searched[0], self._settings.tuning.omega
        omegas = search.penalty if omega is None else np.full(len(search.penalty), omega)

        def place(splits: np.ndarray) -> np.ndarray:
            profile = profile_of(search, splits)
            best = profile.within(0)[:, 0]
            if self._is_robust:
                best = _past_outliers(
                    search.rows, self.error_model.values, profile.median(), splits
                )
            return best[:, None].repeat(3, axis=1)

        def cost(ranges: np.ndarray) -> np.ndarray:
            return np.where(self.observations.lasts(ranges), search.costs(ranges), _PROHIBITIVE)

        once = placing_once(place)
        return Criterion(
            graph=search.graph(candidates if search.is_exact else search.sharpened(candidates)),
            cost=search.costs,
            channel_gains=partial(_channel_gains, search),
            settle=partial(settled, self._numbering, once, cost, self.min_size, omegas),
            omega=omegas,
            fields={},
            converged=lambda: True,
        )

    def search_alone(self) -> tuple[RegressionPart, np.ndarray]:
        breaks = own_breaks(self.error_model)
        return self.part(breaks), breaks

    def part(self, summary: np.ndarray) -> RegressionPart:
        steps = np.diff(self._terms.times)
        gaps = 1 + np.flatnonzero(steps > _MIN_GAP * np.median(steps))
        return RegressionPart(self.error_model, summary, gaps)

    def intervals(self, breaks: np.ndarray) -> np.ndarray:
        """The likelihood-ratio set of the profile likelihood, with any gap that it starts at."""
        search = Search.between(self.error_model, breaks, self.min_samples)
        profile = profile_of(search, self._numbering.splits_of(breaks))
        lower, upper = profile.within(2 * INTERVAL_DROP).T
        lower = np.minimum(lower, breaks)
        steps = np.diff(self._terms.times)
        is_gap = steps[self.timeline.position(lower - 1)] > _MIN_GAP * np.median(steps)
        lower -= is_gap & (self._numbering.within(lower) > 1)
        return np.column_stack([lower, np.maximum(upper, breaks)])

    def margins(self, breaks: np.ndarray, reach: np.ndarray, is_known: np.ndarray) -> Margins:
        """Nothing is trimmed, so that each segment's coefficients are those of all its samples."""
        return Margins(0 * reach, np.zeros(self._numbering.n_recordings, dtype=np.int64))

    def kinds(self, breaks: np.ndarray) -> np.ndarray:
        """The kind of term that gains most, beyond its degrees of freedom, if it alone changes.

        A trend changes with no jump, as its origin is at the break.
        """
        observations, terms, inliers = self.observations, self._terms, self.error_model.inliers
        splits = self._numbering.splits_of(breaks)
        left, right = (
            cross_products(observations, self.error_model.values, inliers, side, breaks)
            for side in (splits[:, :2], splits[:, 1:])
        )
        both, target = left + right, len(terms.names)
        products = np.block([[both, right], [right, right]])
        reduced = eliminate(products, np.arange(target))[0]
        n_rows, pooled = both[..., 0, 0], reduced[..., target, target]
        kinds, gains = np.unique(terms.kinds[~terms.is_fixed]), []
        for kind in kinds:
            columns = target + 1 + np.flatnonzero((terms.kinds == kind) & ~terms.is_fixed)
            left_over = eliminate(reduced, columns, diagonals(products))[0][..., target, target]
            ratio = (np.abs(pooled) + 1e-300) / (np.abs(left_over) + 1e-300)
            gains.append(sum(n_rows * np.log(ratio) - len(columns)))
        return kinds[np.argmax(gains, axis=0)]

    def estimate(self, ranges: np.ndarray) -> tuple[dict[str, np.ndarray], Fields]:
        """Least squares without the outliers, in the input's units."""
        observations, terms = self.observations, self._terms
        fit, inliers = fit_without_outliers(observations, ranges)
        owner, edges = self._numbering.owner(ranges[:, 0]), ranges.ravel()
        scale = observations.scale[owner]
        n_known, n_kept = (
            np.add.reduceat(one, edges, axis=1, dtype=np.int64)[:, ::2].T
            for one in (~np.isnan(observations.values), inliers)
        )
        coefficients = observations.in_input_units(fit.coefficients, owner)
        coefficients[n_kept == 0] = np.nan

        errors = np.where(inliers, observations.values - fit.fitted, 0)
        products = np.array([errors[:, low:high] @ errors[:, low:high].T for low, high in ranges])
        freedom = np.where(n_kept > terms.n_changing, n_kept - terms.n_changing, np.nan)
        unit = scale / np.sqrt(freedom)
        coefficients = observations.reinsert_channels(coefficients, 1)
        covariance = products * unit[:, None] * unit[..., None]
        outlier_share = 1 - n_kept / np.where(n_known, n_known, np.nan)
        fields = {
            "term_coefficients": coefficients,
            "slope": coefficients[..., TREND] if terms.trend else 0 * coefficients[..., 0] + 0.0,
            "trend_origin": observations.time[fit.origin],
            "exog_coefficients": coefficients[..., terms.kinds == Kind.DRIVERS],
            "noise_covariance": observations.reinsert_channels(covariance, 1, 2),
            "outlier_share": observations.reinsert_channels(outlier_share, 1),
        }
        return fields, {}

    def magnitudes(self, breaks: np.ndarray, by_segment: dict[str, np.ndarray]) -> np.ndarray:
        """The jump of the trend line at the first sample after each break."""
        before, time = self._numbering.segment_before(breaks), self.observations.time[breaks]

        def line(segment: np.ndarray) -> np.ndarray:
            since = time - by_segment["trend_origin"][segment]
            level = by_segment["term_coefficients"][segment, :, 0]
            return level + by_segment["slope"][segment] * since[:, None]

        return line(before + 1) - line(before)

    def stability(self) -> Fields:
        """The sup-F test of no break (Andrews, 1993), on the scale of a chi-squared statistic.

        The classical variance is that left by the best break. The robust test takes the errors'
        model of the search, so that no break hides behind another, or behind autocorrelation.
        """
        numbering, model = self._numbering, self.error_model
        margin = np.maximum((TRIM * numbering.lengths).astype(np.int64), self.min_samples)
        if common(numbering.lengths < 2 * margin + len(self._terms.fixed)):
            raise RecordingError(
                f"Too few samples: the test needs {2 * margin[0] + len(self._terms.fixed)}, and "
                f"the recording has {numbering.lengths[0]}. Use fewer terms.",
                Status.TOO_FEW_SAMPLES,
            )
        if self._is_robust:
            search = self.searched[0]
        else:
            search = Search.between(model, numbering.starts[:0], self.min_samples)
            search = Search.between(model, search.single_break(margin)[0], self.min_samples)
        breaks, gain = search.single_break(margin)
        statistic, n_free = np.maximum(gain, 0), self._terms.n_changing * len(model.values)
        freedom = np.maximum(np.round(n_free / search.redundancy), 1)
        p_value = np.empty(len(statistic))
        for own in np.unique(freedom):
            p_value[freedom == own] = sup_f_p_values(
                statistic[freedom == own] * own / n_free, int(own)
            )
        return {
            "statistic": statistic,
            "p_value": p_value,
            "best_index": self.timeline.position(breaks),
        }


def _past_outliers(
    rows: Rows, values: np.ndarray, breaks: np.ndarray, splits: np.ndarray
) -> np.ndarray:
    """The costs cannot place an outlier beside a break, so it goes to its nearer neighbour."""
    is_left_out = ~rows.weight.any(axis=0)
    outlier = np.where(is_left_out[breaks], breaks, breaks - 1)
    moves = np.abs(np.diff(values[:, (outlier[:, None] + [-1, 0, 1]).clip(0)]))
    to_earlier, to_later = np.nansum(moves, axis=0).T
    moved = (outlier + (to_earlier < to_later)).clip(splits[:, 0] + 1, splits[:, 2] - 1)
    return np.where(is_left_out[outlier], moved, breaks)


def _channel_gains(search: Search, breaks: np.ndarray) -> np.ndarray:
    """Each break's gain as (break, channel), shared out by what each channel gains alone."""
    costs, parts = search.costs, parts_of(search.costs.numbering.splits_of(breaks))
    channels = range(len(search.rows.targets))
    own = np.array([gain_of(costs.squares(parts, slice(one, one + 1))[:, 1]) for one in channels])
    own = np.maximum(own, 1e-300)
    return (gain_of(costs(parts)) * (own / sum(own))).T
